package release

import (
	"regexp"
	"strings"
	"testing"
)

var (
	subcommandLine = regexp.MustCompile(`(?m)^  ([a-z][\w-]*) `)
	flagLine       = regexp.MustCompile(`(?m)^ +(?:(-\w), )?(--[\w-]+)( \S+)?  .*?(\(default .*\))?$`)
)

func TestCommandsAndFlagsAreKept(t *testing.T) {
	eachRelease(t, func(t *testing.T, released, present version) {
		commands := func(v version) offer {
			o := offer{}
			o.addCommand(t, v, nil)
			return o
		}
		expectKept(t, commands(released), commands(present),
			"show routes is also mroute", "run --config is also -c", "drain --timeout (default 1m0s)",
			"show gdr --json takes nothing", "plan --csv takes a value")
	})
}

// addCommand reads a command's help, and those of the commands under it.
func (o offer) addCommand(t *testing.T, v version, words []string) {
	name := strings.Join(words, " ")
	o.add(name, "is a command")
	for section := range strings.SplitSeq(run(t, "", v.binary, append(words, "--help")...), "\n\n") {
		switch title, body, _ := strings.Cut(section, ":\n"); {
		case strings.HasSuffix(title, "Commands"):
			for _, match := range subcommandLine.FindAllStringSubmatch(body, -1) {
				o.addCommand(t, v, strings.Fields(name+" "+match[1]))
			}
		case title == "Aliases":
			for alias := range strings.SplitSeq(body, ",") {
				o.add(name, "is also", strings.TrimSpace(alias))
			}
		case strings.HasSuffix(title, "Flags"):
			for _, match := range flagLine.FindAllStringSubmatch(body, -1) {
				o.addFlag(name+" "+match[2], match[1], match[3] != "", match[4])
			}
		}
	}
}

func (o offer) addFlag(name, short string, takesValue bool, byDefault string) {
	if takesValue {
		o.add(name, "takes a value")
	} else {
		o.add(name, "takes nothing")
	}
	if short != "" {
		o.add(name, "is also", short)
	}
	if byDefault != "" {
		o.add(name, byDefault)
	}
}
