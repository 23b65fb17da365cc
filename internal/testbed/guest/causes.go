package guest

import (
	"slices"
	"strings"
)

// causes picks out of go test's verbose output what the tests that failed or
// skipped have said, and any panic. The tests that passed may have said far more.
func causes(output string) string {
	const linesOfEach, linesOfAll, lineLength = 6, 40, 300
	var picked []string
	var speaker string
	said := map[string][]string{}
	for line := range strings.SplitSeq(output, "\n") {
		line = line[:min(len(line), lineLength)]
		switch words := strings.Fields(line); {
		case len(words) == 3 && words[0] == "===":
			speaker = words[2]
		case len(words) > 2 && words[0] == "---":
			if words[1] == "FAIL:" || words[1] == "SKIP:" {
				// The cause of a failure is among a test's last words.
				lines := said[words[2]]
				picked = slices.Concat(picked, []string{strings.TrimSpace(line)}, lines[max(len(lines)-linesOfEach, 0):])
			}
		case strings.HasPrefix(line, "panic:"), strings.HasPrefix(line, "fatal error:"):
			picked = append(picked, line)
		case strings.HasPrefix(line, "    "):
			said[speaker] = append(said[speaker], line)
		}
	}
	return strings.Join(picked[:min(len(picked), linesOfAll)], "\n")
}
