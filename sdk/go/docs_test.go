package leasehold_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"testing/fstest"

	"leasehold.invalid/leasehold"
	kit "leasehold.invalid/leasehold/internal/testkit"
)

const checkout = "../.."

// blocks gives a page's code in one language.
func blocks(page, language string) (found []string) {
	text := string(kit.Must(os.ReadFile(filepath.Join(checkout, page))))
	for _, rest := range strings.Split(text, "```"+language+"\n")[1:] {
		block, _, _ := strings.Cut(rest, "```")
		found = append(found, block)
	}
	return found
}

func words(text string) string { return strings.Join(strings.Fields(text), " ") }

func TestTheDocsShowOnlyCodeThatTestsRun(t *testing.T) {
	var code string
	for _, path := range append(kit.Must(filepath.Glob("*/example_test.go")), "example_test.go", "examples/controller/example_test.go", "leaseholdtest/server_test.go") {
		code += words(string(kit.Must(os.ReadFile(path))))
	}
	pages := []string{"README.md", "docs/go.md", "docs/go-integrations.md"}
	for _, page := range pages {
		kit.Equal(t, len(blocks(page, "go")) > 0, true)
	}
	for _, recipe := range kit.Must(os.ReadDir(filepath.Join(checkout, "docs/recipes"))) {
		pages = append(pages, "docs/recipes/"+recipe.Name())
	}
	for _, page := range pages {
		for _, block := range blocks(page, "go") {
			if !strings.Contains(code, words(block)) {
				t.Errorf("%s shows code that no test runs:\n%s", page, block)
			}
		}
	}
}

const newcomer = `package main

import (
	"context"
	"fmt"
	"os"
	"time"

	"leasehold.invalid/leasehold"
	_ "leasehold.invalid/leasehold/leaseholdgocron"
)

func main() {
	if err := run(context.Background(), os.Args[1]); err != nil {
		panic(err)
	}
}

func buildReport(_ context.Context, token int64) error {
	fmt.Print("token ", token)
	return nil
}

func run(ctx context.Context, endpoints string) error {
%s}
`

func TestAModuleOutsideTheCheckoutTakesALockAsTheDocsSay(t *testing.T) {
	directory := t.TempDir()
	program := fmt.Sprintf(newcomer, blocks("docs/go.md", "go")[0])
	kit.Check(os.WriteFile(directory+"/main.go", []byte(program), 0o600))
	// This package is resolved and not compiled, since another client-go would take minutes.
	kit.Check(os.CopyFS(directory, fstest.MapFS{"operator/operator.go": {
		Data: []byte(`package operator; import _ "leasehold.invalid/leasehold/leaseholdk8s"`),
	}}))
	steps := "go mod init newcomer\n" + blocks("docs/go-integrations.md", "sh")[0] + blocks("docs/go.md", "sh")[0] + `go run . "$1"`

	shell := exec.CommandContext(t.Context(), "sh", "-ec", steps, "sh", endpoints)
	shell.Dir, shell.Env = directory, append(os.Environ(), "CHECKOUT="+kit.Must(filepath.Abs(checkout)))
	output, err := shell.CombinedOutput()
	if err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	client := kit.Must(leasehold.NewClient(endpoints))
	defer client.Close()
	if taken := fmt.Sprint("token ", lastEvent(client, "reports/nightly").GetLease().GetToken()); !strings.HasSuffix(string(output), taken) {
		t.Fatalf("it printed %q, and not %s", output, taken)
	}
}
