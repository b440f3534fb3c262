package examples

import (
	"context"
	"testing"
	"time"

	"go.uber.org/goleak"

	"leasehold.invalid/leasehold"
	kit "leasehold.invalid/leasehold/internal/testkit"
	"leasehold.invalid/leasehold/leaseholdtest"
)

func errOf[T any](_ T, err error) error { return err }

func TestCloseReleasesWhatIsHeldAndLeavesNoGoroutine(t *testing.T) {
	ctx, server := t.Context(), leaseholdtest.Start(t)
	rival := server.Client(t)
	kit.Must(rival.Lock(ctx, "busy", leasehold.TTL(time.Hour), leasehold.MaxWait(0)))
	before := goleak.IgnoreCurrent()

	client := server.Client(t, leasehold.WithNamespace(rival.Namespace()))
	lease := kit.Must(client.Lock(ctx, "k", leasehold.TTL(time.Hour)))
	watching := make(chan struct{}, 1)
	calls := []<-chan error{
		kit.Go(func() error { return errOf(client.Lock(ctx, "busy")) }),
		kit.Go(func() error { return client.Lead(ctx, "busy", nil) }),
		kit.Go(func() error { return client.ServeJob(ctx, "job", nil) }),
		kit.Go(func() (err error) {
			for _, err = range client.Watch(ctx, "quiet") {
				watching <- struct{}{}
			}
			return err
		}),
	}
	kit.Receive(t, watching)
	kit.Eventually(t, "the line", func() bool { return kit.Must(client.Get(ctx, "busy")).GetWaiterCount() == 2 })
	kit.Eventually(t, "the runner", func() bool { return errOf(client.Job(ctx, "job")) == nil })

	kit.OK(t, client.Close())
	kit.Equal(t, context.Cause(lease.Context()), leasehold.ErrClosed)
	for _, call := range calls {
		kit.Equal(t, kit.Receive(t, call), leasehold.ErrClosed)
	}
	kit.Equal(t, errOf(client.Lock(ctx, "k")), leasehold.ErrClosed)
	kit.Is(t, errOf(client.Get(ctx, "k")), leasehold.ErrClosed)
	kit.Equal(t, lease.Release(ctx), leasehold.ErrClosed)
	kit.Eventually(t, "the goroutines to end", func() bool { return goleak.Find(before) == nil })
	kit.Equal(t, len(kit.Must(rival.Get(ctx, "k")).GetHolders()), 0)
	kit.Equal(t, kit.Must(rival.Get(ctx, "busy")).GetWaiterCount(), 0)
	kit.Is(t, errOf(rival.Trigger(ctx, "job")), leasehold.ErrNoRunner)
}
