package leasehold

import (
	"context"
	"log/slog"
	"runtime"
	"sync"
	"time"

	"leasehold.invalid/leasehold/internal/renewal"
)

// holding is the part of a [Lease] that the client keeps. It must not lead back to its Lease, so
// that the garbage collector can tell when the program has dropped that.
type holding struct {
	client  *Client
	key, id string
	token   int64
	ttl     time.Duration
	since   time.Time
	isRun   bool

	// The clock is read under this mutex, so that no renewal can follow a loss that someone has seen.
	mu       sync.Mutex
	deadline time.Time
	// lapse is what a passing of the deadline would mean.
	lapse   Loss
	timer   *time.Timer
	onDrop  runtime.Cleanup
	cause   error
	givenUp bool
	// cancels end the lease's contexts.
	cancels []context.CancelCauseFunc
}

// keep starts the renewals and the deadline's timer.
func (h *holding) keep(lease *Lease, grant renewal.Grant) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.deadline, h.lapse = grant.Deadline(), lapseOf(grant)
	h.timer = time.AfterFunc(time.Until(h.deadline), func() { h.err() })
	// All of a program's cleanups may share one goroutine, which a log handler must not hold up.
	h.onDrop = runtime.AddCleanup(lease, func(h *holding) { go h.dropped() }, h)
	h.client.keeper.add(h, grant)
}

// dropped only warns. The work may still be going on, as in a program that holds a key for its life.
func (h *holding) dropped() {
	if h.err() == nil {
		h.client.log.Warn("leasehold: a lease was dropped without a release, and is renewed until the client is closed",
			"lease", h.logValue())
	}
}

func (h *holding) logValue() slog.Value {
	return slog.GroupValue(slog.String("key", h.key), slog.Int64("token", h.token))
}

func (h *holding) err() error { return h.change(func() {}) }

// change applies a change to a lease that is still held, and gives the cause of its end if there is
// one by then. Whoever ends the lease tells its contexts.
func (h *holding) change(apply func()) error {
	h.mu.Lock()
	if cause := h.cause; cause != nil {
		h.mu.Unlock()
		return cause
	}
	if time.Now().Before(h.deadline) {
		apply()
	} else {
		h.cause = h.lost(h.lapse)
	}
	cause, cancels := h.cause, h.cancels
	h.mu.Unlock()
	if cause == nil {
		return nil
	}
	for _, cancel := range cancels {
		cancel(cause)
	}
	h.timer.Stop()
	h.onDrop.Stop()
	h.client.keeper.remove(h)
	h.client.metrics.ended(time.Since(h.since), cause)
	if lost, ok := cause.(*LostError); ok && lost.Loss != LossAbandoned {
		h.client.log.Warn("leasehold: a lease was lost", "lease", h.logValue(), "reason", lost.Loss.String())
	}
	return cause
}

func (h *holding) end(cause error) error { return h.change(func() { h.cause = cause }) }

// giveUp ends the lease, unless it has ended. The first caller is the one to release it.
func (h *holding) giveUp(cause error) (first bool, _ error) {
	h.mu.Lock()
	first, h.givenUp = !h.givenUp, true
	h.mu.Unlock()
	return first, h.end(cause)
}

func (h *holding) extend(grant renewal.Grant) {
	h.change(func() {
		if h.lapse = lapseOf(grant); grant.Deadline().After(h.deadline) {
			h.deadline = grant.Deadline()
			h.timer.Reset(time.Until(h.deadline))
		}
	})
}

func (h *holding) lost(loss Loss) error { return &LostError{Key: h.key, Token: h.token, Loss: loss} }

func lapseOf(grant renewal.Grant) Loss {
	if grant.Capped() {
		return LossMaxHold
	}
	return LossExpired
}
