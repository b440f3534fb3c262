package leasehold

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"leasehold.invalid/leasehold/internal/renewal"
	"leasehold.invalid/leasehold/internal/tasks"
	"leasehold.invalid/leasehold/internal/transport"
	pb "leasehold.invalid/leasehold/leaseholdv1"
)

// A server that is shutting down may answer a waiting call at once.
const shortestAttendance = 50 * time.Millisecond

// attendance makes a run's AttendRun calls. They bring a Stop at once, and keep the key from others
// while work that was told to stop goes on. No failure is a loss: a server of 0.1.1 lacks the call.
type attendance struct {
	lease   *Lease
	cancel  context.CancelFunc
	running tasks.Group
	// heard is whether a server has answered a call that said the work is stopping.
	heard atomic.Bool
}

func attend(lease *Lease) *attendance {
	a := &attendance{lease: lease}
	a.cancel = lease.client.background(&a.running, func(ctx context.Context) {
		a.listen(under(ctx, []*Lease{lease}))
		if errors.Is(lease.Err(), ErrLost) {
			a.keepOthersOut(ctx)
		}
	})
	return a
}

// end is for when the work has ended.
func (a *attendance) end() {
	a.cancel()
	a.running.Wait()
}

// beforeRelease ends the attendance of a lost lease, and reports a time limit that no server has
// heard of. The release may arrive before the service sees the limit, and has no field to name it.
func (a *attendance) beforeRelease(ctx context.Context) {
	a.end()
	if a.timedOut() && !a.heard.Load() {
		a.lease.client.tryEachServer(ctx, a.stoppingCall())
	}
}

// listen keeps one waiting call open for as long as the lease is held.
func (a *attendance) listen(held context.Context) {
	l := a.lease
	backoff := l.client.transport.Backoff()
	backoff.Patience = transport.Forever
	for held.Err() == nil {
		sent, reply := time.Now(), &pb.AttendRunResponse{}
		failure := l.client.transport.Attempt(held, transport.Call{
			Method: pb.JobService_AttendRun_FullMethodName, Request: a.request(), Reply: reply,
			Wait: longPollOf(pb.JobService_AttendRun_FullMethodName),
		})
		switch {
		case failure != nil && !failure.Cut:
			backoff.Pause(held)
		case reply.TimedOut:
			l.end(l.lost(LossMaxHold))
		case reply.Stop:
			l.end(l.lost(LossEnded))
		default:
			backoff.Reset()
			transport.Sleep(held, shortestAttendance-time.Since(sent))
		}
	}
}

// keepOthersOut times its calls like renewals: one that is slow gets another beside it.
func (a *attendance) keepOthersOut(ctx context.Context) {
	// A stopping run keeps its key for a whole TTL at a time, however short its MaxHold was.
	pace, servers := renewal.Grant{TTL: a.lease.ttl}, a.lease.client.transport
	backoff := servers.Backoff()
	backoff.Patience = transport.Forever
	var calls tasks.Group
	defer calls.Wait()
	for ctx.Err() == nil {
		sent, answered := time.Now(), make(chan bool, 1)
		calls.Go(func() {
			call := a.stoppingCall()
			call.Timeout, call.Patience = backgroundTimeout, pace.Patience()/10*9
			answered <- servers.Attempt(ctx, call) == nil
		})
		select {
		case heard := <-answered:
			if heard {
				a.heard.Store(true)
				backoff.Reset()
				transport.Sleep(ctx, pace.Interval()-time.Since(sent))
			} else {
				backoff.Until = sent.Add(pace.Patience())
				backoff.Pause(ctx)
			}
		case <-time.After(pace.Patience()):
		}
	}
}

// stoppingCall is insistent, since the next server may be newer than one that lacks the call.
func (a *attendance) stoppingCall() transport.Call {
	request := a.request()
	request.Stopping, request.TimedOut = true, a.timedOut()
	return transport.Call{
		Method: pb.JobService_AttendRun_FullMethodName, Request: request, Reply: &pb.AttendRunResponse{},
		Lane: transport.Background, Insistent: true,
	}
}

func (a *attendance) request() *pb.AttendRunRequest {
	return &pb.AttendRunRequest{Namespace: a.lease.client.namespace, Job: a.lease.key, LeaseId: a.lease.id}
}

func (a *attendance) timedOut() bool {
	lost, ok := a.lease.Err().(*LostError)
	return ok && lost.Loss == LossMaxHold
}
