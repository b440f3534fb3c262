package transport

import (
	"context"
	"math"
	"math/rand/v2"
	"time"
)

// Forever is a patience that never runs out.
const Forever = time.Duration(math.MaxInt64)

const (
	firstDelay   = 50 * time.Millisecond
	longestDelay = time.Second
)

// Backoff is one call's run of failures. Each other server is tried at once, and then delays grow.
type Backoff struct {
	// Patience is how long failures may go on, once every server has been tried.
	Patience time.Duration
	// Until, if set, ends the patience sooner.
	Until time.Time

	servers  int
	round    func() int
	onRetry  func()
	failures int
	refusals int
	since    time.Time
}

// Reset forgets the failures so far.
func (b *Backoff) Reset() {
	b.failures, b.refusals = 0, 0
}

// TryElsewhere counts a refusal, and reports whether another server may yet take the call.
func (b *Backoff) TryElsewhere(refusal *Failure) bool {
	b.refusals++
	return !refusal.Invalid() && b.refusals < b.round()
}

// Pause counts a failure, and waits until the next attempt. It reports false if there is to be none.
func (b *Backoff) Pause(ctx context.Context) bool {
	delay, again := b.next(time.Now())
	if !again || !Sleep(ctx, delay) {
		return false
	}
	if b.onRetry != nil {
		b.onRetry()
	}
	return true
}

func (b *Backoff) next(now time.Time) (time.Duration, bool) {
	if b.failures == 0 {
		b.since = now
	}
	b.failures++
	if b.failures < b.servers {
		return 0, true
	}
	left := b.Patience - now.Sub(b.since)
	if !b.Until.IsZero() {
		left = min(left, b.Until.Sub(now))
	}
	half := min(firstDelay<<min(b.failures-b.servers, 10), longestDelay) / 2
	return min(half+rand.N(half), left), left > 0
}

// Sleep reports false if the context ends first.
func Sleep(ctx context.Context, duration time.Duration) bool {
	select {
	case <-ctx.Done():
	case <-time.After(duration):
	}
	return ctx.Err() == nil
}
