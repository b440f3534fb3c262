package leasehold_test

import (
	"context"
	"errors"
	"strings"
	"sync"
	"testing"
	"time"

	"leasehold.invalid/leasehold"
	"leasehold.invalid/leasehold/internal/tasks"
	kit "leasehold.invalid/leasehold/internal/testkit"
)

// stage is a locker under test.
type stage struct {
	leasehold.Locker
	lose  func(*leasehold.Lease)
	close func() error
}

// onEachLocker runs a test on the service and in the process, so that the two cannot drift apart.
func onEachLocker(t *testing.T, test func(*testing.T, context.Context, stage)) {
	t.Parallel()
	t.Run("service", func(t *testing.T) {
		ctx, client := parallel(t)
		test(t, ctx, stage{client, func(lease *leasehold.Lease) {
			kit.Must(client.Revoke(ctx, lease.Key(), lease.Token(), "", leasehold.Immediately()))
		}, client.Close})
	})
	t.Run("in process", func(t *testing.T) {
		t.Parallel()
		ctx, cancel := context.WithTimeout(t.Context(), 2*kit.Patience)
		defer cancel()
		locker := leasehold.NewInProcess()
		defer locker.Close()
		test(t, ctx, stage{locker, func(lease *leasehold.Lease) { kit.Equal(t, locker.Lose(lease.Key()), true) }, locker.Close})
	})
}

// awaitWaiters needs the key to be held.
func (s stage) awaitWaiters(t *testing.T, key string, count int) {
	t.Helper()
	kit.Eventually(t, "the line", func() bool {
		held, ok := kit.As[*leasehold.HeldError](errOf(s.TryLock(t.Context(), key)))
		return ok && held.Waiters == count
	})
}

func TestABusyKeyNamesItsHolder(t *testing.T) {
	onEachLocker(t, func(t *testing.T, ctx context.Context, locker stage) {
		lease := kit.Must(locker.Lock(ctx, "k", leasehold.Owner("ada")))
		for _, err := range []error{
			errOf(locker.TryLock(ctx, "k")),
			errOf(locker.Lock(ctx, "k", leasehold.MaxWait(300*time.Millisecond))),
		} {
			kit.Is(t, err, leasehold.ErrHeld)
			held, _ := kit.As[*leasehold.HeldError](err)
			if held.Key != "k" || held.Owner != "ada" || held.Token != lease.Token() || !held.Until.After(held.Since) {
				t.Fatalf("%#v", held)
			}
		}
	})
}

func TestAWaitEndsWithItsContextAndLeavesTheLine(t *testing.T) {
	onEachLocker(t, func(t *testing.T, ctx context.Context, locker stage) {
		lease := kit.Must(locker.Lock(ctx, "k"))
		brief, cancel := context.WithTimeout(ctx, 500*time.Millisecond)
		defer cancel()
		kit.Equal(t, errOf(locker.Lock(brief, "k")), context.DeadlineExceeded)

		waiting, stop := context.WithCancelCause(ctx)
		told := make(chan *leasehold.HeldError, 1)
		waited := kit.Go(func() error {
			return errOf(locker.Lock(waiting, "k", leasehold.OnWait(func(held *leasehold.HeldError) { told <- held })))
		})
		kit.Equal(t, kit.Receive(t, told).Token, lease.Token())
		locker.awaitWaiters(t, "k", 1)
		why := errors.New("shutting down")
		stop(why)
		err := kit.Receive(t, waited)
		kit.Is(t, err, context.Canceled)
		kit.Is(t, err, why)
		locker.awaitWaiters(t, "k", 0)
	})
}

func TestContendersTakeTurnsWithRisingTokens(t *testing.T) {
	onEachLocker(t, func(t *testing.T, ctx context.Context, locker stage) {
		var contenders tasks.Group
		var mu sync.Mutex
		var last int64
		// More than one connection carries.
		for range 120 {
			contenders.Go(func() {
				if err := locker.Do(ctx, "k", func(_ context.Context, lease *leasehold.Lease) error {
					if !mu.TryLock() {
						return errors.New("two hold the key")
					}
					defer mu.Unlock()
					if lease.Token() <= last {
						return errors.New("the token did not rise")
					}
					last = lease.Token()
					return nil
				}); err != nil {
					t.Error(err)
				}
			})
		}
		contenders.Wait()
	})
}

func TestANestedReaderDoesNotWaitBehindAWriterThatWaitsForIt(t *testing.T) {
	onEachLocker(t, func(t *testing.T, ctx context.Context, locker stage) {
		reader := kit.Must(locker.Lock(ctx, "k", leasehold.Shared()))
		writer := kit.Go(func() error { return locker.Do(ctx, "k", succeed) })
		locker.awaitWaiters(t, "k", 1)
		kit.Is(t, errOf(locker.Lock(reader.Context(), "k", leasehold.Shared(), leasehold.MaxWait(kit.Patience))), leasehold.ErrReentrant)
		kit.OK(t, reader.Release(ctx))
		kit.OK(t, kit.Receive(t, writer))
	})
}

func TestWaitingForASemaphoreThatOnesOwnLeasesFillIsAnError(t *testing.T) {
	onEachLocker(t, func(t *testing.T, ctx context.Context, locker stage) {
		first := kit.Must(locker.Lock(ctx, "pool", leasehold.Semaphore(2)))
		kit.Is(t, errOf(locker.Lock(first.Context(), "pool", leasehold.Semaphore(1), leasehold.MaxWait(kit.Patience))), leasehold.ErrReentrant)
		second := kit.Must(locker.Lock(first.Context(), "pool", leasehold.Shared()))
		kit.Is(t, errOf(locker.Lock(second.Context(), "pool", leasehold.Shared(), leasehold.MaxWait(kit.Patience))), leasehold.ErrReentrant)
		kit.OK(t, first.Release(ctx))
		kit.OK(t, errOf(locker.Lock(second.Context(), "pool", leasehold.Semaphore(2))))
	})
}

func TestWaitersAreServedInOrderAndNoReaderJumpsTheLine(t *testing.T) {
	onEachLocker(t, func(t *testing.T, ctx context.Context, locker stage) {
		reader := kit.Must(locker.Lock(ctx, "k", leasehold.Shared()))
		granted := make(chan *leasehold.Lease, 3)
		for place, option := range []leasehold.Option{{}, leasehold.Shared(), leasehold.Shared()} {
			go func() {
				lease, _ := locker.Lock(ctx, "k", option)
				granted <- lease
			}()
			locker.awaitWaiters(t, "k", place+1)
		}
		kit.Is(t, errOf(locker.TryLock(ctx, "k", leasehold.Shared())), leasehold.ErrHeld)
		kit.OK(t, reader.Release(ctx))
		writer := kit.Receive(t, granted)
		locker.awaitWaiters(t, "k", 2)
		kit.OK(t, writer.Release(ctx))
		kit.OK(t, errors.Join(kit.Receive(t, granted).Err(), kit.Receive(t, granted).Err()))
	})
}

func TestASemaphoresSmallestLimitCounts(t *testing.T) {
	onEachLocker(t, func(t *testing.T, ctx context.Context, locker stage) {
		strict := kit.Must(locker.Lock(ctx, "k", leasehold.Semaphore(2)))
		kit.Must(locker.TryLock(ctx, "k", leasehold.Semaphore(3)))
		kit.Is(t, errOf(locker.TryLock(ctx, "k", leasehold.Semaphore(3))), leasehold.ErrHeld)
		kit.OK(t, strict.Release(ctx))
		kit.Must(locker.TryLock(ctx, "k", leasehold.Shared()))
		kit.Must(locker.TryLock(ctx, "k", leasehold.Shared()))
	})
}

func TestALostLeaseStopsItsWorkFreesItsKeyAndMarksNothingDone(t *testing.T) {
	onEachLocker(t, func(t *testing.T, ctx context.Context, locker stage) {
		once := leasehold.Once("v1")
		kit.Is(t, locker.Do(ctx, "k", func(working context.Context, lease *leasehold.Lease) error {
			locker.lose(lease)
			kit.Equal(t, lossOf(t, working), leasehold.LossEnded)
			next := kit.Must(locker.TryLock(ctx, "k"))
			kit.Equal(t, next.Token() > lease.Token(), true)
			return next.Release(ctx)
		}, once, leasehold.TTL(9*time.Second)), leasehold.ErrLost)
		kit.OK(t, locker.Do(ctx, "k", succeed, once))
	})
}

func TestAMarkIsDoneByASuccessAndForAsLongAsItIsRemembered(t *testing.T) {
	onEachLocker(t, func(t *testing.T, ctx context.Context, locker stage) {
		once := leasehold.Once("v1")
		kit.OK(t, kit.Must(locker.Lock(ctx, "k", once)).Finish(ctx, errors.New("no paper")))
		lease := kit.Must(locker.Lock(ctx, "k", once))
		waited := kit.Go(func() error { return locker.Do(ctx, "k", succeed, once) })
		locker.awaitWaiters(t, "k", 1)
		kit.OK(t, lease.Finish(ctx, nil))
		kit.Is(t, kit.Receive(t, waited), leasehold.ErrAlreadyDone)

		brief := leasehold.Once("v2")
		kit.OK(t, locker.Do(ctx, "k", succeed, brief, leasehold.Remember(100*time.Millisecond)))
		kit.Eventually(t, "the mark to lapse", func() bool { return locker.Do(ctx, "k", succeed, brief) == nil })
		kit.Is(t, locker.Do(ctx, "k", succeed, once), leasehold.ErrAlreadyDone)
	})
}

func TestALeaseIsRenewedUntilItsMaxHoldAndEndsBeforeTheKeyPassesOn(t *testing.T) {
	onEachLocker(t, func(t *testing.T, ctx context.Context, locker stage) {
		began := time.Now()
		lease := kit.Must(locker.Lock(ctx, "k", leasehold.TTL(6*time.Second), leasehold.MaxHold(7*time.Second)))
		kit.Equal(t, kit.Must(locker.Lock(ctx, "k")).TTL(), 15*time.Second)
		kit.Is(t, lease.Err(), leasehold.ErrLost)
		kit.Equal(t, lossOf(t, lease.Context()), leasehold.LossMaxHold)
		kit.Equal(t, time.Since(began) >= 7*time.Second, true)
	})
}

func TestAKeyStaysTakenForItsMinHoldAndUntilAnAbandonedLeaseExpires(t *testing.T) {
	onEachLocker(t, func(t *testing.T, ctx context.Context, locker stage) {
		began := time.Now()
		kit.OK(t, locker.Do(ctx, "k", succeed, leasehold.MinHold(time.Second)))
		lease := kit.Must(locker.Lock(ctx, "k", leasehold.TTL(3*time.Second)))
		kit.Equal(t, time.Since(began) >= time.Second, true)
		lease.Abandon()
		kit.Must(locker.Lock(ctx, "k"))
		kit.Equal(t, time.Since(began) >= 4*time.Second, true)
	})
}

func TestCloseEndsLeasesAndWaits(t *testing.T) {
	onEachLocker(t, func(t *testing.T, ctx context.Context, locker stage) {
		lease := kit.Must(locker.Lock(ctx, "k"))
		waited := kit.Go(func() error { return errOf(locker.Lock(ctx, "k")) })
		locker.awaitWaiters(t, "k", 1)
		kit.OK(t, locker.close())
		kit.Equal(t, lease.Err(), leasehold.ErrClosed)
		kit.Equal(t, kit.Receive(t, waited), leasehold.ErrClosed)
		kit.Equal(t, errOf(locker.TryLock(ctx, "other")), leasehold.ErrClosed)
	})
}

func TestTermsAreTakenUpToTheirLimitsAndRefusedByNameBeyond(t *testing.T) {
	onEachLocker(t, func(t *testing.T, ctx context.Context, locker stage) {
		text := func(length int) string { return strings.Repeat("x", length) }
		metadata := func(length int) leasehold.Option { return leasehold.Metadata(map[string]string{"a": text(length - 1)}) }
		const day, decade = 24 * time.Hour, 3650 * 24 * time.Hour
		kit.Must(locker.Lock(ctx, text(512), leasehold.Owner(text(256)), leasehold.Once(text(256)), metadata(1024), leasehold.Semaphore(1000),
			leasehold.TTL(day), leasehold.MinHold(day), leasehold.MaxHold(decade), leasehold.Remember(decade)))

		refused := func(cause, key string, options ...leasehold.Option) {
			t.Helper()
			if err := errOf(locker.Lock(ctx, key, options...)); !errors.Is(err, leasehold.ErrInvalid) || !strings.Contains(err.Error(), cause) {
				t.Errorf("%s: %v", cause, err)
			}
		}
		for _, key := range []string{"", text(513), " k", "a\nb"} {
			refused("key", key)
		}
		refused("UTF-8", "\xff")
		refused("min_hold", "k", leasehold.MinHold(time.Hour), leasehold.MaxHold(time.Minute))
		refused("remember", "k", leasehold.Once("v1"), leasehold.Remember(0))
		for cause, options := range map[string][]leasehold.Option{
			"ttl":       {leasehold.TTL(-time.Second), leasehold.TTL(99 * time.Millisecond), leasehold.TTL(day + time.Second)},
			"max_hold":  {leasehold.MaxHold(99 * time.Millisecond), leasehold.MaxHold(decade + time.Second)},
			"min_hold":  {leasehold.MinHold(-time.Second), leasehold.MinHold(day + time.Second)},
			"owner":     {leasehold.Owner(text(257)), leasehold.Owner("\x00")},
			"once":      {leasehold.Once(text(257)), leasehold.Remember(time.Hour)},
			"metadata":  {metadata(1025)},
			"limit":     {leasehold.Semaphore(1001)},
			"semaphore": {leasehold.Semaphore(0)},
			"mark":      {leasehold.Once("")},
			"Cron":      {leasehold.Cron("* * * * *")},
		} {
			for _, option := range options {
				refused(cause, "k", option)
			}
		}
	})
}
