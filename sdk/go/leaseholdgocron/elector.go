package leaseholdgocron

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/go-co-op/gocron/v2"

	"leasehold.invalid/leasehold"
	"leasehold.invalid/leasehold/internal/peek"
)

const usualTTL = 15 * time.Second

// ErrNotLeader is why an [Elector] tells gocron to skip a run.
var ErrNotLeader = errors.New("leasehold: this host does not lead")

// Elector is for [gocron.WithDistributedElector]. It campaigns for a key until it is closed.
type Elector struct {
	skew time.Duration
	stop context.CancelFunc
	done chan struct{}
	// err is why the campaign ended. It is set before done is closed.
	err error

	mu    sync.Mutex
	lease *leasehold.Lease
	// lastRun is when gocron was last told to go ahead.
	lastRun time.Time
}

var _ gocron.Elector = (*Elector)(nil)

// NewElector joins the election. It waits until this host leads or stands by, so that a job which is
// due at once is not skipped by every host. The context bounds only that wait. If the service
// refuses the host, NewElector fails. A later refusal is logged, and the campaign goes on.
//
// Skew is how far apart two hosts may fire for the same run. The next leader starts no sooner than
// that after this one's last run, so that it does not repeat it. The default TTL is 15 s plus one and
// a half times the skew. One that leaves no room for the skew is refused.
func NewElector(ctx context.Context, client *leasehold.Client, key string, skew time.Duration, options ...leasehold.Option) (*Elector, error) {
	if skew < 0 {
		return nil, fmt.Errorf("%w: the skew cannot be negative", leasehold.ErrInvalid)
	}
	options = slices.Concat([]leasehold.Option{leasehold.TTL(usualTTL + skew/2*3)}, options)
	if leastLeft(peek.Options(options).TTL) <= skew {
		return nil, fmt.Errorf("%w: the TTL is too short for a skew of %s", leasehold.ErrInvalid, skew)
	}
	campaign, stop := context.WithCancel(context.WithoutCancel(ctx))
	e := &Elector{skew: skew, stop: stop, done: make(chan struct{})}
	joined := make(chan struct{})
	join := sync.OnceFunc(func() { close(joined) })
	options = append(options, leasehold.OnWait(func(*leasehold.HeldError) { join() }))
	go func() {
		defer close(e.done)
		e.err = client.Lead(campaign, key, func(term context.Context, lease *leasehold.Lease) error {
			e.lead(term, lease, join)
			return nil
		}, options...)
		if e.err != nil {
			// gocron drops the error of IsLeader, so this host would otherwise fall silent.
			client.Logger().ErrorContext(campaign, "leasehold: this host has left the election", "key", key, "error", e.err)
		}
	}()
	select {
	case <-joined:
		return e, nil
	case <-e.done:
		stop()
		return nil, e.err
	case <-ctx.Done():
		e.Close()
		return nil, ctx.Err()
	}
}

func (e *Elector) lead(term context.Context, lease *leasehold.Lease, begun func()) {
	e.mu.Lock()
	e.lease = lease
	e.mu.Unlock()
	begun()
	<-term.Done()

	e.mu.Lock()
	e.lease = nil
	handOver := e.lastRun.Add(e.skew)
	e.mu.Unlock()
	if errors.Is(lease.Err(), leasehold.ErrLost) {
		// gocron does not say when its tasks end, so a revoked lease blocks the key for as long as it can.
		lease.Abandon()
		return
	}
	// The lease is released on return.
	time.Sleep(time.Until(handOver))
}

// leastLeft is how near a lease comes to its deadline between renewals, when all is well.
func leastLeft(ttl time.Duration) time.Duration {
	return ttl - min(ttl/3, 10*time.Second) - min(ttl/10, time.Second)
}

// IsLeader is for gocron to call. It reads the lease's deadline on the spot, and makes no call.
func (e *Elector) IsLeader(context.Context) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.lease != nil && e.lease.Err() == nil && time.Until(e.lease.Deadline()) > e.skew {
		e.lastRun = time.Now()
		return nil
	}
	select {
	case <-e.done:
		return errors.Join(ErrNotLeader, e.err)
	default:
		return ErrNotLeader
	}
}

// Lease gives a task the leader's lease, or nil if this host does not lead. gocron cannot stop a
// task, so a long one should watch the lease's context.
func (e *Elector) Lease() *leasehold.Lease {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.lease == nil || e.lease.Err() != nil {
		return nil
	}
	return e.lease
}

// Close leaves the election. Shut the scheduler down first. It waits until the skew has passed since
// the last run began. It fails if the campaign had already ended, as when the client was closed.
func (e *Elector) Close() error {
	e.stop()
	<-e.done
	return e.err
}
