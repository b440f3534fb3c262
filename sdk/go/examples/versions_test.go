package examples

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	// This keeps a recent gocron in go.mod, for the workspace to test its adapter with.
	_ "github.com/go-co-op/gocron/v2"

	kit "leasehold.invalid/leasehold/internal/testkit"
)

// published has the directory of each module that users import, by its path.
var published = map[string]string{
	"leasehold.invalid/leasehold":                 "..",
	"leasehold.invalid/leasehold/leaseholdgocron": "../leaseholdgocron",
	"leasehold.invalid/leasehold/leaseholdk8s":    "../leaseholdk8s",
}

// goIn runs the go command, and gives the words that it printed.
func goIn(t *testing.T, directory string, arguments ...string) []string {
	t.Helper()
	var complaint strings.Builder
	command := exec.CommandContext(t.Context(), "go", arguments...)
	command.Dir, command.Stderr = directory, &complaint
	output, err := command.Output()
	if err != nil {
		t.Fatalf("go %v: %v: %s", arguments, err, &complaint)
	}
	return strings.Fields(string(output))
}

// This only resolves versions. scripts/check-go-versions compiles and tests the old ones.
func TestAddingTheModulesToAnOlderOperatorRaisesNoneOfItsVersions(t *testing.T) {
	for runtime, language := range map[string]string{"v0.22.1": "1.24.0", "v0.23.0": "1.25.0"} {
		t.Run(runtime, func(t *testing.T) {
			t.Parallel()
			operator := t.TempDir()
			module := "module operator\ngo " + language + "\nrequire sigs.k8s.io/controller-runtime " + runtime + "\n"
			kit.OK(t, os.WriteFile(operator+"/go.mod", []byte(module), 0o600))
			versions := func() []string {
				return goIn(t, operator, "list", "-mod=mod", "-m", "-f", "{{.Path}}@{{if .Main}}go{{.GoVersion}}{{end}}{{.Version}}", "all")
			}
			before := versions()
			kit.Equal(t, slices.Contains(before, "sigs.k8s.io/controller-runtime@"+runtime), true)
			for path, directory := range published {
				goIn(t, operator, "mod", "edit", "-require", path+"@v0.0.0", "-replace", path+"="+kit.Must(filepath.Abs(directory)))
			}
			after := versions()
			for _, version := range before {
				if !slices.Contains(after, version) {
					t.Errorf("%s was forced up", version)
				}
			}
		})
	}
}

func TestPublishedModulesRequireNothingThatOnlyTestsNeed(t *testing.T) {
	for path, directory := range published {
		built := goIn(t, directory, "list", "-deps", "-f", "{{with .Module}}{{.Path}}{{end}}", "./...")
		for _, tested := range goIn(t, directory, "list", "-deps", "-test", "-f", "{{with .Module}}{{.Path}}{{end}}", "./...") {
			if !slices.Contains(built, tested) {
				t.Fatalf("the tests of %s need %s: move them to this module", path, tested)
			}
		}
	}
}
