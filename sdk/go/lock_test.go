package leasehold_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"leasehold.invalid/leasehold"
	kit "leasehold.invalid/leasehold/internal/testkit"
	"leasehold.invalid/leasehold/leaseholdtest"
	pb "leasehold.invalid/leasehold/leaseholdv1"
)

func TestTheContextGivenToLockBoundsOnlyTheWait(t *testing.T) {
	ctx, client := parallel(t)
	type name struct{}
	waiting, cancel := context.WithCancel(context.WithValue(ctx, name{}, "kept"))
	lease := kit.Must(client.Lock(waiting, "k", leasehold.TTL(6*time.Second)))
	cancel()
	first := lease.Deadline()
	kit.Eventually(t, "a renewal", func() bool { return lease.Deadline().After(first) })
	kit.OK(t, lease.Context().Err())
	kit.Equal(t, lease.Context().Value(name{}), "kept")
	kit.Equal(t, leasehold.FromContext(lease.Context()), lease)
	kit.Equal(t, kit.Must(client.Check(ctx, "k", lease.Token())), true)
}

func TestALeaderIsShownWithItsMetadata(t *testing.T) {
	ctx, client := parallel(t)
	kit.Must(client.Lock(ctx, "k", leasehold.Metadata(map[string]string{"at": "home"})))
	kit.Equal(t, kit.Must(client.Leader(ctx, "k")).GetMetadata()["at"], "home")
}

func TestWaitingForOnesOwnLeaseIsAnError(t *testing.T) {
	ctx, client := parallel(t)
	outer := kit.Must(client.Lock(ctx, "outer"))
	inner := kit.Must(client.Lock(outer.Context(), "inner", leasehold.Shared()))
	kit.Is(t, errOf(client.Lock(inner.Context(), "outer")), leasehold.ErrReentrant)
	kit.Is(t, errOf(client.LockAll(inner.Context(), []string{"other", "inner"})), leasehold.ErrReentrant)
	kit.OK(t, errOf(client.Lock(inner.Context(), "inner", leasehold.Shared())))
	kit.OK(t, outer.Release(ctx))
	kit.OK(t, errOf(client.Lock(inner.Context(), "outer")))
}

func TestANestedReaderWaitsForAKeyThatOthersHold(t *testing.T) {
	ctx, client := parallel(t)
	reader, other := kit.Must(client.Lock(ctx, "a", leasehold.Shared())), kit.Must(client.Lock(ctx, "b"))
	both := kit.Go(func() error { return errOf(client.LockAll(reader.Context(), []string{"a", "b"}, leasehold.Shared())) })
	awaitWaiters(t, client, "b", 1)
	kit.OK(t, other.Release(ctx))
	kit.OK(t, kit.Receive(t, both))
}

func TestSeveralKeysAreTakenTogetherAndEndWithTheFirstLoss(t *testing.T) {
	ctx, client := parallel(t)
	group := kit.Must(client.LockAll(ctx, []string{"a", "b"}, leasehold.TTL(6*time.Second)))
	kit.Equal(t, kit.Must(client.Check(ctx, "b", group.Token("b"))), true)
	kit.Is(t, errOf(client.LockAll(ctx, []string{"c", "b"}, leasehold.MaxWait(0))), leasehold.ErrHeld)
	kit.Equal(t, isFree(client, "c"), true)

	kit.Is(t, group.Run(ctx, func(ctx context.Context, group *leasehold.Group) error {
		revoke(client, group.Leases()[1])
		kit.Equal(t, lossOf(t, ctx), leasehold.LossEnded)
		return nil
	}), leasehold.ErrLost)
	kit.Equal(t, lossOf(t, group.Context()), leasehold.LossEnded)
	kit.Equal(t, lastEvent(client, "a").GetOutcome(), pb.Outcome_OUTCOME_FAILED)
}

func TestAClaimPassesOverWhatIsHeldOrDone(t *testing.T) {
	ctx, client := parallel(t)
	keys, once := []string{"a", "b", "c", "d"}, leasehold.Once("sent")
	first := kit.Must(client.Claim(ctx, keys, 3, once))
	kit.OK(t, first[0].Finish(ctx, nil))
	kit.OK(t, first[1].Finish(ctx, errors.New("bounced")))
	second := kit.Must(client.Claim(ctx, keys, 9, once))
	kit.Equal(t, fmt.Sprint(len(second), second[0].Key(), second[1].Key()), "2bd")
	kit.Equal(t, len(kit.Must(client.Claim(ctx, keys, 9, once))), 0)
	kit.Equal(t, len(kit.Must(client.Claim(ctx, []string{"e"}, 0))), 0)
}

func TestBadRequestsAreRefusedByName(t *testing.T) {
	ctx, client := parallel(t)
	for cause, err := range map[string]error{
		"Once":  errOf(client.LockAll(ctx, []string{"k"}, leasehold.Once("v1"))),
		"keys":  errOf(client.LockAll(ctx, nil)),
		"count": errOf(client.Claim(ctx, []string{"k"}, -1)),
	} {
		if !errors.Is(err, leasehold.ErrInvalid) || !strings.Contains(err.Error(), cause) {
			t.Errorf("%s: %v", cause, err)
		}
	}
	kit.Must(pb.NewAdminServiceClient(client.Conn()).Disable(ctx, &pb.DisableRequest{Key: "k"}))
	kit.Is(t, errOf(client.Lock(ctx, "k")), leasehold.ErrDisabled)
}

func TestOnWaitIsToldOfAPauseInGrants(t *testing.T) {
	t.Parallel()
	// A pause stops every namespace, so this needs a server of its own.
	ctx, client := t.Context(), leaseholdtest.Client(t)
	admin := pb.NewAdminServiceClient(client.Conn())
	kit.Must(admin.StartRecovery(ctx, &pb.StartRecoveryRequest{Pause: durationpb.New(time.Hour)}))
	told := make(chan *leasehold.HeldError, 1)
	locked := kit.Go(func() error {
		return errOf(client.Lock(ctx, "k", leasehold.OnWait(func(held *leasehold.HeldError) { told <- held })))
	})
	kit.Equal(t, kit.Receive(t, told).Owner, "")
	awaitWaiters(t, client, "k", 1)
	kit.Must(admin.EndRecovery(ctx, &pb.EndRecoveryRequest{}))
	kit.OK(t, kit.Receive(t, locked))
}

func TestWorkThatReturnsANilPointerAsItsErrorIsReleasedAsFailed(t *testing.T) {
	ctx, client := parallel(t)
	var broken *os.PathError
	kit.Is(t, client.Do(ctx, "k", func(context.Context, *leasehold.Lease) error { return broken }), broken)
	kit.Equal(t, lastEvent(client, "k").GetOutcome(), pb.Outcome_OUTCOME_FAILED)
}
