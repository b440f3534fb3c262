// Package renewal decides when leases are renewed, and when they count as lost. It does no I/O,
// and is handed the time.
package renewal

import "time"

const (
	// Under 10 s, so that a holder with a long TTL hears of a database rewind within the pause after it.
	longestInterval = 9 * time.Second
	// The clocks here and at the database may differ in rate by one part in this many.
	drift      = 500
	firstRetry = 20 * time.Millisecond
)

// Grant is what the service promised in one answer.
type Grant struct {
	// Sent is when the call was sent. The promise counts from here, however late it arrives.
	Sent     time.Time
	ValidFor time.Duration
	TTL      time.Duration
	// MaxHold is zero if there is no such bound.
	MaxHold time.Duration
}

// Span is the time that a fresh lease has.
func (g Grant) Span() time.Duration {
	if g.MaxHold > 0 {
		return min(g.TTL, g.MaxHold)
	}
	return g.TTL
}

// Deadline is when the holder must count the lease as lost. It leaves a margin for clock drift,
// late timers and stopping the work.
func (g Grant) Deadline() time.Time {
	margin := min(g.Span()/10, time.Second) + g.ValidFor/drift
	return g.Sent.Add(g.ValidFor - margin)
}

// Stale reports whether a long wait or a slow answer has left so little that the lease should be
// renewed before it is handed over.
func (g Grant) Stale(now time.Time) bool {
	return g.Deadline().Sub(now) < g.Span()/4*3
}

// Capped reports whether MaxHold set the deadline. Nothing else makes the service promise much less
// than a TTL.
func (g Grant) Capped() bool {
	return g.MaxHold > 0 && (g.MaxHold <= g.TTL || g.ValidFor < g.TTL/10*9)
}

// Interval is the time between renewals.
func (g Grant) Interval() time.Duration {
	return min(g.Span()/3, longestInterval)
}

// Patience is how long to wait for a renewal's answer before sending another beside it.
func (g Grant) Patience() time.Duration {
	return min(max(g.Span()/8, firstRetry), 2*time.Second)
}
