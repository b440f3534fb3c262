// Package tasks stands in for sync.WaitGroup.Go, which is newer than the oldest Go that the client supports.
package tasks

import "sync"

// Group is goroutines to wait for.
type Group struct{ sync.WaitGroup }

// Go starts a goroutine in the group.
func (g *Group) Go(task func()) {
	g.Add(1)
	go func() {
		defer g.Done()
		task()
	}()
}
