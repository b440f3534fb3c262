package leaseholdk8s_test

import (
	"context"
	"syscall"
	"testing"
	"time"

	"k8s.io/client-go/tools/leaderelection/resourcelock"

	"leasehold.invalid/leasehold"
	kit "leasehold.invalid/leasehold/internal/testkit"
	"leasehold.invalid/leasehold/leaseholdk8s"
	pb "leasehold.invalid/leasehold/leaseholdv1"
)

// election is a leader behind a link, and a standby that has seen it.
type election struct {
	*testing.T
	client          *leasehold.Client
	link            *kit.Link
	leader, standby *kit.Child
	token           int64
}

func elect(t *testing.T, kind string) *election {
	t.Parallel()
	e := &election{T: t, client: server.Client(t), link: kit.NewLink(t, server.Endpoint)}
	e.leader = startCandidate(t, e.client, e.link.Endpoint, kind)
	e.token = e.leader.Await("leading").Value
	kit.Equal(t, kit.Must(e.client.Check(t.Context(), "controller", e.token)), true)
	e.standby = startCandidate(t, e.client, server.Endpoint, "eager")
	e.standby.Await("saw")
	return e
}

func (e *election) lease() *pb.Lease { return kit.Must(e.client.Leader(e.Context(), "controller")) }

func (e *election) awaitRenewalAfter(moment time.Time) {
	kit.Eventually(e, "a renewal", func() bool { return e.lease().GetRenewTime().AsTime().After(moment) })
}

// succession waits for the standby to lead, and checks that it did not before the moment.
func (e *election) succession(notBefore time.Time) {
	e.Helper()
	next := e.standby.Await("leading")
	if next.At.Before(notBefore) || next.Value <= e.token {
		e.Fatalf("token %d led %s before token %d had stopped", next.Value, notBefore.Sub(next.At), e.token)
	}
}

func revoke(client *leasehold.Client, key string, token int64, immediate bool) {
	request := &pb.RevokeRequest{Key: key, Token: token, Immediate: immediate}
	kit.Must(pb.NewAdminServiceClient(client.Conn()).Revoke(context.Background(), request))
}

func TestALeaderLeadsUntilItIsKilled(t *testing.T) {
	e := elect(t, "stock")
	e.awaitRenewalAfter(e.lease().GetExpireTime().AsTime())
	killed := time.Now()
	kit.OK(t, e.leader.Kill())
	e.succession(killed)
	kit.Equal(t, len(e.leader.Said("stopped")), 0)
}

func TestACutOffLeaderStopsBeforeAnotherStarts(t *testing.T) {
	e := elect(t, "stock")
	e.awaitRenewalAfter(time.Now())
	e.link.Silence()
	stopped := e.leader.Await("stopped")
	e.succession(stopped.At)

	// It stands again, and wins a new term.
	e.link.Reset()
	kit.OK(t, e.standby.Signal(syscall.SIGTERM))
	kit.Eventually(t, "a second term", func() bool { return len(e.leader.Said("leading")) == 2 })
	kit.Equal(t, e.leader.Said("leading")[1].Value, e.lease().GetToken())
}

func TestALeaderThatIsShutDownReleasesTheKey(t *testing.T) {
	e := elect(t, "stock")
	told := time.Now()
	kit.OK(t, e.leader.Signal(syscall.SIGTERM))
	e.succession(told)
	for event, err := range e.client.History(t.Context(), "controller") {
		if kit.Must(event, err).GetLease().GetToken() == e.token {
			kit.Equal(t, event.GetKind(), pb.EventKind_EVENT_KIND_RELEASED)
			break
		}
	}
}

func TestARevokedLeaderStopsBeforeAnotherStarts(t *testing.T) {
	e := elect(t, "stock")
	revoke(e.client, "controller", e.token, false)
	stopped := e.leader.Await("stopped")
	kit.Equal(t, stopped.Value, 0)
	kit.Eventually(t, "a new leader", func() bool { return e.lease() != nil })
	kit.Equal(t, e.lease().GetAcquireTime().AsTime().After(stopped.At), true)
}

func TestAPausedLeaderWakesWithNoTokenAndStopsAtOnce(t *testing.T) {
	e := elect(t, "guarded")
	kit.OK(t, e.leader.Signal(syscall.SIGSTOP))
	e.succession(time.Time{})
	e.link.Silence()
	woken := time.Now()
	kit.OK(t, e.leader.Signal(syscall.SIGCONT))
	stopped := e.leader.Await("stopped")
	kit.Equal(t, stopped.Value, 0)
	// Left to itself, the elector would take this long.
	kit.Equal(t, stopped.At.Sub(woken) < renewDeadline, true)
}

func TestALostLeaseIsNotReplacedWithinItsTerm(t *testing.T) {
	t.Parallel()
	ctx, client := t.Context(), server.Client(t)
	lock := leaseholdk8s.New(client, "k", "pod")
	term, cancel := lock.Context(ctx)
	defer cancel()
	record := resourcelock.LeaderElectionRecord{HolderIdentity: "pod", LeaseDurationSeconds: 60}
	kit.OK(t, lock.Create(ctx, record))
	first, _ := lock.Token()
	kit.Is(t, lock.Update(ctx, resourcelock.LeaderElectionRecord{HolderIdentity: "stranger"}), leasehold.ErrInvalid)
	kit.Is(t, leaseholdk8s.New(client, "k", "pod").Update(ctx, record), leasehold.ErrHeld)

	revoke(client, "k", first, true)
	for range 2 {
		kit.Is(t, lock.Update(ctx, record), leasehold.ErrLost)
	}
	kit.Receive(t, term.Done())
	kit.Is(t, context.Cause(term), leasehold.ErrLost)
	seen, _, err := lock.Get(ctx)
	kit.OK(t, err)
	kit.Equal(t, seen.HolderIdentity, "")

	lock.RecordEvent("stopped leading")
	kit.OK(t, lock.Update(ctx, record))
	second, _ := lock.Token()
	kit.Equal(t, second > first, true)
}

func TestARevokedLeaseIsNotReleasedUnderItsLeadersFeet(t *testing.T) {
	t.Parallel()
	client, ctx := server.Client(t), t.Context()
	lock := leaseholdk8s.New(client, "controller", "me")
	record := resourcelock.LeaderElectionRecord{HolderIdentity: "me", LeaseDurationSeconds: 60}
	kit.OK(t, lock.Update(ctx, record))
	token, _ := lock.Token()
	revoke(client, "controller", token, false)
	kit.Is(t, lock.Update(ctx, record), leasehold.ErrLost)

	kit.Is(t, lock.Update(ctx, resourcelock.LeaderElectionRecord{}), leasehold.ErrLost)
	kit.Equal(t, len(kit.Must(client.Get(ctx, "controller")).GetHolders()), 1)
}

func TestARevocationEndsTheTermWithoutWaitingForARenewal(t *testing.T) {
	t.Parallel()
	client := server.Client(t)
	for _, immediate := range []bool{true, false} {
		lock := leaseholdk8s.New(client, "controller", "me")
		term, cancel := lock.Context(t.Context())
		defer cancel()
		kit.OK(t, lock.Update(t.Context(), resourcelock.LeaderElectionRecord{HolderIdentity: "me", LeaseDurationSeconds: 600}))
		token, _ := lock.Token()
		revoke(client, "controller", token, immediate)
		kit.Receive(t, term.Done())
		kit.Is(t, context.Cause(term), leasehold.ErrLost)
	}
}
