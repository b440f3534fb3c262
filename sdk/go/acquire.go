package leasehold

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/google/uuid"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/types/known/durationpb"

	"leasehold.invalid/leasehold/internal/renewal"
	"leasehold.invalid/leasehold/internal/transport"
	pb "leasehold.invalid/leasehold/leaseholdv1"
)

const (
	forever = 100 * 365 * 24 * time.Hour
	// The service takes no longer wait in one call. To keep its place, a caller that wants more cuts
	// the call short and repeats it.
	longestWait    = 24 * time.Hour
	longestAttempt = longestWait - time.Hour
	// A server without its database says so sooner than this, so a call that lasted longer was in line.
	surelyInLine = 5 * time.Second
	// A server refuses a call sooner than this, so one that it held for longer was accepted.
	surelyAccepted = time.Second
)

// asking is one acquisition. It repeats its call under one id, and leaves nothing held if it fails.
type asking struct {
	*terms
	keys []string
	// partial is whether some of the keys are of use without the rest.
	partial bool
	// prepare makes an attempt, and a function to read its reply with.
	prepare func(id string, wait *durationpb.Duration) (transport.Call, func() answer)

	client *Client
	until  time.Time
	// tryFirst is whether to get a quick answer before joining the line.
	tryFirst bool
	// busy is that answer, if it was that the caller must wait.
	busy *HeldError
	// accepted is whether the service has found no fault with the request or the caller.
	accepted bool
}

// answer is what every call that grants leases replies.
type answer struct {
	leases   []*pb.Lease
	validFor *durationpb.Duration
}

func (c *Client) acquire(ctx context.Context, a *asking) (leases []*Lease, err error) {
	defer func(began time.Time) { c.metrics.acquired(ctx, time.Since(began), err) }(time.Now())
	// reading has the keys that the caller already shares, with no limit.
	var reading []string
	for _, key := range a.keys {
		switch taken, seats := c.leaseIn(ctx, key).room(a.seats()); {
		case a.maxWait == 0 || taken == 0:
		case taken >= seats:
			return nil, fmt.Errorf("%w on %q", ErrReentrant, key)
		case seats == unlimited:
			reading = append(reading, key)
		}
	}
	a.client, a.until, a.tryFirst = c, time.Now().Add(min(a.maxWait, forever)), a.onWait != nil || reading != nil
	leases, err = a.ask(ctx)
	if a.busy == nil {
		return leases, err
	}
	if a.busy.Waiters > 0 && slices.Contains(reading, a.busy.Key) {
		return nil, fmt.Errorf("%w on %q, behind a writer that waits for it", ErrReentrant, a.busy.Key)
	}
	if a.onWait != nil {
		// Between the two calls Close has nothing to wait for, so the callback may call it.
		a.onWait(a.busy)
	}
	a.tryFirst, a.busy = false, nil
	return a.ask(ctx)
}

// ask is one call that Close waits for, so it must not call back into the application.
func (a *asking) ask(ctx context.Context) ([]*Lease, error) {
	ctx, end, err := a.client.begin(ctx)
	if err != nil {
		return nil, err
	}
	defer end()
	lostGrants := a.backoff()
	for {
		leases, failure := a.underID(ctx, uuid.NewString())
		switch {
		case failure == nil:
			return leases, nil
		case failure.Reason == transport.ReasonLeaseLost:
			if !lostGrants.Pause(ctx) {
				return nil, errorOf(ctx, transport.Unavailable("each lease ended before its grant arrived"))
			}
		case failure.Reason != transport.ReasonHeld || a.busy != nil || !time.Now().Before(a.until):
			return nil, errorOf(ctx, failure)
		}
	}
}

func (a *asking) backoff() *transport.Backoff {
	backoff := a.client.transport.Backoff()
	if a.maxWait > 0 {
		backoff.Until = a.until
	}
	return backoff
}

func (a *asking) underID(ctx context.Context, id string) (_ []*Lease, failure *transport.Failure) {
	// inDoubt is whether an attempt has been, or may yet be, granted.
	backoff, inDoubt := a.backoff(), false
	defer func() {
		if failure != nil && inDoubt {
			a.client.withdraw(id, a.keys...)
		}
	}()
	for {
		left := max(time.Until(a.until), 0)
		trying, wait := a.tryFirst && left > 0, min(left, longestWait)
		if trying {
			wait = 0
		}
		call, read := a.prepare(id, durationpb.New(wait))
		call.Wait, call.AnswerWithin = wait, a.answerWithin
		if wait == longestWait {
			call.Timeout = longestAttempt
		}
		sent := time.Now()
		failure = a.client.transport.Attempt(ctx, call).After(failure)
		a.accepted = a.accepted || failure == nil || failure.Held >= surelyAccepted ||
			failure.Reason == transport.ReasonHeld || failure.Reason == transport.ReasonDisabled
		switch {
		case failure == nil:
			inDoubt = true
			return a.client.accept(ctx, id, sent, read(), a.terms, a.partial)
		case trying && failure.Reason == transport.ReasonHeld:
			a.busy = heldError(failure)
			return nil, failure
		case trying && failure.Reason == transport.ReasonRecovering:
			// A try is refused during a recovery, but a waiter sits it out.
			a.busy = &HeldError{Key: a.keys[0], message: failure.Message}
			return nil, failure
		case failure.Unanswered():
			inDoubt = inDoubt || failure.Sent
			if failure.Cut || wait > 0 && failure.Reason != "" && time.Since(sent) > surelyInLine {
				backoff.Reset()
			} else if !backoff.Pause(ctx) {
				return nil, failure
			}
		case failure.Full() && backoff.TryElsewhere(failure):
		default:
			return nil, failure
		}
	}
}

// withdraw leaves the line, frees a grant that is on its way, and stops a late copy of the call.
func (c *Client) withdraw(id string, keys ...string) {
	for _, key := range keys {
		c.releases.add(&pb.ReleaseRequest{Key: key, LeaseId: id, Unused: true})
	}
}

// accept turns an answer into leases that start with their full time.
func (c *Client) accept(ctx context.Context, id string, sent time.Time, a answer, t *terms, partial bool) ([]*Lease, *transport.Failure) {
	if len(a.leases) == 0 {
		return nil, nil
	}
	grant := renewal.Grant{
		Sent: sent, ValidFor: a.validFor.AsDuration(), TTL: a.leases[0].GetTtl().AsDuration(), MaxHold: t.maxHold.AsDuration(),
	}
	var renewed []*pb.RenewResponse
	if grant.Stale(time.Now()) {
		renewedAt, responses, failure := c.renewFirst(ctx, id, a.leases, grant)
		if failure == nil {
			grant.Sent, renewed = renewedAt, responses
		} else if ctx.Err() != nil || !time.Now().Before(grant.Deadline()) {
			return nil, failure
		}
	}
	var live []*pb.Lease
	var grants []renewal.Grant
	for i, granted := range a.leases {
		if renewed != nil {
			// A lease that has ended gets no time, and so is left out.
			grant.ValidFor = renewed[i].GetValidFor().AsDuration()
		}
		if time.Now().Before(grant.Deadline()) {
			live, grants = append(live, granted), append(grants, grant)
		}
	}
	// Coming back with none would say that nothing is free.
	if len(live) == 0 || len(live) < len(a.leases) && !partial {
		return nil, &transport.Failure{Code: codes.NotFound, Reason: transport.ReasonLeaseLost}
	}
	leases := make([]*Lease, len(live))
	for i, granted := range live {
		leases[i] = c.hold(ctx, id, t, granted, grants[i])
	}
	return leases, nil
}

// renewFirst renews leases whose time went in a long wait or a slow answer.
func (c *Client) renewFirst(ctx context.Context, id string, leases []*pb.Lease, grant renewal.Grant) (time.Time, []*pb.RenewResponse, *transport.Failure) {
	request := &pb.BatchRenewRequest{Namespace: c.namespace}
	for _, lease := range leases {
		request.Requests = append(request.Requests, &pb.RenewRequest{Key: lease.GetKey(), LeaseId: id})
	}
	backoff := c.transport.Backoff()
	backoff.Until = time.Now().Add(grant.Span() / 4)
	for {
		sent := time.Now()
		responses, failure := c.batchRenew(ctx, transport.Call{}, request)
		if failure == nil || !failure.MayPass() || !backoff.Pause(ctx) {
			return sent, responses, failure
		}
	}
}
