// Package leaseholdgocron lets gocron run each job on one host, through Leasehold.
//
// With a [Locker], any host may do a run. With an [Elector], one host does them all.
//
// gocron does not tell a locker which scheduled time a run is for. So a host that asks more than the
// skew after another repeats the run, as happens with a DurationJob on hosts that started apart, or
// with a job that LimitModeWait has queued. Use an elector for those.
package leaseholdgocron

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/go-co-op/gocron/v2"

	"leasehold.invalid/leasehold"
	"leasehold.invalid/leasehold/internal/peek"
)

// A shorter skew would leave a healthy service too little time to answer.
const shortestSkew = time.Second

// Locker is for [gocron.WithDistributedLocker]. Each run holds a lease, and a host that finds it
// taken skips the run. So does one that cannot reach the service.
type Locker struct {
	client  *leasehold.Client
	prefix  string
	options []leasehold.Option
	// patience is how long a run may wait for its lease, if there is a skew to stay within.
	patience time.Duration
	running  sync.Map
}

var _ gocron.Locker = (*Locker)(nil)

// NewLocker makes a locker whose keys are the prefix followed by a job's name.
//
// Skew is how far apart two hosts may come by the key for the same run. The key stays taken that long
// from the start of a run, however short the run is. So it must be less than the time between runs.
//
// Half of the skew is for the hosts' clocks to differ. The other half, and at least 500 ms, is for the
// service to answer: a host with no lease by then skips the run. A skew of zero only keeps runs from
// overlapping, and sets no such limit.
func NewLocker(client *leasehold.Client, prefix string, skew time.Duration, options ...leasehold.Option) *Locker {
	var patience time.Duration
	if skew > 0 {
		patience = max(skew, shortestSkew) / 2
	}
	// A frozen server must leave time for a second one.
	prompt := peek.AnswerWithin(patience / 2).(leasehold.Option)
	defaults := []leasehold.Option{leasehold.MaxWait(0), leasehold.MinHold(skew), prompt}
	return &Locker{client: client, prefix: prefix, options: append(defaults, options...), patience: patience}
}

// Lock is for gocron to call. Its error tells a busy key from an outage, in [gocron.AfterLockError].
func (l *Locker) Lock(ctx context.Context, job string) (gocron.Lock, error) {
	lock, err := l.lock(ctx, job)
	if err != nil && !errors.Is(err, leasehold.ErrHeld) && ctx.Err() == nil {
		// gocron says nothing, so the job would otherwise stop running unnoticed.
		l.client.Logger().WarnContext(ctx, "leasehold: a run is skipped", "job", job, "error", err)
	}
	return lock, err
}

func (l *Locker) lock(ctx context.Context, job string) (gocron.Lock, error) {
	if peek.Options(l.options).HasOnce {
		return nil, fmt.Errorf("%w: Once needs a run's result, which gocron does not give", leasehold.ErrInvalid)
	}
	lease, err := l.leaseInTime(ctx, l.prefix+job)
	if err != nil {
		return nil, err
	}
	// A run that lost its lease may still be going on, and must not come by the next run's token.
	if _, overlaps := l.running.LoadOrStore(job, lease); overlaps {
		lease.Release(ctx)
		return nil, errStillRunning
	}
	return &run{l, job, lease}, nil
}

// leaseInTime refuses a late lease, since by then another host may have done the run and freed the key.
func (l *Locker) leaseInTime(ctx context.Context, key string) (*leasehold.Lease, error) {
	if l.patience == 0 {
		return l.client.Lock(ctx, key, l.options...)
	}
	deadline := time.Now().Add(l.patience)
	call, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()
	lease, err := l.client.Lock(call, key, l.options...)
	// The clock decides, since a process that was paused may get its answer before its timers fire.
	if time.Now().Before(deadline) || err != nil && !errors.Is(err, context.DeadlineExceeded) {
		return lease, err
	}
	if err == nil {
		lease.Release(ctx)
		err = context.DeadlineExceeded
	}
	return nil, fmt.Errorf("%w: the skew allows %s for an answer: %w", leasehold.ErrUnavailable, l.patience, err)
}

// Lease gives a job's task the lease of its run, or nil if this host is not running the job. gocron
// cannot stop a task, so a long one should watch the lease's context.
func (l *Locker) Lease(job string) *leasehold.Lease {
	found, _ := l.running.Load(job)
	lease, _ := found.(*leasehold.Lease)
	return lease
}

var errStillRunning = fmt.Errorf("%w: an earlier run is still under way on this host", leasehold.ErrHeld)

type run struct {
	locker *Locker
	job    string
	lease  *leasehold.Lease
}

func (r *run) Unlock(ctx context.Context) error {
	r.locker.running.CompareAndDelete(r.job, r.lease)
	return r.lease.Release(ctx)
}
