package leasehold_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"time"

	"leasehold.invalid/leasehold"
	pb "leasehold.invalid/leasehold/leaseholdv1"
)

// example runs an example with a client on the tests' server.
func example(run func(context.Context, *leasehold.Client) error) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	client, err := leasehold.Connect(ctx, endpoints, leasehold.WithOwner("ada"))
	if err == nil {
		err = errors.Join(run(ctx, client), client.Close())
	}
	if err != nil {
		fmt.Println("ended:", err)
	}
}

func buildReport(ctx context.Context, token int64) error {
	fmt.Println("building with a token:", token > 0)
	return ctx.Err()
}

func nightly(ctx context.Context, endpoints string) error {
	client, err := leasehold.Connect(ctx, endpoints) // such as "locks-a:7420,locks-b:7420"
	if err != nil {
		return err
	}
	defer client.Close()

	lease, err := client.Lock(ctx, "reports/nightly", leasehold.TTL(30*time.Second))
	if err != nil {
		return err
	}
	defer lease.Release(ctx)
	return buildReport(lease.Context(), lease.Token()) // the context ends before the key can pass on
}

func Example() {
	if err := nightly(context.Background(), endpoints); err != nil {
		log.Fatal(err)
	}
	// Output: building with a token: true
}

func ExampleClient_TryLock() {
	example(func(ctx context.Context, client *leasehold.Client) error {
		if _, err := client.Lock(ctx, "reports/weekly"); err != nil {
			return err
		}

		lease, err := client.TryLock(ctx, "reports/weekly")
		var held *leasehold.HeldError
		if errors.As(err, &held) {
			fmt.Println(held.Owner, "has it")
			return nil
		}
		if err != nil {
			return err
		}
		return lease.Release(ctx)
	})
	// Output: ada has it
}

func ExampleClient_Do() {
	migrate := func(context.Context, int64) error {
		fmt.Println("migrating")
		return nil
	}
	replica := func(ctx context.Context, client *leasehold.Client) error {
		err := client.Do(ctx, "migrate", func(ctx context.Context, lease *leasehold.Lease) error {
			return migrate(ctx, lease.Token())
		}, leasehold.Once("v1.4.2"))
		if errors.Is(err, leasehold.ErrAlreadyDone) {
			return nil
		}
		return err
	}
	for range 3 {
		example(replica)
	}
	// Output: migrating
}

func ExampleMinHold() {
	backUp := func(context.Context, *leasehold.Lease) error {
		fmt.Println("backing up")
		return nil
	}
	host := func(ctx context.Context, client *leasehold.Client) error {
		lease, err := client.TryLock(ctx, "backup", leasehold.MinHold(time.Minute), leasehold.MaxHold(50*time.Minute))
		if errors.Is(err, leasehold.ErrHeld) {
			return nil // another host has this run
		} else if err != nil {
			return err
		}
		return lease.Run(ctx, backUp)
	}
	for range 3 {
		example(host)
	}
	// Output: backing up
}

func ExampleShared() {
	work := func(_ context.Context, lease *leasehold.Lease) error {
		fmt.Println("holding", lease.Key())
		return nil
	}
	readPrices, writePrices, export := work, work, work
	example(func(ctx context.Context, client *leasehold.Client) error {
		return errors.Join(
			client.Do(ctx, "prices", readPrices, leasehold.Shared()),
			client.Do(ctx, "prices", writePrices),
			client.Do(ctx, "exports", export, leasehold.Semaphore(3)),
		)
	})
	// Output:
	// holding prices
	// holding prices
	// holding exports
}

func ExampleSemaphore() {
	example(func(ctx context.Context, client *leasehold.Client) error {
		for range 3 {
			_, err := client.TryLock(ctx, "partner-api", leasehold.Semaphore(2))
			fmt.Println("full:", errors.Is(err, leasehold.ErrHeld))
		}
		return nil
	})
	// Output:
	// full: false
	// full: false
	// full: true
}

func ExampleClient_LockAll() {
	transfer := func(_ context.Context, from, to int64) error {
		fmt.Println("transferring with tokens:", from > 0, to > 0)
		return nil
	}
	example(func(ctx context.Context, client *leasehold.Client) error {
		accounts, err := client.LockAll(ctx, []string{"account/4", "account/7"})
		if err != nil {
			return err
		}
		defer accounts.Release(ctx)
		return transfer(accounts.Context(), accounts.Token("account/4"), accounts.Token("account/7"))
	})
	// Output: transferring with tokens: true true
}

func ExampleClient_Claim() {
	invoices := []string{"invoice/1", "invoice/2"}
	send := func(_ context.Context, lease *leasehold.Lease) error {
		fmt.Println("sending", lease.Key())
		return nil
	}
	worker := func(ctx context.Context, client *leasehold.Client) error {
		leases, err := client.Claim(ctx, invoices, 10, leasehold.Once("sent"))
		for _, lease := range leases {
			err = errors.Join(err, lease.Run(ctx, send))
		}
		return err
	}
	example(worker)
	example(worker)
	// Output:
	// sending invoice/1
	// sending invoice/2
}

func ExampleClient_Lead() {
	schedule := func(_ context.Context, token int64) error {
		fmt.Println("leading with a token:", token > 0)
		return nil
	}
	example(func(ctx context.Context, client *leasehold.Client) error {
		return client.Lead(ctx, "scheduler", func(term context.Context, lease *leasehold.Lease) error {
			return schedule(term, lease.Token())
		}, leasehold.Metadata(map[string]string{"address": "10.0.0.7:80"}))
	})
	// Output: leading with a token: true
}

func ExampleClient_Observe() {
	example(func(ctx context.Context, client *leasehold.Client) error {
		if _, err := client.Lock(ctx, "scheduler", leasehold.Metadata(map[string]string{"address": "10.0.0.7:80"})); err != nil {
			return err
		}
		ctx, stop := context.WithCancel(ctx)
		defer stop()
		route := func(address string) {
			fmt.Println("routing to", address)
			stop()
		}

		for leader, err := range client.Observe(ctx, "scheduler") {
			if err != nil {
				return err
			}
			route(leader.GetMetadata()["address"]) // empty while nobody leads
		}
		return nil
	})
	// Output:
	// routing to 10.0.0.7:80
	// ended: context canceled
}

func servedAndPressed(serve, press func(context.Context, *leasehold.Client) error) func(context.Context, *leasehold.Client) error {
	return func(ctx context.Context, client *leasehold.Client) error {
		go serve(ctx, client)
		// The runner may not have been heard from yet.
		err := press(ctx, client)
		for errors.Is(err, leasehold.ErrNoSuchJob) || errors.Is(err, leasehold.ErrNoRunner) {
			time.Sleep(10 * time.Millisecond)
			err = press(ctx, client)
		}
		return err
	}
}

func ExampleClient_ServeJob() {
	serve := func(ctx context.Context, client *leasehold.Client) error {
		return client.ServeJob(ctx, "report", func(ctx context.Context, lease *leasehold.Lease, _ *pb.Run) error {
			return buildReport(ctx, lease.Token())
		}, leasehold.Cron("0 3 1 1 *"), leasehold.TimeZone("Europe/Paris"))
	}
	press := func(ctx context.Context, client *leasehold.Client) error {
		triggered, err := client.Trigger(ctx, "report")
		if err != nil {
			return err
		}
		run, err := triggered.Finished(ctx)
		fmt.Println(run.GetState())
		return err
	}
	example(servedAndPressed(serve, press))
	// Output:
	// building with a token: true
	// RUN_STATE_SUCCEEDED
}

func ExampleClient_TriggerWith() {
	rebuild := func(_ context.Context, customer string, log io.Writer) error {
		_, err := fmt.Fprintln(log, "rebuilding customer", customer)
		return err
	}
	show := func(_ *pb.Progress, output []byte) { fmt.Print(string(output)) }
	serve := func(ctx context.Context, client *leasehold.Client) error {
		return client.ServeJob(ctx, "rebuild", func(ctx context.Context, lease *leasehold.Lease, run *pb.Run) error {
			lease.Progress(0.1, "starting")
			return rebuild(ctx, run.Args["customer"], lease.Output())
		}, leasehold.Param("customer"), leasehold.KeepOutput())
	}
	press := func(ctx context.Context, client *leasehold.Client) error {
		triggered, err := client.TriggerWith(ctx, "rebuild", leasehold.TriggerOptions{
			Args: map[string]string{"customer": "42"}, OnBehalfOf: "alice",
		})
		if err != nil {
			return err
		}
		for update, err := range triggered.Follow(ctx) {
			if err != nil {
				return err
			}
			show(update.Run.Progress, update.Output)
		}
		return nil
	}
	example(servedAndPressed(serve, press))
	// Output: rebuilding customer 42
}

func ExampleInProcess() {
	ctx := context.Background()
	locker := leasehold.NewInProcess()
	defer locker.Close()

	err := locker.Do(ctx, "books", func(ctx context.Context, _ *leasehold.Lease) error {
		locker.Lose("books")
		return ctx.Err()
	})
	fmt.Println(errors.Is(err, leasehold.ErrLost)) // true
	// Output: true
}

func ExampleClient_WatchPrefix() {
	example(func(ctx context.Context, client *leasehold.Client) error {
		ctx, stop := context.WithCancel(ctx)
		defer stop()
		reset := func(locks []*pb.Lock) {
			fmt.Println(len(locks), "keys are in use")
			client.Lock(ctx, "shard/1")
		}
		apply := func(event *pb.Event) {
			fmt.Println(event.GetKey(), event.GetKind())
			stop()
		}

		for update, err := range client.WatchPrefix(ctx, "shard/") {
			switch {
			case err != nil:
				return err
			case update.Event == nil:
				reset(update.Snapshot)
			default:
				apply(update.Event)
			}
		}
		return nil
	})
	// Output:
	// 0 keys are in use
	// shard/1 EVENT_KIND_ACQUIRED
	// ended: context canceled
}
