package leaseholdgocron_test

import (
	"errors"
	"log/slog"
	"strings"
	"syscall"
	"testing"
	"time"

	"leasehold.invalid/leasehold"
	kit "leasehold.invalid/leasehold/internal/testkit"
	"leasehold.invalid/leasehold/leaseholdgocron"
	pb "leasehold.invalid/leasehold/leaseholdv1"
)

func parallel(t *testing.T) *leasehold.Client {
	t.Parallel()
	return server.Client(t)
}

func TestAShortJobWhoseHostsFireSecondsApartRunsOnce(t *testing.T) {
	client := parallel(t)
	ran := startHost(t, client, server.Endpoint, "short job").Await("ran")
	kit.Eventually(t, "the run to be over for seconds", func() bool {
		holders := kit.Must(client.Get(t.Context(), "cron/report")).GetHolders()
		return holders[0].GetState() == pb.LeaseState_LEASE_STATE_COOLING && time.Since(ran.At) > 2*time.Second
	})
	late := startHost(t, client, server.Endpoint, "short job")
	late.Await("busy")
	kit.Equal(t, len(late.Said("ran")), 0)
}

func TestARunPassesToAnotherHostOnlyAfterItsOwnIsKilledOrToldToStop(t *testing.T) {
	for _, fault := range []string{"killed", "cut off"} {
		t.Run(fault, func(t *testing.T) {
			client, link := parallel(t), kit.NewLink(t, server.Endpoint)
			first := startHost(t, client, link.Endpoint, "long job")
			ran := first.Await("ran")
			second := startHost(t, client, server.Endpoint, "long job")
			second.Await("busy")

			ended := time.Now()
			if fault == "killed" {
				kit.OK(t, first.Kill())
			} else {
				link.Silence()
				ended = first.Await("stopped").At
			}
			next := second.Await("ran")
			kit.Equal(t, next.At.After(ended), true)
			kit.Equal(t, next.Value > ran.Value, true)
		})
	}
}

func TestTheNextLeaderRunsJobsOnlyASkewAfterTheLastOneDid(t *testing.T) {
	for name, fault := range map[string]func(*kit.Child, *kit.Link){
		"killed":    func(leader *kit.Child, _ *kit.Link) { leader.Kill() },
		"shut down": func(leader *kit.Child, _ *kit.Link) { leader.Signal(syscall.SIGTERM) },
		"cut off":   func(_ *kit.Child, link *kit.Link) { link.Silence() },
	} {
		t.Run(name, func(t *testing.T) {
			client, link := parallel(t), kit.NewLink(t, server.Endpoint)
			leader := startHost(t, client, link.Endpoint, "elector")
			leader.Await("ran")
			standby := startHost(t, client, server.Endpoint, "elector")
			fault(leader, link)

			next, runs := standby.Await("ran"), leader.Said("ran")
			last := runs[len(runs)-1]
			// A task speaks a little after gocron has asked whether it may run.
			if gap := next.At.Sub(last.At); gap < skew/2 || next.Value <= last.Value {
				t.Fatalf("token %d ran %s after token %d", next.Value, gap, last.Value)
			}
		})
	}
}

func TestARunThatLostItsLeaseKeepsItsHostFromStartingAnother(t *testing.T) {
	client, ctx := parallel(t), t.Context()
	locker := leaseholdgocron.NewLocker(client, "", 0)
	first := kit.Must(locker.Lock(ctx, "job"))
	lease := locker.Lease("job")
	kit.Must(pb.NewAdminServiceClient(client.Conn()).Revoke(ctx, &pb.RevokeRequest{Key: "job", Token: lease.Token(), Immediate: true}))
	_, err := locker.Lock(ctx, "job")
	kit.Is(t, err, leasehold.ErrHeld)
	kit.Equal(t, locker.Lease("job"), lease)

	kit.Is(t, first.Unlock(ctx), leasehold.ErrLost)
	kit.Equal(t, locker.Lease("job"), nil)
	kit.OK(t, kit.Must(locker.Lock(ctx, "job")).Unlock(ctx))
}

func TestAHostThatCannotReachTheServiceSkipsTheRunAndSaysWhy(t *testing.T) {
	t.Parallel()
	link := kit.NewLink(t, server.Endpoint)
	link.Silence()
	client := kit.Must(leasehold.NewClient(link.Endpoint, leasehold.WithRetryFor(0)))
	defer client.Close()
	if _, err := leaseholdgocron.NewLocker(client, "", skew).Lock(t.Context(), "job"); !errors.Is(err, leasehold.ErrUnavailable) {
		t.Fatal(err)
	}
}

func TestAnElectorThatCouldNeverLeadIsRefused(t *testing.T) {
	client := parallel(t)
	join := func(key string, skew time.Duration, options ...leasehold.Option) error {
		elector, err := leaseholdgocron.NewElector(t.Context(), client, key, skew, options...)
		if err != nil {
			return err
		}
		kit.Equal(t, elector.Lease().Key(), key)
		return elector.Close()
	}
	kit.Is(t, join("", skew), leasehold.ErrInvalid)
	kit.Is(t, join("k", -skew), leasehold.ErrInvalid)
	kit.Is(t, join("k", time.Minute, leasehold.TTL(time.Minute)), leasehold.ErrInvalid)
	kit.OK(t, join("k", time.Minute))
	// A standby must not find out only when its turn comes.
	kit.Must(client.Lock(t.Context(), "led"))
	kit.Is(t, join("led", time.Minute, leasehold.TTL(time.Minute)), leasehold.ErrInvalid)
}

func TestALockerThatCouldNeverWorkSaysSoInTheLog(t *testing.T) {
	var log strings.Builder
	client := kit.Must(leasehold.NewClient(server.Endpoint,
		leasehold.WithNamespace(parallel(t).Namespace()), leasehold.WithLogger(slog.New(slog.NewTextHandler(&log, nil)))))
	for _, option := range []leasehold.Option{leasehold.TTL(time.Millisecond), leasehold.Once("v1")} {
		_, err := leaseholdgocron.NewLocker(client, "", skew, option).Lock(t.Context(), "job")
		kit.Is(t, err, leasehold.ErrInvalid)
	}
	client.Close()
	kit.Equal(t, strings.Count(log.String(), "a run is skipped"), 2)
}

func TestARevokedLeadersTasksHaveTheRestOfTheLeaseToStop(t *testing.T) {
	client, ctx := parallel(t), t.Context()
	elector := kit.Must(leaseholdgocron.NewElector(ctx, client, "scheduler", 0, leasehold.TTL(ttl)))
	defer elector.Close()
	revoked := elector.Lease()
	kit.Must(pb.NewAdminServiceClient(client.Conn()).Revoke(ctx, &pb.RevokeRequest{Key: "scheduler", Token: revoked.Token()}))
	expiry := kit.Must(client.Get(ctx, "scheduler")).GetHolders()[0].GetExpireTime().AsTime()
	kit.Receive(t, revoked.Context().Done())
	kit.Eventually(t, "the next leader", func() bool { return elector.IsLeader(ctx) == nil })
	kit.Equal(t, kit.Must(client.Leader(ctx, "scheduler")).GetAcquireTime().AsTime().Before(expiry), false)
}
