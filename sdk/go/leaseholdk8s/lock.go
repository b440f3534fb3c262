// Package leaseholdk8s lets client-go's leaderelection, and so controller-runtime, elect through
// Leasehold.
//
// The elector's own settings stay in force, and there is no TTL to choose. After each renewal that
// succeeds, the elector goes on leading for up to its RetryPeriod plus its RenewDeadline. So a
// renewal is reported as a success only if the lease outlasts that.
package leaseholdk8s

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"strconv"
	"sync"
	"time"

	"github.com/google/uuid"
	"google.golang.org/protobuf/types/known/durationpb"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/tools/leaderelection/resourcelock"

	"leasehold.invalid/leasehold"
	pb "leasehold.invalid/leasehold/leaseholdv1"
)

// Lock is a [resourcelock.Interface] on one key, for one elector at a time. Only the elector renews
// and releases its lease, so closing the client does not hand the key on under a leader's feet.
type Lock struct {
	client        *leasehold.Client
	service       pb.LockServiceClient
	key, identity string

	mu sync.Mutex
	// term is the present term, or the next one.
	term  *term
	reads int
}

var _ resourcelock.Interface = (*Lock)(nil)

// New makes a lock. The identity is the lease's owner, and the client's if it is empty. Two
// candidates with the same identity are still told apart.
func New(client *leasehold.Client, key, identity string) *Lock {
	return &Lock{
		client: client, service: pb.NewLockServiceClient(client.Conn()),
		key: key, identity: cmp.Or(identity, client.Owner()), term: newTerm(),
	}
}

// Token gives the leader's fencing token, to send with each write. It reads the clock, and reports
// false unless the lease is held at this moment.
func (l *Lock) Token() (int64, bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.term.live() {
		return 0, false
	}
	return l.term.token, true
}

// Identity is for the elector to call.
func (l *Lock) Identity() string { return l.identity }

// Describe is for the elector to call.
func (l *Lock) Describe() string { return l.client.Namespace() + "/" + l.key }

// RecordEvent is for the elector to call. Once it has stopped leading, it may win a new term.
func (l *Lock) RecordEvent(event string) {
	if event == "stopped leading" {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.term.end(l.lost(l.term, leasehold.LossAbandoned))
		l.term = newTerm()
	}
}

// Get is for the elector to call. It names this candidate only while its lease is sound.
func (l *Lock) Get(ctx context.Context) (*resourcelock.LeaderElectionRecord, []byte, error) {
	l.mu.Lock()
	// The elector looks at a record only if these bytes have changed. With new ones each time, it
	// also never decides by its own clock that another's lease has run out.
	l.reads++
	version, leading, record := []byte(strconv.Itoa(l.reads)), l.term.begun(), l.term.record
	if !l.term.live() || l.term.doubted {
		record = resourcelock.LeaderElectionRecord{}
	}
	l.mu.Unlock()
	if leading {
		// An elector that is giving up calls this before it stops the work, so it must not block.
		// Told that it does not lead, it also does not release the key while that work goes on.
		return &record, version, nil
	}

	ctx, cancel := context.WithTimeout(ctx, readTimeout)
	defer cancel()
	lock, err := l.client.Get(ctx, l.key)
	if err != nil {
		return nil, nil, err
	}
	record.LeaderTransitions = int(lock.GetTransitions())
	if holders := lock.GetHolders(); len(holders) > 0 {
		holder := holders[0]
		record.HolderIdentity = holder.GetOwner()
		if record.HolderIdentity == l.identity {
			record.HolderIdentity += " (another term)"
		}
		record.LeaseDurationSeconds = int(math.Ceil(holder.GetTtl().AsDuration().Seconds()))
		record.AcquireTime = metav1.NewTime(holder.GetAcquireTime().AsTime())
		record.RenewTime = metav1.NewTime(cmp.Or(holder.GetRenewTime(), holder.GetAcquireTime()).AsTime())
	}
	return &record, version, nil
}

// Create is for the elector to call. A key need not be created, so it is the same as Update.
func (l *Lock) Create(ctx context.Context, record resourcelock.LeaderElectionRecord) error {
	return l.Update(ctx, record)
}

// Update is for the elector to call. It takes the key, renews the lease or releases it. A lost lease
// is never replaced within a term, since another may have led in between.
func (l *Lock) Update(ctx context.Context, record resourcelock.LeaderElectionRecord) error {
	l.mu.Lock()
	t, begun := l.term, l.term.begun()
	l.mu.Unlock()
	switch {
	case record.HolderIdentity == "" && !begun:
		return nil
	case record.HolderIdentity == "":
		return l.release(ctx, t)
	case record.HolderIdentity != l.identity:
		return fmt.Errorf("%w: %q cannot hand the key to %q", leasehold.ErrInvalid, l.identity, record.HolderIdentity)
	case begun:
		return l.renew(ctx, t, record)
	}
	return l.acquire(ctx, t, record)
}

func (l *Lock) acquire(ctx context.Context, t *term, record resourcelock.LeaderElectionRecord) error {
	// The first renewal follows at once, so there is no RetryPeriod to cover.
	need := trust(longestRenewDeadline(record))
	id, sent := uuid.NewString(), time.Now()
	call, cancel := context.WithTimeout(ctx, need.callTimeout())
	defer cancel()
	reply, err := l.service.Acquire(call, &pb.AcquireRequest{Key: l.key, Owner: l.identity, LeaseId: id, Ttl: durationpb.New(need.ttl())})
	deadline := deadlineOf(sent, reply.GetValidFor())
	if err == nil && !need.coveredBy(deadline) {
		err = errTooLate
	}
	if err != nil {
		if errors.Is(err, leasehold.ErrUnavailable) || call.Err() != nil {
			// The call may have been granted. If this fails too, that lease expires.
			withdrawal, cancel := context.WithTimeout(context.WithoutCancel(ctx), need.callTimeout())
			defer cancel()
			l.service.Release(withdrawal, &pb.ReleaseRequest{Key: l.key, LeaseId: id, Unused: true})
		}
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	t.id, t.token, t.record, t.deadline = id, reply.GetLease().GetToken(), record, deadline
	expired := l.lost(t, leasehold.LossExpired)
	t.timer = time.AfterFunc(time.Until(deadline), func() { t.cancel(expired) })
	go l.watch(t)
	return nil
}

func (l *Lock) renew(ctx context.Context, t *term, record resourcelock.LeaderElectionRecord) error {
	l.mu.Lock()
	need := t.trustAfterRenewal(ctx, record)
	err := l.ended(t)
	l.mu.Unlock()
	if err != nil {
		return err
	}

	sent := time.Now()
	call, cancel := context.WithTimeout(ctx, need.callTimeout())
	defer cancel()
	reply, err := l.service.Renew(call, &pb.RenewRequest{Key: l.key, LeaseId: t.id, Ttl: durationpb.New(need.ttl())})

	l.mu.Lock()
	defer l.mu.Unlock()
	if errors.Is(err, leasehold.ErrLost) {
		t.end(l.lost(t, leasehold.LossEnded))
	}
	if err = cmp.Or(l.ended(t), err); err == nil {
		if t.extend(deadlineOf(sent, reply.GetValidFor())); !need.coveredBy(t.deadline) {
			err = errTooLate
		}
	}
	// An elector that is cancelled in the midst of a renewal should still release.
	if !errors.Is(ctx.Err(), context.Canceled) {
		t.doubted = err != nil
	}
	return err
}

func (l *Lock) release(ctx context.Context, t *term) error {
	l.mu.Lock()
	cause := l.ended(t)
	t.end(leasehold.ErrReleased)
	deadline := t.deadline
	l.mu.Unlock()
	if errors.Is(cause, leasehold.ErrLost) {
		// The loss is what cancelled the elector, so its work may still be going on.
		return cause
	}
	// The elector reports that it has stopped leading only after this call.
	ctx, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()
	_, err := l.service.Release(ctx, &pb.ReleaseRequest{Key: l.key, LeaseId: t.id})
	return err
}

// ended gives the cause with which a term that has begun has ended, if it has.
func (l *Lock) ended(t *term) error {
	if !t.live() {
		t.end(l.lost(t, leasehold.LossExpired))
	}
	return context.Cause(t.ctx)
}

func (l *Lock) lost(t *term, loss leasehold.Loss) error {
	return &leasehold.LostError{Key: l.key, Token: t.token, Loss: loss}
}
