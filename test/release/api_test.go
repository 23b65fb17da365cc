package release

import (
	"go/constant"
	"go/types"
	"reflect"
	"slices"
	"strings"
	"testing"

	"golang.org/x/exp/apidiff"
	"golang.org/x/tools/go/packages"
)

const module = "github.com/drlbrouter/drlbrouter"

// load type-checks what the router is built from. It reads source, which has the unexported types too.
func load(t *testing.T, v version) (loaded []*types.Package) {
	t.Helper()
	names := strings.Fields(run(t, v.dir, "go", "list", "-deps", "./cmd/drlbrouter"))
	names = slices.DeleteFunc(names, func(name string) bool { return !strings.HasPrefix(name, module) })
	found, err := packages.Load(&packages.Config{Dir: v.dir, Mode: packages.LoadSyntax}, names...)
	must(t, err)
	for _, p := range found {
		if len(p.Errors) > 0 {
			t.Fatal(p.Errors[0])
		}
		loaded = append(loaded, p.Types)
	}
	return loaded
}

func TestGoAPIIsKept(t *testing.T) {
	eachRelease(t, func(t *testing.T, released, present version) {
		public := func(v version) *apidiff.Module {
			return &apidiff.Module{Path: module, Packages: slices.DeleteFunc(load(t, v), func(p *types.Package) bool {
				return p.Name() == "main" || strings.Contains(p.Path(), "/internal/")
			})}
		}
		before := public(released)
		if len(before.Packages) < 8 {
			t.Errorf("the release's public packages are only %v", before.Packages)
		}
		for _, change := range apidiff.ModuleChanges(before, public(present)).Changes {
			if !change.Compatible {
				t.Error(change.Message)
			}
		}
	})
}

// documents are the types that --json, the control socket and the status page give out.
var documents = strings.Fields(`
	status.Summary status.Interface status.Neighbor status.Group status.Route status.LAN status.RPs
	status.Session status.Counters status.Trace why.Report plan.Report web.state
	control.Drained control.Reloaded control.failure`)

// The types have the fields that a running router shows only now and then.
func TestJSONFieldsAndTheirWordsAreKept(t *testing.T) {
	eachRelease(t, func(t *testing.T, released, present version) {
		fields := func(v version) offer {
			o := offer{}
			for _, p := range load(t, v) {
				for _, document := range documents {
					if name, found := strings.CutPrefix(document, p.Name()+"."); found && p.Scope().Lookup(name) != nil {
						o.addType(document, p.Scope().Lookup(name).Type())
					}
				}
			}
			return o
		}
		expectKept(t, fields(released), fields(present),
			"status.Interface.families[].dr is net/netip.Addr", "status.Route.packets is always there",
			"why.Report.cause may be other_gdr", "web.state.lans[].routers[].flows is integer")
	})
}

func (o offer) addType(path string, kind types.Type) {
	if named, ok := kind.(*types.Named); ok {
		if types.NewMethodSet(named).Lookup(nil, "MarshalText") != nil {
			o.add(path, "is", named.String())
			return
		}
		scope := named.Obj().Pkg().Scope()
		for _, name := range scope.Names() {
			if c, ok := scope.Lookup(name).(*types.Const); ok && c.Type() == named && c.Val().Kind() == constant.String {
				o.add(path, "may be", constant.StringVal(c.Val()))
			}
		}
	}
	switch kind := kind.Underlying().(type) {
	case *types.Pointer:
		o.addType(path, kind.Elem())
	case *types.Slice:
		o.addType(path+"[]", kind.Elem())
	case *types.Map:
		o.addType(path+"{}", kind.Elem())
	case *types.Struct:
		o.addFields(path, kind)
	case *types.Basic:
		if kind.Info()&types.IsInteger != 0 {
			o.add(path, "is integer")
		} else {
			o.add(path, "is", kind.Name())
		}
	}
}

func (o offer) addFields(path string, kind *types.Struct) {
	for n := range kind.NumFields() {
		field := kind.Field(n)
		name, options, _ := strings.Cut(reflect.StructTag(kind.Tag(n)).Get("json"), ",")
		switch {
		case name == "" && field.Embedded():
			o.addType(path, field.Type())
			continue
		case name == "-" || !field.Exported():
			continue
		case name == "":
			name = field.Name()
		}
		if !strings.Contains(options, "omit") {
			o.add(path+"."+name, "is always there")
		}
		o.addType(path+"."+name, field.Type())
	}
}
