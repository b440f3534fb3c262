package leasehold

import (
	"context"
	"log/slog"
	"slices"

	"leasehold.invalid/leasehold/internal/local"
	"leasehold.invalid/leasehold/internal/transport"
)

// Locker takes locks. Code that asks for one works with a [Client], and also with an [InProcess].
type Locker interface {
	Lock(ctx context.Context, key string, options ...Option) (*Lease, error)
	TryLock(ctx context.Context, key string, options ...Option) (*Lease, error)
	Do(ctx context.Context, key string, work func(context.Context, *Lease) error, options ...Option) error
}

// InProcess is a [Locker] that needs no service, for tests and for a program that runs alone. Its
// locks keep out only its own callers. Options, leases and errors are those of a [Client].
//
// Its [Once] marks end with it. Its tokens follow the system's clock, so they rise across restarts
// unless that is set back.
type InProcess struct {
	client *Client
	table  local.Table
}

// NewInProcess makes a locker with no key held. It ignores the options that concern a connection.
func NewInProcess(options ...ClientOption) *InProcess {
	s, p := defaultSettings(), &InProcess{}
	s.apply(options)
	p.client = startClient(s, transport.InProcess(s.Config, p.table.Answer))
	return p
}

// Lock is as [Client.Lock].
func (p *InProcess) Lock(ctx context.Context, key string, options ...Option) (*Lease, error) {
	return p.client.Lock(ctx, key, options...)
}

// TryLock is as [Client.TryLock].
func (p *InProcess) TryLock(ctx context.Context, key string, options ...Option) (*Lease, error) {
	return p.client.TryLock(ctx, key, options...)
}

// Do is as [Client.Do].
func (p *InProcess) Do(ctx context.Context, key string, work func(context.Context, *Lease) error, options ...Option) error {
	return p.client.Do(ctx, key, work, options...)
}

// Lose is for tests. It ends each lease on the key with [LossEnded], and then lets the key pass on,
// though the work may not have stopped. It reports whether there was a lease.
func (p *InProcess) Lose(key string) bool {
	leases := slices.DeleteFunc(p.client.keeper.leases(), func(h *holding) bool { return h.key != key })
	for _, lease := range leases {
		lease.end(lease.lost(LossEnded))
	}
	for _, lease := range leases {
		p.table.Release(lease.releaseRequest(report{}))
	}
	return len(leases) > 0
}

// Logger is as [Client.Logger].
func (p *InProcess) Logger() *slog.Logger { return p.client.log }

// Close is as [Client.Close].
func (p *InProcess) Close() error {
	defer p.table.Close()
	return p.client.Close()
}
