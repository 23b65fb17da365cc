version: "2"

linters:
  default: standard
  enable:
    - copyloopvar
    - errorlint
    - misspell # with no locale, so British and American spellings both pass
    - nolintlint
    - revive
    - unconvert
  settings:
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    presets:
      - std-error-handling # Close, Flush and printing

formatters:
  enable:
    - gofmt

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
