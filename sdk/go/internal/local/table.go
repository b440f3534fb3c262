// Package local keeps locks in the process. It answers the calls of the service that a lock needs,
// so that leases and their renewals work as they do with a server.
package local

import (
	"context"
	"slices"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/proto"

	"leasehold.invalid/leasehold/internal/transport"
	pb "leasehold.invalid/leasehold/leaseholdv1"
)

// Table has the keys that are held, awaited or marked. The zero value is empty.
type Table struct {
	mu        sync.Mutex
	keys      map[string]*key
	lastToken int64
}

// Answer stands in for a server.
func (t *Table) Answer(ctx context.Context, request, reply proto.Message) *transport.Failure {
	switch request := request.(type) {
	case *pb.AcquireRequest:
		granted, failure := t.acquire(ctx, request)
		if failure == nil {
			proto.Merge(reply, granted)
		}
		return failure
	case *pb.BatchRenewRequest:
		reply := reply.(*pb.BatchRenewResponse)
		for _, each := range request.Requests {
			t.change(each.Key, func(k *key, now time.Time) { reply.Responses = append(reply.Responses, k.renew(each.LeaseId, now)) })
		}
	case *pb.BatchReleaseRequest:
		reply := reply.(*pb.BatchReleaseResponse)
		for _, each := range request.Requests {
			reply.Responses = append(reply.Responses, &pb.ReleaseResponse{Released: t.Release(each)})
		}
	default:
		return &transport.Failure{Code: codes.Unimplemented, Message: "this call needs the service"}
	}
	return nil
}

// Release reports whether the lease was live.
func (t *Table) Release(request *pb.ReleaseRequest) (released bool) {
	t.change(request.Key, func(k *key, now time.Time) { released = k.release(request, now) })
	return released
}

// Close forgets every key, whose timers would otherwise keep the table in memory.
func (t *Table) Close() {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, k := range t.keys {
		k.timer.Stop()
	}
	clear(t.keys)
}

func (t *Table) acquire(ctx context.Context, request *pb.AcquireRequest) (*pb.AcquireResponse, *transport.Failure) {
	if problem := problemOf(request); problem != "" {
		return nil, &transport.Failure{Code: codes.InvalidArgument, Message: problem}
	}
	w := &waiter{request: request, arrived: time.Now(), answered: make(chan struct{})}
	giveUp := func(k *key, _ time.Time) {
		if at := slices.Index(k.line, w); at >= 0 {
			k.line = slices.Delete(k.line, at, at+1)
			w.answer(nil, k.held(request.Key))
		}
	}
	wait := request.Wait.AsDuration()
	t.change(request.Key, func(k *key, now time.Time) {
		k.line = append(k.line, w)
		// A try leaves under the same lock, so that it is never in another caller's way.
		if wait == 0 {
			k.settle(now, t.nextToken)
			giveUp(k, now)
		}
	})
	select {
	case <-w.answered:
	case <-time.After(wait):
	case <-ctx.Done():
	}
	t.change(request.Key, giveUp)
	if w.granted == nil && ctx.Err() != nil {
		return nil, &transport.Failure{Code: codes.Canceled, Message: ctx.Err().Error()}
	}
	return w.granted, w.refusal
}

// change acts on a key, and then serves its line. It forgets a key of which nothing is left, and
// otherwise comes back when its next lease or mark ends.
func (t *Table) change(name string, act func(*key, time.Time)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.keys == nil {
		t.keys = map[string]*key{}
	}
	k := t.keys[name]
	if k == nil {
		k = &key{done: map[string]time.Time{}}
		t.keys[name] = k
	}
	now := time.Now()
	act(k, now)
	k.settle(now, t.nextToken)
	if k.timer != nil {
		k.timer.Stop()
	}
	if end := k.nextEnd(); end.IsZero() {
		delete(t.keys, name)
	} else {
		k.timer = time.AfterFunc(end.Sub(now), func() { t.change(name, func(*key, time.Time) {}) })
	}
}

// nextToken follows the clock in microseconds, as the service does, so that tokens rise across restarts.
func (t *Table) nextToken() int64 {
	t.lastToken = max(time.Now().UnixMicro(), t.lastToken+1)
	return t.lastToken
}
