package leasehold

import (
	"context"
	"fmt"
)

// FromContext gives the lease that a context runs under, or nil. Of nested leases it gives the
// innermost. The context of several keys adds none.
func FromContext(ctx context.Context) *Lease {
	lease, _ := ctx.Value(innermostLease{}).(*Lease)
	return lease
}

// These are keys of a lease's context.
type (
	innermostLease struct{}
	leaseOn        struct {
		client *Client
		key    string
	}
)

// leaseContext ends with the first of its leases. It asks them on the spot, since timers lag when a
// process wakes from a pause.
type leaseContext struct {
	context.Context
	cancel context.CancelCauseFunc
	leases []*Lease
}

func under(parent context.Context, leases []*Lease) *leaseContext {
	ctx := &leaseContext{leases: leases}
	ctx.Context, ctx.cancel = context.WithCancelCause(parent)
	for _, lease := range leases {
		if cause := lease.change(func() { lease.cancels = append(lease.cancels, ctx.cancel) }); cause != nil {
			ctx.cancel(cause)
		}
	}
	return ctx
}

func (c *leaseContext) String() string { return fmt.Sprint("leasehold.Context", c.leases) }

func (c *leaseContext) Done() <-chan struct{} {
	c.Err()
	return c.Context.Done()
}

func (c *leaseContext) Err() error {
	if cause := firstErr(c.leases); cause != nil {
		c.cancel(cause)
	}
	return c.Context.Err()
}

func (c *leaseContext) Value(key any) any {
	switch key := key.(type) {
	case innermostLease:
		if len(c.leases) == 1 {
			return c.leases[0]
		}
	case leaseOn:
		for _, lease := range c.leases {
			if lease.key == key.key && lease.client == key.client {
				return lease
			}
		}
	}
	return c.Context.Value(key)
}

func firstErr(leases []*Lease) error {
	for _, lease := range leases {
		if err := lease.Err(); err != nil {
			return err
		}
	}
	return nil
}
