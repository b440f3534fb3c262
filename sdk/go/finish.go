package leasehold

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"leasehold.invalid/leasehold/internal/transport"
	pb "leasehold.invalid/leasehold/leaseholdv1"
)

const (
	// The service's limit on a closing message.
	longestMessage = 1024
	// The time that a release gets even if its lease is about to lapse.
	shortestRelease = time.Second
)

// report is how the work under a lease ended.
type report struct {
	outcome pb.Outcome
	message string
}

// reportOf cleans the error's text, so that no text can make a release fail.
func reportOf(result error) report {
	if result == nil {
		return report{outcome: pb.Outcome_OUTCOME_SUCCEEDED}
	}
	// Sprint survives an Error method that panics, as that of a nil pointer may.
	return report{pb.Outcome_OUTCOME_FAILED, cleanText(fmt.Sprint(result), longestMessage)}
}

// cleanText gives text that the service takes: UTF-8 with no NUL, of at most this many bytes.
func cleanText(text string, longest int) string {
	text = strings.ToValidUTF8(strings.ReplaceAll(text, "\x00", " "), "\ufffd")
	return strings.ToValidUTF8(text[:min(len(text), longest)], "")
}

func (h *holding) releaseRequest(r report) *pb.ReleaseRequest {
	// A run with no result has failed, and people will ask why.
	if h.isRun && r.outcome == pb.Outcome_OUTCOME_UNSPECIFIED {
		r.message = "the runner called Release or Close before the work had returned"
	}
	return &pb.ReleaseRequest{Key: h.key, LeaseId: h.id, Outcome: r.outcome, Message: r.message}
}

func (c *Client) run(ctx context.Context, leases []*Lease, work func(context.Context) error) (err error) {
	result := errors.New("the work panicked, or ended its goroutine")
	defer func() {
		// The caller may be stopping, but the result must still be recorded.
		ending := c.release(context.WithoutCancel(ctx), leases, reportOf(result))
		if err = result; err == nil {
			err = ending
		} else if ending != nil && !errors.Is(result, ending) {
			err = errors.Join(result, ending)
		}
	}()
	if working := under(ctx, leases); working.Err() != nil {
		result = interruption(working)
	} else {
		result = work(working)
	}
	return result
}

func (c *Client) release(ctx context.Context, leases []*Lease, r report) error {
	// The release ends the lease's own context, which must not cut it short.
	if slices.ContainsFunc(leases, func(l *Lease) bool { return ctx.Value(leaseOn{c, l.key}) == l }) {
		ctx = context.WithoutCancel(ctx)
	}
	ctx, end, err := c.begin(ctx)
	if err != nil {
		// Close releases the leases.
		if err = cmp.Or(firstErr(leases), err); err == ErrReleased {
			return nil
		}
		return err
	}
	defer end()

	var held, lost []*Lease
	var loss error
	for _, lease := range leases {
		if lease.feed != nil {
			lease.feed.finish(ctx)
		}
		first, cause := lease.giveUp(ErrReleased)
		if cause != ErrReleased {
			loss = cmp.Or(loss, cause)
		}
		if first && cause == ErrReleased {
			held = append(held, lease)
		} else if first {
			lost = append(lost, lease)
		}
	}
	// Work that was told to stop may well return nil.
	if loss != nil && r.outcome == pb.Outcome_OUTCOME_SUCCEEDED {
		r = reportOf(loss)
	}
	for _, lease := range lost {
		if lease.attendance != nil {
			lease.attendance.beforeRelease(ctx)
		}
		// It may still block its key, as a revoked lease does.
		c.releases.add(lease.releaseRequest(r))
	}
	if len(held) > 0 {
		err = c.releaseNow(ctx, held, r)
	}
	return cmp.Or(loss, err)
}

// releaseNow tries until the leases' deadline, and then leaves them to the background.
func (c *Client) releaseNow(ctx context.Context, leases []*Lease, r report) error {
	request, reply := &pb.BatchReleaseRequest{Namespace: c.namespace}, &pb.BatchReleaseResponse{}
	left := shortestRelease
	for _, lease := range leases {
		request.Requests = append(request.Requests, lease.releaseRequest(r))
		left = max(left, time.Until(lease.Deadline()))
	}
	backoff := c.transport.Backoff()
	backoff.Until = time.Now().Add(left)
	// A short lease must leave time for a second server.
	timeout := min(max(left/2, shortestRelease), backgroundTimeout)
	failure := c.transport.Do(ctx, transport.Call{
		Method: pb.LockService_BatchRelease_FullMethodName, Request: request, Reply: reply, Timeout: timeout, Insistent: true,
	}, backoff)
	if failure != nil {
		c.releases.add(request.Requests...)
		return errorOf(ctx, failure)
	}
	for i, lease := range leases {
		if i >= len(reply.Responses) || !reply.Responses[i].GetReleased() {
			return lease.lost(LossEnded)
		}
	}
	return nil
}
