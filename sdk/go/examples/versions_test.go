package examples

// This keeps a recent gocron in go.mod, for the workspace to test its adapter with.
import _ "github.com/go-co-op/gocron/v2"
