version: "2"

run:
  build-tags: [guest]

linters:
  default: standard
  enable:
    - copyloopvar
    - depguard
    - errorlint
    - misspell # with no locale, so British and American spellings both pass
    - nolintlint
    - revive
    - unconvert
  settings:
    # Who may import whom; ARCHITECTURE.md has the picture. Each rule shuts all of
    # internal/ and opens the groups below its own, so a new group starts shut.
    depguard:
      rules:
        operator:
          list-mode: lax
          files: ["${base-path}/internal/operator/**"]
          allow:
            - github.com/drlbrouter/drlbrouter/internal/operator
            - github.com/drlbrouter/drlbrouter/internal/router
            - github.com/drlbrouter/drlbrouter/internal/config
            - github.com/drlbrouter/drlbrouter/internal/linux
            - github.com/drlbrouter/drlbrouter/internal/protocol
            - github.com/drlbrouter/drlbrouter/internal/base
            - github.com/drlbrouter/drlbrouter/internal/testbed
          deny:
            - {pkg: github.com/drlbrouter/drlbrouter/internal, desc: "a group imports only those below it"}
        router:
          list-mode: lax
          files: ["${base-path}/internal/router/**"]
          allow:
            - github.com/drlbrouter/drlbrouter/internal/router
            - github.com/drlbrouter/drlbrouter/internal/config
            - github.com/drlbrouter/drlbrouter/internal/protocol
            - github.com/drlbrouter/drlbrouter/internal/base
            - github.com/drlbrouter/drlbrouter/internal/testbed
          deny:
            - {pkg: github.com/drlbrouter/drlbrouter/internal, desc: "a group imports only those below it"}
        config:
          list-mode: lax
          files: ["${base-path}/internal/config/**"]
          allow:
            - github.com/drlbrouter/drlbrouter/internal/config
            - github.com/drlbrouter/drlbrouter/internal/protocol
            - github.com/drlbrouter/drlbrouter/internal/base
            - github.com/drlbrouter/drlbrouter/internal/testbed
          deny:
            - {pkg: github.com/drlbrouter/drlbrouter/internal, desc: "a group imports only those below it"}
        linux:
          list-mode: lax
          files: ["${base-path}/internal/linux/**"]
          allow:
            - github.com/drlbrouter/drlbrouter/internal/linux
            - github.com/drlbrouter/drlbrouter/internal/protocol
            - github.com/drlbrouter/drlbrouter/internal/base
            - github.com/drlbrouter/drlbrouter/internal/testbed
          deny:
            - {pkg: github.com/drlbrouter/drlbrouter/internal, desc: "a group imports only those below it"}
        protocol:
          list-mode: lax
          files: ["${base-path}/internal/protocol/**"]
          allow:
            - github.com/drlbrouter/drlbrouter/internal/protocol
            - github.com/drlbrouter/drlbrouter/internal/base
            - github.com/drlbrouter/drlbrouter/internal/testbed
          deny:
            - {pkg: github.com/drlbrouter/drlbrouter/internal, desc: "a group imports only those below it"}
        base:
          list-mode: lax
          files: ["${base-path}/internal/base/**"]
          allow:
            - github.com/drlbrouter/drlbrouter/internal/base
            - github.com/drlbrouter/drlbrouter/internal/testbed
          deny:
            - {pkg: github.com/drlbrouter/drlbrouter/internal, desc: "a group imports only those below it"}
        public:
          list-mode: lax
          files: ["${base-path}/drlb/**", "${base-path}/pim/**", "${base-path}/plane/**", "${base-path}/pipeline/**", "${base-path}/dataplane/**", "${base-path}/vpp/**"]
          allow:
            - github.com/drlbrouter/drlbrouter/internal/base
            - github.com/drlbrouter/drlbrouter/internal/testbed
          deny:
            - {pkg: github.com/drlbrouter/drlbrouter/internal, desc: "a public package imports only internal/base"}
        ungrouped:
          list-mode: lax
          files: ["${base-path}/internal/**", "!${base-path}/internal/testbed/**", "!${base-path}/internal/daemon/**", "!${base-path}/internal/operator/**", "!${base-path}/internal/router/**", "!${base-path}/internal/config/**", "!${base-path}/internal/linux/**", "!${base-path}/internal/protocol/**", "!${base-path}/internal/base/**"]
          deny:
            - {pkg: github.com/drlbrouter/drlbrouter, desc: "this folder belongs in one of the groups of internal/"}
        testbed:
          list-mode: lax
          files: ["$all", "!$test", "!${base-path}/internal/testbed/**", "!${base-path}/bench/**", "!${base-path}/test/**", "!${base-path}/cmd/drlbrouter/demo.go", "!${base-path}/packaging/stream/**"]
          deny:
            - {pkg: github.com/drlbrouter/drlbrouter/internal/testbed, desc: "only tests, benchmarks, the demo and the container lab use the test bed"}
        control-plane:
          list-mode: lax
          files: ["${base-path}/drlb/**", "${base-path}/pim/**", "${base-path}/plane/**", "${base-path}/internal/router/**", "${base-path}/internal/config/**", "${base-path}/internal/protocol/**", "${base-path}/internal/base/**"]
          deny:
            - {pkg: github.com/drlbrouter/drlbrouter/dataplane, desc: "the control plane meets a forwarding plane only through package plane"}
            - {pkg: github.com/drlbrouter/drlbrouter/pipeline, desc: "the control plane meets a forwarding plane only through package plane"}
            - {pkg: github.com/drlbrouter/drlbrouter/vpp, desc: "the control plane meets a forwarding plane only through package plane"}
        govpp:
          list-mode: lax
          files: ["$all", "!${base-path}/vpp/**"]
          deny:
            - {pkg: git.fd.io/govpp.git, desc: "only package vpp touches GoVPP"}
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
