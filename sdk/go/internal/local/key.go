package local

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/types/known/durationpb"

	"leasehold.invalid/leasehold/internal/transport"
	pb "leasehold.invalid/leasehold/leaseholdv1"
)

// key has the rules for one key. Once it is settled, it has a line only if it has a holder.
type key struct {
	holders []*holder
	line    []*waiter
	// done has each mark that is done, and until when.
	done  map[string]time.Time
	timer *time.Timer
}

type waiter struct {
	request *pb.AcquireRequest
	arrived time.Time
	// answered is closed once granted or refusal is set.
	answered chan struct{}
	granted  *pb.AcquireResponse
	refusal  *transport.Failure
}

func (w *waiter) answer(granted *pb.AcquireResponse, refusal *transport.Failure) {
	w.granted, w.refusal = granted, refusal
	close(w.answered)
}

type holder struct {
	request       *pb.AcquireRequest
	token         int64
	since, expiry time.Time
}

// extend gives the lease a new TTL, as far as its MaxHold allows.
func (h *holder) extend(now time.Time) *pb.Lease {
	ttl := spanOr(h.request.Ttl, defaultTTL)
	h.expiry = now.Add(min(ttl, h.since.Add(spanOr(h.request.MaxHold, forever)).Sub(now)))
	return &pb.Lease{Key: h.request.Key, Token: h.token, Ttl: durationpb.New(ttl)}
}

// end is when the holder stops blocking the key, which MinHold may put after its expiry.
func (h *holder) end() time.Time {
	return h.since.Add(max(h.expiry.Sub(h.since), h.request.MinHold.AsDuration()))
}

// settle drops what has ended, and answers each waiter that need wait no longer.
func (k *key) settle(now time.Time, nextToken func() int64) {
	k.holders = slices.DeleteFunc(k.holders, func(h *holder) bool { return !now.Before(h.end()) })
	maps.DeleteFunc(k.done, func(_ string, until time.Time) bool { return !now.Before(until) })
	var line []*waiter
	for _, w := range k.line {
		if _, isDone := k.done[w.request.Once]; isDone {
			message := fmt.Sprintf("%q is already done on %q", w.request.Once, w.request.Key)
			w.answer(nil, &transport.Failure{Code: codes.AlreadyExists, Reason: transport.ReasonAlreadyDone, Message: message})
		} else if len(line) == 0 && k.hasRoom(w.request) {
			h := &holder{request: w.request, token: nextToken(), since: now}
			k.holders = append(k.holders, h)
			lease := h.extend(now)
			w.answer(&pb.AcquireResponse{Lease: lease, ValidFor: durationpb.New(h.expiry.Sub(w.arrived))}, nil)
		} else {
			line = append(line, w)
		}
	}
	k.line = line
}

// hasRoom goes by the smallest limit of the holders and the caller.
func (k *key) hasRoom(request *pb.AcquireRequest) bool {
	limit := limitOf(request)
	for _, h := range k.holders {
		limit = min(limit, limitOf(h.request))
	}
	return len(k.holders) < limit
}

// nextEnd is when a holder or a mark next ends. It is zero if there is none.
func (k *key) nextEnd() time.Time {
	ends := slices.Collect(maps.Values(k.done))
	for _, h := range k.holders {
		ends = append(ends, h.end())
	}
	if len(ends) == 0 {
		return time.Time{}
	}
	return slices.MinFunc(ends, time.Time.Compare)
}

// held names the oldest holder to a caller that has left the line.
func (k *key) held(name string) *transport.Failure {
	h := k.holders[0]
	return &transport.Failure{
		Code: codes.Aborted, Reason: transport.ReasonHeld, Message: fmt.Sprintf("%q is held by %q", name, h.request.Owner),
		Details: map[string]string{
			"key": name, "owner": h.request.Owner, "token": strconv.FormatInt(h.token, 10), "waiters": strconv.Itoa(len(k.line)),
			"acquire_time": h.since.Format(time.RFC3339Nano), "expire_time": h.end().Format(time.RFC3339Nano),
		},
	}
}

func (k *key) renew(id string, now time.Time) *pb.RenewResponse {
	h := k.live(id, now)
	if h == nil {
		return &pb.RenewResponse{}
	}
	lease := h.extend(now)
	return &pb.RenewResponse{Lease: lease, ValidFor: durationpb.New(h.expiry.Sub(now))}
}

func (k *key) release(request *pb.ReleaseRequest, now time.Time) bool {
	h := k.live(request.LeaseId, now)
	if h == nil {
		return false
	}
	h.expiry = now
	if request.Outcome == pb.Outcome_OUTCOME_SUCCEEDED && h.request.Once != "" {
		k.done[h.request.Once] = now.Add(spanOr(h.request.Remember, forever))
	}
	return true
}

func (k *key) live(id string, now time.Time) *holder {
	for _, h := range k.holders {
		if h.request.LeaseId == id && now.Before(h.expiry) {
			return h
		}
	}
	return nil
}
