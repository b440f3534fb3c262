package leasehold_test

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/grpc"

	"leasehold.invalid/leasehold"
	kit "leasehold.invalid/leasehold/internal/testkit"
	pb "leasehold.invalid/leasehold/leaseholdv1"
)

func TestACutOffLeasesContextEndsBeforeTheKeyPassesOn(t *testing.T) {
	ctx, rival := parallel(t)
	link := kit.NewLink(t, endpoints)
	lease := kit.Must(beside(t, rival, link.Endpoint).Lock(ctx, "k", leasehold.TTL(10*time.Second)))
	// Unlike the lease's own context, this one does not consult the clock when it is asked.
	derived, cancel := context.WithCancel(lease.Context())
	defer cancel()
	link.Silence()
	next := kit.Must(rival.Lock(ctx, "k"))
	kit.Is(t, context.Cause(derived), leasehold.ErrLost)
	kit.Equal(t, lossOf(t, derived), leasehold.LossExpired)
	kit.Is(t, lease.Release(ctx), leasehold.ErrLost)
	kit.Equal(t, next.Token() > lease.Token(), true)
}

func TestALeaseSaysHowItWasLost(t *testing.T) {
	ctx, client := parallel(t)
	capped := kit.Must(client.Lock(ctx, "capped", leasehold.MaxHold(3*time.Second)))
	revoked := kit.Must(client.Lock(ctx, "revoked", leasehold.TTL(9*time.Second)))
	abandoned := kit.Must(client.Lock(ctx, "abandoned", leasehold.TTL(time.Hour)))
	revoke(client, revoked)
	abandoned.Abandon()
	kit.Equal(t, lossOf(t, capped.Context()), leasehold.LossMaxHold)
	kit.Equal(t, lossOf(t, revoked.Context()), leasehold.LossEnded)
	kit.Equal(t, lossOf(t, abandoned.Context()), leasehold.LossAbandoned)
	kit.Is(t, abandoned.Release(ctx), leasehold.ErrLost)

	observer := beside(t, client, endpoints)
	kit.OK(t, client.Close())
	kit.Equal(t, isFree(observer, "abandoned"), false)
}

func TestAReleaseGetsThroughWhateverItsContext(t *testing.T) {
	ctx, client := parallel(t)
	own := kit.Must(client.Lock(ctx, "own"))
	kit.OK(t, own.Release(own.Context()))
	kit.OK(t, own.Release(ctx))
	kit.Equal(t, context.Cause(own.Context()), leasehold.ErrReleased)
	kit.Equal(t, isFree(client, "own"), true)

	ending, cancel := context.WithCancel(ctx)
	late := kit.Must(client.Lock(ending, "late", leasehold.TTL(time.Hour)))
	cancel()
	kit.Is(t, late.Release(ending), context.Canceled)
	kit.Eventually(t, "the release", func() bool { return isFree(client, "late") })
}

func TestOnlyWorkThatSucceedsUnderItsLeaseMarksOnceAsDone(t *testing.T) {
	ctx, client := parallel(t)
	once, failure := leasehold.Once("v1"), errors.New("a\x00\xff"+strings.Repeat("ก", 400))
	kit.Equal(t, client.Do(ctx, "k", func(context.Context, *leasehold.Lease) error { return failure }, once), failure)
	kit.Equal(t, lastEvent(client, "k").GetMessage(), "a \ufffd"+strings.Repeat("ก", 339))

	func() {
		defer func() { kit.Equal(t, recover(), "boom") }()
		client.Do(ctx, "k", func(context.Context, *leasehold.Lease) error { panic("boom") }, once)
	}()
	kit.Equal(t, lastEvent(client, "k").GetOutcome(), pb.Outcome_OUTCOME_FAILED)

	kit.Is(t, client.Do(ctx, "k", func(ctx context.Context, _ *leasehold.Lease) error {
		<-ctx.Done()
		return nil
	}, once, leasehold.MaxHold(2*time.Second)), leasehold.ErrLost)

	kit.OK(t, client.Do(ctx, "k", succeed, once))
	kit.Is(t, client.Do(ctx, "k", succeed, once), leasehold.ErrAlreadyDone)
}

func TestCancelledWorkKeepsItsLeaseUntilItReturns(t *testing.T) {
	ctx, client := parallel(t)
	stopping, stop := context.WithCancel(ctx)
	kit.Equal(t, client.Do(stopping, "k", func(working context.Context, lease *leasehold.Lease) error {
		stop()
		kit.Receive(t, working.Done())
		kit.Equal(t, kit.Must(client.Check(ctx, "k", lease.Token())), true)
		return working.Err()
	}), context.Canceled)
	kit.Equal(t, lastEvent(client, "k").GetOutcome(), pb.Outcome_OUTCOME_FAILED)
}

func TestLeasesShareTheirRenewalsThroughTheDialOptions(t *testing.T) {
	ctx, observer := parallel(t)
	var largest atomic.Int64
	client := beside(t, observer, endpoints, leasehold.WithDialOptions(grpc.WithUnaryInterceptor(
		func(ctx context.Context, method string, request, reply any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, options ...grpc.CallOption) error {
			if batch, ok := request.(*pb.BatchRenewRequest); ok {
				largest.Store(max(largest.Load(), int64(len(batch.Requests))))
			}
			return invoke(ctx, method, request, reply, conn, options...)
		})))
	var last *leasehold.Lease
	for i := range 120 {
		last = kit.Must(client.Lock(ctx, fmt.Sprint("k", i)))
	}
	first := last.Deadline()
	kit.Eventually(t, "a renewal", func() bool { return last.Deadline().After(first) })
	if largest.Load() < 10 {
		t.Fatalf("the largest batch had %d leases", largest.Load())
	}
	listed := 0
	for _, err := range observer.List(ctx, "k") {
		kit.OK(t, err)
		listed++
	}
	kit.Equal(t, listed, 120)
}

func TestCloseMayBeCalledFromAnyCallback(t *testing.T) {
	onWait := func(shut func()) leasehold.Option { return leasehold.OnWait(func(*leasehold.HeldError) { shut() }) }
	work := func(shut func()) func(context.Context, *leasehold.Lease) error {
		return func(context.Context, *leasehold.Lease) error {
			shut()
			return nil
		}
	}
	for name, call := range map[string]func(ctx context.Context, c *leasehold.Client, shut func()) error{
		"OnWait of Lock": func(ctx context.Context, c *leasehold.Client, shut func()) error {
			return errOf(c.Lock(ctx, "busy", onWait(shut)))
		},
		"OnWait of LockAll": func(ctx context.Context, c *leasehold.Client, shut func()) error {
			return errOf(c.LockAll(ctx, []string{"k", "busy"}, onWait(shut)))
		},
		"OnWait of Lead": func(ctx context.Context, c *leasehold.Client, shut func()) error {
			return c.Lead(ctx, "busy", succeed, onWait(shut))
		},
		"Do":   func(ctx context.Context, c *leasehold.Client, shut func()) error { return c.Do(ctx, "k", work(shut)) },
		"Lead": func(ctx context.Context, c *leasehold.Client, shut func()) error { return c.Lead(ctx, "k", work(shut)) },
		"ServeJob": func(ctx context.Context, c *leasehold.Client, shut func()) error {
			return c.ServeJob(ctx, "k", func(ctx context.Context, lease *leasehold.Lease, _ *pb.Run) error {
				return work(shut)(ctx, lease)
			}, leasehold.Cron("* * * * * *"))
		},
		"Watch": func(ctx context.Context, c *leasehold.Client, shut func()) (err error) {
			for _, err = range c.Watch(ctx, "k") {
				shut()
			}
			return err
		},
	} {
		t.Run(name, func(t *testing.T) {
			ctx, rival := parallel(t)
			kit.Must(rival.Lock(ctx, "busy"))
			// It has no clean-up, which would hang with a Close that does.
			c := kit.Must(leasehold.NewClient(endpoints, leasehold.WithNamespace(rival.Namespace())))
			kit.Must(c.Lock(ctx, "mine", leasehold.TTL(time.Hour)))
			ended := kit.Go(func() error { return call(ctx, c, func() { c.Close() }) })
			kit.Is(t, kit.Receive(t, ended), leasehold.ErrClosed)
			kit.OK(t, c.Close())
			kit.Equal(t, isFree(rival, "mine") && isFree(rival, "k"), true)
			kit.Equal(t, kit.Must(rival.Get(ctx, "busy")).GetWaiterCount(), 0)
			if name == "ServeJob" {
				kit.Is(t, errOf(rival.Trigger(ctx, "k")), leasehold.ErrNoRunner)
			}
		})
	}
}

func TestCloseSaysWhenAnOutageLeavesLeasesToExpire(t *testing.T) {
	ctx, observer := parallel(t)
	link := kit.NewLink(t, endpoints)
	client := beside(t, observer, link.Endpoint)
	kit.Must(client.Lock(ctx, "k"))
	link.Silence()
	kit.Is(t, client.Close(), leasehold.ErrUnavailable)
}

func TestALeasesSecretIsNeitherLoggedNorPrinted(t *testing.T) {
	ctx, observer := parallel(t)
	var log logbook
	client := beside(t, observer, endpoints, log.option())
	lease := kit.Must(client.Lock(ctx, "k", leasehold.TTL(6*time.Second)))
	revoke(client, lease)
	lossOf(t, lease.Context())
	kit.OK(t, client.Close())
	text := log.String() + fmt.Sprintf("%v %+v %#v %v", lease, lease, lease, lease.Context())
	if !strings.Contains(text, "a lease was lost") || regexp.MustCompile(`[0-9a-f]{8}-[0-9a-f]{4}`).MatchString(text) {
		t.Fatal(text)
	}
}

func TestWorkThatReleasesItsOwnLeaseIsWarnedThatItsMarkIsNotDone(t *testing.T) {
	ctx, observer := parallel(t)
	var log logbook
	client := beside(t, observer, endpoints, log.option())
	for _, end := range []func(context.Context, *leasehold.Lease) error{
		func(ctx context.Context, lease *leasehold.Lease) error { return lease.Release(ctx) },
		func(ctx context.Context, lease *leasehold.Lease) error { return lease.Finish(ctx, nil) },
	} {
		kit.OK(t, client.Do(ctx, "k", end, leasehold.Once("v1")))
	}
	kit.Is(t, client.Do(ctx, "k", succeed, leasehold.Once("v1")), leasehold.ErrAlreadyDone)
	client.Close()
	kit.Equal(t, strings.Count(log.String(), "is not done"), 1)
}

func TestALeaseThatIsDroppedIsWarnedOfAndStaysHeld(t *testing.T) {
	ctx, observer := parallel(t)
	var log logbook
	client := beside(t, observer, endpoints, log.option())
	kept := kit.Must(client.Lock(ctx, "kept")).Context()
	kit.OK(t, client.Do(ctx, "released", succeed))
	kit.Must(client.Lock(ctx, "alone"))
	kit.Must(client.LockAll(ctx, []string{"grouped"}))
	kit.Eventually(t, "both warnings", func() bool {
		runtime.GC()
		return strings.Contains(log.String(), "key=alone") && strings.Contains(log.String(), "key=grouped")
	})
	kit.Equal(t, strings.Count(log.String(), "dropped without a release"), 2)
	kit.OK(t, kept.Err())
	kit.Equal(t, isFree(observer, "alone"), false)
	kit.OK(t, client.Close())
	kit.Equal(t, isFree(observer, "alone"), true)
}
