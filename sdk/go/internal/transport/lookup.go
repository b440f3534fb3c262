package transport

import (
	"context"
	"fmt"
	"net"
	"slices"
	"sync"
	"time"
)

// How long a lookup may keep a connection from the name's last known addresses. A renewal may be
// waiting for that connection.
const slowLookup = 100 * time.Millisecond

// name is a host name, with the addresses that DNS last gave for it.
type name struct {
	host    string
	resolve func(ctx context.Context, host string) ([]net.IPAddr, error)

	mu      sync.Mutex
	known   []string
	pending *lookup
}

// lookup is one question to DNS. Its error may be read once done is closed.
type lookup struct {
	began time.Time
	done  chan struct{}
	err   error
}

// addresses asks DNS, and gives the last known addresses if DNS fails or is slow. The lookup ends
// with lifetime and not with the attempt: a resolver waits 5 s for a silent name server before it
// asks the next, which is longer than an attempt lasts.
func (n *name) addresses(attempt, lifetime context.Context) ([]string, error) {
	n.mu.Lock()
	if n.pending == nil {
		n.pending = &lookup{began: time.Now(), done: make(chan struct{})}
		go n.lookUp(lifetime, n.pending)
	}
	pending := n.pending
	var slow <-chan time.Time
	if len(n.known) > 0 {
		slow = time.After(slowLookup - time.Since(pending.began))
	}
	n.mu.Unlock()

	failure := n.silence()
	select {
	case <-pending.done:
		failure = fmt.Errorf("DNS gave no address for %s: %w", n.host, pending.err)
	case <-slow:
	case <-attempt.Done():
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if len(n.known) == 0 {
		return nil, failure
	}
	return slices.Clone(n.known), nil
}

func (n *name) lookUp(ctx context.Context, pending *lookup) {
	defer close(pending.done)
	found, err := n.resolve(ctx, n.host)
	n.mu.Lock()
	defer n.mu.Unlock()
	n.pending, pending.err = nil, err
	if err == nil {
		n.known = n.known[:0]
		for _, address := range found {
			n.known = append(n.known, address.String())
		}
	}
}

// count is how many addresses are known.
func (n *name) count() int {
	n.mu.Lock()
	defer n.mu.Unlock()
	return len(n.known)
}

// awaitsDNS reports whether a lookup under way is what keeps the name from having an address.
func (n *name) awaitsDNS() bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.pending != nil && len(n.known) == 0
}

func (n *name) silence() error { return fmt.Errorf("DNS has not answered for %s", n.host) }
