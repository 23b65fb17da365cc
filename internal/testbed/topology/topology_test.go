package topology

import (
	"fmt"
	"strings"
	"testing"

	"github.com/BurntSushi/toml"
	"github.com/google/go-cmp/cmp"
)

func describe(routes []Route, prefix string) string {
	for _, route := range routes {
		if route.Prefix.String() != prefix {
			continue
		}
		words := []string{fmt.Sprint(route.Metric)}
		for _, next := range route.NextHops {
			words = append(words, next.Interface.Name)
			if !route.Connected() {
				words = append(words, next.Gateway.String())
			}
		}
		return strings.Join(words, " ")
	}
	return "none"
}

func TestRoutes(t *testing.T) {
	f := Figure2(3)
	r1 := f.LastHops[0]
	uplink := r1.Interface("up0").Link
	for _, c := range []struct {
		name         string
		node         *Node
		without      []Part
		prefix, want string
	}{
		{"connected", r1, nil, "198.18.5.0/24", "0 lan0"},
		{"to the source", r1, nil, "198.18.1.0/24", "2 up0 198.18.2.4"},
		{"link-local gateway", r1, nil, "2001:db8:1::/64", "2 up0 fe80::4"},
		{"loopback", r1, nil, "192.0.2.4/32", "1 up0 198.18.2.4"},
		{"own loopback", r1, nil, "192.0.2.1/32", "none"},
		{"equal cost", f.Core, nil, "2001:db8:5::/64", "2 down1 fe80::1 down2 fe80::2 down3 fe80::3"},
		{"around a link", r1, []Part{uplink}, "198.18.1.0/24", "3 lan0 198.18.5.2 lan0 198.18.5.3"},
		{"around an interface", r1, []Part{uplink, f.LastHops[1].Interface("lan0")}, "198.18.1.0/24", "3 lan0 198.18.5.3"},
		{"partition", r1, []Part{f.Core}, "198.18.1.0/24", "none"},
		{"host", f.Listener, []Part{r1}, "0.0.0.0/0", "1 lan0 198.18.5.2"},
	} {
		if got := describe(f.Routes(c.node, c.without...), c.prefix); got != c.want {
			t.Errorf("%s: got %q, want %q", c.name, got, c.want)
		}
	}
}

func TestLaterSettingsOverrideEarlierOnes(t *testing.T) {
	f := Figure2(1)
	r1 := f.LastHops[0]
	r1.Set("[[rp]]\naddress = \"192.0.2.99\"")
	r1.Set(`rp = [{address = "%s"}]`, f.Core.Loopback[0])
	r1.Interface("up0").Unrouted = true
	f.Shared.Set(`drlb = {list = "stable", standby = true}`)
	f.Shared.Set("dr_priority = 7\ndrlb.standby = false")

	var got table
	if _, err := toml.Decode(r1.TOML(), &got); err != nil {
		t.Fatal(err)
	}
	want := table{
		"rp":        []table{{"address": "192.0.2.2"}},
		"interface": []table{{"name": "lan0", "dr_priority": int64(7), "drlb": table{"list": "stable", "standby": false}}},
	}
	if diff := cmp.Diff(want, got); diff != "" {
		t.Error(diff)
	}
}
