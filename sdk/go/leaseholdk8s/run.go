package leaseholdk8s

import (
	"cmp"
	"context"
	"time"

	"leasehold.invalid/leasehold"
)

// Run starts a controller-runtime manager that elects with this lock: pass the manager's Start. It
// gives Start's result, and ending the context is the usual graceful stop.
//
// If the lease is lost, even during that stop, Run fails at once with a [leasehold.LostError]. It does
// not wait for the runnables, so the program must then exit, as after any error from Start.
func (l *Lock) Run(ctx context.Context, start func(context.Context) error) error {
	t := l.present()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	result := make(chan error, 1)
	go func() { result <- start(ctx) }()
	select {
	case err := <-result:
		return cmp.Or(t.loss(), err)
	case <-t.ctx.Done():
	}
	if loss := t.loss(); loss != nil {
		return loss
	}

	// The elector ended the term, and the manager knows why. But a manager that was already stopping
	// goes on draining, which it may do only while the lease lasts.
	l.mu.Lock()
	left := time.Until(t.deadline)
	l.mu.Unlock()
	select {
	case err := <-result:
		return err
	case <-time.After(left):
		return l.lost(t, leasehold.LossExpired)
	}
}

// Context derives a context that ends with the present term, or with the next if there is none. Run
// client-go's elector under it. Left to itself, an elector whose process was paused past its lease,
// or whose lease was revoked, takes its whole RenewDeadline to stop.
//
// For a controller-runtime manager, make it the BaseContext, and use [Lock.Run]. A manager that is
// started under it takes a loss for a graceful stop: it reconciles while it drains, and returns nil.
func (l *Lock) Context(parent context.Context) (context.Context, context.CancelFunc) {
	term := l.present().ctx
	ctx, cancel := context.WithCancelCause(parent)
	stop := context.AfterFunc(term, func() { cancel(context.Cause(term)) })
	return ctx, func() {
		stop()
		cancel(nil)
	}
}

func (l *Lock) present() *term {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.term
}

// watch ends a term as soon as its lease is revoked. The next renewal would find that out only after
// the elector's RetryPeriod, which is also all that a refused watch costs.
func (l *Lock) watch(t *term) {
	for leader, err := range l.client.Observe(t.ctx, l.key) {
		if err != nil || leader.GetToken() == t.token {
			continue
		}
		// The watch may be behind the grant.
		if held, err := l.client.Check(t.ctx, l.key, t.token); err == nil && !held {
			l.mu.Lock()
			t.end(l.lost(t, leasehold.LossEnded))
			l.mu.Unlock()
		}
	}
	<-t.ctx.Done()
	if loss := t.loss(); loss != nil {
		l.client.Logger().Warn("leasehold: a leader's lease was lost", "key", l.key, "token", t.token, "error", loss)
	}
}
