package leasehold_test

import (
	"net/http"
	"net/http/httptest"
	"testing"

	"leasehold.invalid/leasehold"
	kit "leasehold.invalid/leasehold/internal/testkit"
	pb "leasehold.invalid/leasehold/leaseholdv1"
)

func full(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Type", "application/grpc")
	w.Header().Set(http.TrailerPrefix+"Grpc-Status", "8")
}

// loseAnswer lets a call take effect, and drops its answer.
func loseAnswer(w http.ResponseWriter, r *http.Request) {
	forwarder().ServeHTTP(httptest.NewRecorder(), r)
	page(502)(w, r)
}

func TestAnOperatorRevokesDisablesEnablesAndForgets(t *testing.T) {
	ctx, client := parallel(t)
	lease := kit.Must(client.Lock(ctx, "k"))
	kit.Equal(t, kit.Must(client.Revoke(ctx, "k", lease.Token(), "stuck")).GetState(), pb.LeaseState_LEASE_STATE_REVOKED)
	kit.Equal(t, lastEvent(client, "k").GetMessage(), "stuck")
	kit.Is(t, errOf(client.TryLock(ctx, "k")), leasehold.ErrHeld)
	kit.Must(client.Revoke(ctx, "k", lease.Token(), "dead", leasehold.Immediately()))
	kit.Is(t, errOf(client.Revoke(ctx, "k", lease.Token(), "")), leasehold.ErrLost)

	once := leasehold.Once("v1")
	kit.Must(client.Disable(ctx, "k", "repairs"))
	kit.Is(t, client.Do(ctx, "k", succeed, once), leasehold.ErrDisabled)
	kit.Must(client.Enable(ctx, "k", ""))
	kit.OK(t, client.Do(ctx, "k", succeed, once, leasehold.MaxWait(0)))

	kit.Equal(t, kit.Must(client.Forget(ctx, "k", "v1")), true)
	kit.Equal(t, kit.Must(client.Forget(ctx, "k", "v1")), false)
	kit.OK(t, client.Do(ctx, "k", succeed, once))
}

func TestAnOperatorsCallWhoseAnswerIsLostIsNotReportedAsRefused(t *testing.T) {
	ctx, client := parallel(t)
	lossy := func() *leasehold.Client { return beside(t, client, proxy(t, loseAnswer)+","+endpoints) }
	lease := kit.Must(client.Lock(ctx, "k"))
	kit.Must(lossy().Revoke(ctx, "k", lease.Token(), ""))
	kit.Is(t, errOf(lossy().Revoke(ctx, "k", lease.Token(), "", leasehold.Immediately())), leasehold.ErrUnavailable)
	kit.OK(t, client.Do(ctx, "k", succeed, leasehold.Once("v1"), leasehold.MaxWait(0)))
	kit.Is(t, errOf(lossy().Forget(ctx, "k", "v1")), leasehold.ErrUnavailable)
	kit.Is(t, errOf(beside(t, client, proxy(t, loseAnswer)+","+proxy(t, full)).Disable(ctx, "k", "")), leasehold.ErrUnavailable)
}

func TestAForgetThatAFullServerRefusesGoesToTheNext(t *testing.T) {
	ctx, client := parallel(t)
	kit.OK(t, client.Do(ctx, "k", succeed, leasehold.Once("v1")))
	kit.Is(t, errOf(beside(t, client, proxy(t, full)+","+proxy(t, full)).Forget(ctx, "k", "v1")), leasehold.ErrLimitReached)
	kit.Equal(t, kit.Must(beside(t, client, proxy(t, full)+","+endpoints).Forget(ctx, "k", "v1")), true)
}
