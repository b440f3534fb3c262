package leasehold

import (
	"context"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"leasehold.invalid/leasehold/internal/renewal"
	pb "leasehold.invalid/leasehold/leaseholdv1"
)

// Lease is the right to a key. The client renews it until it is released or lost, even if the work
// hangs: set [MaxHold] where that matters. A lost lease never comes back. It is safe for concurrent use.
//
// A lease that the program drops without a release is still renewed. The client logs a warning when
// the garbage collector finds it.
type Lease struct {
	*holding
	ctx *leaseContext
	// seats is how many holders it allows on its key, itself included.
	seats int32
	// outer is the lease on the same key that it was taken under, if any.
	outer *Lease
	// unmarked is whether it has a Once mark, and has been given no result yet.
	unmarked atomic.Bool
	// attendance and feed are set if it is the lease of a job's run.
	attendance *attendance
	feed       *feed
}

func (c *Client) hold(ctx context.Context, id string, t *terms, granted *pb.Lease, grant renewal.Grant) *Lease {
	l := &Lease{
		holding: &holding{client: c, key: granted.GetKey(), id: id, token: granted.GetToken(), ttl: grant.TTL, since: time.Now(), isRun: t.method == jobMethod},
		seats:   t.seats(), outer: c.leaseIn(ctx, granted.GetKey()),
	}
	l.unmarked.Store(t.once != "")
	l.keep(l, grant)
	l.ctx = under(context.WithoutCancel(ctx), []*Lease{l})
	return l
}

// Key is the key that is held.
func (l *Lease) Key() string { return l.key }

// Token is the fencing token, which is greater than that of every earlier grant of the key. Send it
// with each write, so that the resource can refuse a holder that has been replaced.
func (l *Lease) Token() int64 { return l.token }

// TTL is how long the lease outlives its last renewal.
func (l *Lease) TTL() time.Duration { return l.ttl }

// Context ends when the lease does, before the key can pass on. Its [context.Cause] is [Lease.Err].
func (l *Lease) Context() context.Context { return l.ctx }

// Err is nil while the lease is held. Then it is a [LostError], [ErrReleased] or [ErrClosed]. It
// reads the clock, so it is right even just after the process was paused.
func (l *Lease) Err() error { return l.err() }

// Deadline is when the lease counts as lost, unless a renewal moves it later.
func (l *Lease) Deadline() time.Time {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.deadline
}

// Release gives the key back, with no outcome. Nil means that the lease was held to the end, or had
// been released before. A lost lease gives its [LostError] at once.
//
// If the context ends or the service is out, the release goes on in the background. So it may be
// deferred with a context that is later cancelled.
func (l *Lease) Release(ctx context.Context) error {
	return l.client.release(ctx, []*Lease{l}, report{})
}

// Finish is like [Lease.Release], and records the work's result in the history. Nil is success,
// which marks a [Once] as done. Work whose lease was lost is always recorded as failed.
func (l *Lease) Finish(ctx context.Context, result error) error {
	l.unmarked.Store(false)
	return l.client.release(ctx, []*Lease{l}, reportOf(result))
}

// Run does the work, and then finishes the lease with its result, even if it panics. The work's
// context ends with ctx or with the lease. Run returns the work's error joined with that of
// [Lease.Finish], so nil means that the work succeeded and the lease was held throughout.
func (l *Lease) Run(ctx context.Context, work func(context.Context, *Lease) error) error {
	return l.client.run(ctx, []*Lease{l}, func(ctx context.Context) error {
		err := work(ctx, l)
		if err == nil && l.Err() == ErrReleased && l.unmarked.Load() {
			l.client.log.WarnContext(ctx, "leasehold: the work released its own lease, so its Once mark is not done", "lease", l)
		}
		return err
	})
}

// Abandon stops renewing without releasing, so that the key stays taken until the lease expires.
// It is for work that may still be going on somewhere else.
func (l *Lease) Abandon() { l.giveUp(l.lost(LossAbandoned)) }

// String names the key and the token. It leaves out the lease's secret id.
func (l *Lease) String() string { return fmt.Sprintf("%q with token %d", l.key, l.token) }

// GoString is [Lease.String], for the verb %#v.
func (l *Lease) GoString() string { return l.String() }

// LogValue gives the key and the token to [slog].
func (l *Lease) LogValue() slog.Value { return l.logValue() }
