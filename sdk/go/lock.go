package leasehold

import (
	"context"
	"math"
	"slices"

	"google.golang.org/protobuf/types/known/durationpb"

	"leasehold.invalid/leasehold/internal/transport"
	pb "leasehold.invalid/leasehold/leaseholdv1"
)

// Lock waits in line for a key. The context bounds only the wait: the lease outlives it, and keeps
// its values. If the context ends first, the caller leaves the line and nothing stays held.
//
// It fails with [ErrReentrant] if the context is that of a lease which it would have to wait for.
func (c *Client) Lock(ctx context.Context, key string, options ...Option) (*Lease, error) {
	t, err := c.terms(lockMethod, options)
	if err != nil {
		return nil, err
	}
	leases, err := c.acquire(ctx, c.askingFor(key, t))
	if err != nil {
		return nil, err
	}
	return leases[0], nil
}

// TryLock takes a key if it is free, and otherwise fails with a [HeldError].
func (c *Client) TryLock(ctx context.Context, key string, options ...Option) (*Lease, error) {
	return c.Lock(ctx, key, append(slices.Clip(options), MaxWait(0))...)
}

// Do takes a key as [Client.Lock] does, and does the work under it as [Lease.Run] does.
func (c *Client) Do(ctx context.Context, key string, work func(context.Context, *Lease) error, options ...Option) error {
	lease, err := c.Lock(ctx, key, options...)
	if err != nil {
		return err
	}
	return lease.Run(ctx, work)
}

func (c *Client) askingFor(key string, t *terms) *asking {
	return &asking{terms: t, keys: []string{key}, prepare: func(id string, wait *durationpb.Duration) (transport.Call, func() answer) {
		request, reply := &pb.AcquireRequest{
			Namespace: c.namespace, Key: key, LeaseId: id, Wait: wait, Owner: t.owner, Metadata: t.metadata,
			Ttl: t.ttl, MaxHold: t.maxHold, MinHold: t.minHold, Mode: t.mode, Limit: t.limit, Once: t.once, Remember: t.remember,
		}, &pb.AcquireResponse{}
		return transport.Call{Method: pb.LockService_Acquire_FullMethodName, Request: request, Reply: reply},
			func() answer { return answer{[]*pb.Lease{reply.GetLease()}, reply.GetValidFor()} }
	}}
}

// LockAll waits until it can take all of the keys at once, as [Client.Lock] does for one. Callers
// cannot deadlock, whatever order they name the keys in.
func (c *Client) LockAll(ctx context.Context, keys []string, options ...Option) (*Group, error) {
	t, err := c.terms(lockAllMethod, options)
	if err != nil {
		return nil, err
	}
	leases, err := c.acquire(ctx, &asking{terms: t, keys: keys, prepare: func(id string, wait *durationpb.Duration) (transport.Call, func() answer) {
		request, reply := &pb.AcquireAllRequest{
			Namespace: c.namespace, Keys: keys, LeaseId: id, Wait: wait, Owner: t.owner, Metadata: t.metadata,
			Ttl: t.ttl, MaxHold: t.maxHold, Mode: t.mode,
		}, &pb.AcquireAllResponse{}
		return transport.Call{Method: pb.LockService_AcquireAll_FullMethodName, Request: request, Reply: reply},
			func() answer { return answer{reply.GetLeases(), reply.GetValidFor()} }
	}})
	if err != nil {
		return nil, err
	}
	return &Group{client: c, leases: leases, ctx: under(context.WithoutCancel(ctx), leases)}, nil
}

// Claim takes up to count of the keys that are free, in the order given. It never waits, and may
// give none. It takes up to 1,000 keys.
func (c *Client) Claim(ctx context.Context, keys []string, count int, options ...Option) ([]*Lease, error) {
	t, err := c.terms(claimMethod, options)
	switch {
	case err != nil:
		return nil, err
	case count < 0:
		return nil, invalid("the count of a Claim cannot be negative")
	case count == 0 || len(keys) == 0:
		return nil, nil
	}
	t.maxWait = 0
	return c.acquire(ctx, &asking{terms: t, keys: keys, partial: true, prepare: func(id string, _ *durationpb.Duration) (transport.Call, func() answer) {
		request, reply := &pb.ClaimRequest{
			Namespace: c.namespace, Keys: keys, Count: int32(min(count, math.MaxInt32)), LeaseId: id, Owner: t.owner,
			Metadata: t.metadata, Ttl: t.ttl, MaxHold: t.maxHold, Once: t.once, Remember: t.remember,
		}, &pb.ClaimResponse{}
		return transport.Call{Method: pb.LockService_Claim_FullMethodName, Request: request, Reply: reply},
			func() answer { return answer{reply.GetLeases(), reply.GetValidFor()} }
	}})
}
