package leaseholdk8s

import (
	"context"
	"errors"
	"fmt"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"
	"k8s.io/client-go/tools/leaderelection"
	"k8s.io/client-go/tools/leaderelection/resourcelock"

	"leasehold.invalid/leasehold"
)

// A standby's reads have no deadline from the elector, and must not stay with a frozen server.
const readTimeout = 3 * time.Second

var errTooLate = fmt.Errorf("%w: the answer came too late to lead on", leasehold.ErrUnavailable)

// term is one spell as leader, under one lease. The lock's mutex guards it.
type term struct {
	ctx    context.Context
	cancel context.CancelCauseFunc

	id       string
	token    int64
	record   resourcelock.LeaderElectionRecord
	deadline time.Time
	timer    *time.Timer
	// doubted is whether the last renewal failed.
	doubted bool
	// renewDeadline is the elector's RenewDeadline, as far as its calls have shown it.
	renewDeadline time.Duration
}

func newTerm() *term {
	t := &term{}
	t.ctx, t.cancel = context.WithCancelCause(context.Background())
	return t
}

func (t *term) begun() bool { return t.id != "" }

func (t *term) live() bool { return t.ctx.Err() == nil && time.Now().Before(t.deadline) }

func (t *term) extend(deadline time.Time) {
	if deadline.After(t.deadline) {
		t.deadline = deadline
		t.timer.Reset(time.Until(deadline))
	}
}

func (t *term) end(cause error) {
	if t.begun() {
		t.cancel(cause)
		t.timer.Stop()
	}
}

// loss is why the term has ended, unless it goes on or its elector ended it. It needs no mutex.
func (t *term) loss() error {
	var lost *leasehold.LostError
	if errors.As(context.Cause(t.ctx), &lost) && lost.Loss != leasehold.LossAbandoned {
		return lost
	}
	return nil
}

// trust is how long the elector may go on leading after a success, with no further one.
type trust time.Duration

// trustAfterRenewal works out the elector's settings, which a lock is not told. The elector gives
// each round of renewals its RenewDeadline as a timeout, and insists on a shorter RetryPeriod.
func (t *term) trustAfterRenewal(ctx context.Context, record resourcelock.LeaderElectionRecord) trust {
	shown := longestRenewDeadline(record)
	if deadline, ok := ctx.Deadline(); ok {
		shown = min(shown, time.Until(deadline))
	}
	t.renewDeadline = max(t.renewDeadline, shown)
	return trust(float64(t.renewDeadline) * (1 + 1/leaderelection.JitterFactor))
}

// longestRenewDeadline is above the elector's LeaseDuration, which the record rounds down.
func longestRenewDeadline(record resourcelock.LeaderElectionRecord) time.Duration {
	return time.Duration(record.LeaseDurationSeconds+1) * time.Second
}

// callTimeout is how long an answer may take, and still cover the trust.
func (t trust) callTimeout() time.Duration { return time.Second + time.Duration(t)/20 }

func (t trust) ttl() time.Duration {
	needed := time.Duration(t) + t.callTimeout()
	return (needed + margin(needed)).Truncate(time.Millisecond)
}

func (t trust) coveredBy(deadline time.Time) bool { return time.Until(deadline) >= time.Duration(t) }

func deadlineOf(sent time.Time, validFor *durationpb.Duration) time.Time {
	return sent.Add(validFor.AsDuration() - margin(validFor.AsDuration()))
}

// margin allows for clock drift, late timers and stopping the work, as the client's own does.
func margin(span time.Duration) time.Duration { return min(span/10, time.Second) + span/500 }
