package leasehold

import (
	"context"
	"errors"
	"iter"
	"math/rand/v2"
	"time"

	pb "leasehold.invalid/leasehold/leaseholdv1"
)

// Lead campaigns for a key, and calls lead for each term. The term's context ends when the lease is
// lost or ctx ends. A leader that is told to stop keeps its lease until lead returns.
//
// After a lost term it campaigns again, and it outlasts any outage. It returns:
//   - nil once ctx has ended, unless the last term failed with an error of its own;
//   - lead's result, if lead returns while it still leads, which is how to resign;
//   - an error, if the service refuses the candidate from the start, or the client is closed.
//
// Once the candidate has led or stood in line, a refusal is only logged, and it keeps trying.
func (c *Client) Lead(ctx context.Context, key string, lead func(context.Context, *Lease) error, options ...Option) error {
	t, err := c.terms(leadMethod, options)
	if err != nil {
		return err
	}
	for established := false; ctx.Err() == nil; {
		campaign := c.askingFor(key, t)
		leases, err := c.acquire(ctx, campaign)
		established = established || campaign.accepted
		switch {
		case err == nil:
			if again, err := c.term(ctx, leases[0], lead); !again {
				return err
			}
		case ctx.Err() != nil:
		case mayPass(err) || errors.Is(err, ErrDisabled):
			c.log.WarnContext(ctx, "leasehold: cannot campaign for now", "key", key, "error", err)
			c.pause(ctx)
		case established && !errors.Is(err, ErrClosed):
			c.log.WarnContext(ctx, "leasehold: a candidate is refused, and keeps trying", "key", key, "error", err)
			c.transport.MoveOn()
			c.pause(ctx)
		default:
			return err
		}
	}
	return nil
}

func (c *Client) term(ctx context.Context, lease *Lease, lead func(context.Context, *Lease) error) (again bool, err error) {
	ending := lease.Run(ctx, func(ctx context.Context, lease *Lease) error {
		err = lead(ctx, lease)
		return err
	})
	if stopped := ctx.Err(); stopped != nil && (errors.Is(err, stopped) || errors.Is(err, context.Cause(ctx))) {
		return false, nil
	}
	if cause := lease.Err(); cause != ErrReleased {
		// If the client was closed, the next campaign says so.
		return ctx.Err() == nil, nil
	}
	if err == nil && ending != nil && ctx.Err() == nil {
		c.log.WarnContext(ctx, "leasehold: a leader's release was not confirmed", "lease", lease, "error", ending)
	}
	return false, err
}

// pause waits between the rounds of a loop that sits out an outage.
func (c *Client) pause(ctx context.Context) {
	const shortest = 500 * time.Millisecond
	c.sleep(ctx, shortest+rand.N(shortest))
}

// Leader gives the lease of the key's leader, or nil if nobody leads.
func (c *Client) Leader(ctx context.Context, key string) (*pb.Lease, error) {
	lock, err := c.Get(ctx, key)
	return leaderOf(lock), err
}

// Observe yields the key's present leader, and then each change. Nil means that nobody leads. It
// ends as [Client.Watch] does.
func (c *Client) Observe(ctx context.Context, key string) iter.Seq2[*pb.Lease, error] {
	return func(yield func(*pb.Lease, error) bool) {
		last := int64(-1)
		for update, err := range c.Watch(ctx, key) {
			if err != nil {
				yield(nil, err)
				return
			}
			var leader *pb.Lease
			switch lease := update.Event.GetLease(); {
			case update.Event == nil:
				leader = leaderOf(update.Snapshot...)
			case lease.GetState() == pb.LeaseState_LEASE_STATE_HELD:
				leader = lease
			case lease.GetToken() != last:
				continue
			}
			if leader.GetToken() != last && !yield(leader, nil) {
				return
			}
			last = leader.GetToken()
		}
	}
}

// leaderOf passes over a revoked lease, which still blocks its key but no longer leads.
func leaderOf(locks ...*pb.Lock) *pb.Lease {
	for _, lock := range locks {
		for _, lease := range lock.GetHolders() {
			if lease.GetState() == pb.LeaseState_LEASE_STATE_HELD {
				return lease
			}
		}
	}
	return nil
}
