// Command conformance is the Go client's driver for the conformance suite. docs/writing-a-client.md
// describes its protocol.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"log"
	"os"
	"strings"
	"sync"
	"time"

	"leasehold.invalid/leasehold"
)

type command struct {
	Op, Key, Prefix, Owner, Once, Outcome string
	ID                                    int64
	TTL, Wait                             *float64
	MinHold                               *float64 `json:"min_hold"`
	MaxHold                               *float64 `json:"max_hold"`
	Kind, Job, Cron                       string
	Keys                                  []string
	Limit, Count, Retries                 int
	Work                                  work
	Params                                map[string]*string
	KeepOutput                            bool `json:"keep_output"`
	Args                                  map[string]string
	OnBehalfOf                            string `json:"on_behalf_of"`
}

func (c command) options() []leasehold.Option {
	options := []leasehold.Option{leasehold.Owner(c.Owner)}
	duration := func(option func(time.Duration) leasehold.Option, seconds *float64) {
		if seconds != nil {
			options = append(options, option(time.Duration(*seconds*float64(time.Second))))
		}
	}
	duration(leasehold.TTL, c.TTL)
	duration(leasehold.MaxWait, c.Wait)
	duration(leasehold.MinHold, c.MinHold)
	duration(leasehold.MaxHold, c.MaxHold)
	if c.Once != "" {
		options = append(options, leasehold.Once(c.Once))
	}
	return options
}

type fields = map[string]any

type driver struct {
	client *leasehold.Client

	mu      sync.Mutex
	leases  map[int64]*leasehold.Lease
	cancels map[int64]context.CancelFunc
}

func main() {
	client, err := leasehold.NewClient("")
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()
	d := &driver{client: client, leases: map[int64]*leasehold.Lease{}, cancels: map[int64]context.CancelFunc{}}
	d.write(fields{"event": "ready"})
	for input := json.NewDecoder(os.Stdin); ; {
		var next command
		if err := input.Decode(&next); err == io.EOF {
			return
		} else if err != nil {
			log.Fatal(err)
		}
		d.obey(next)
	}
}

func (d *driver) obey(c command) {
	d.mu.Lock()
	lease := d.leases[c.ID]
	d.mu.Unlock()
	switch c.Op {
	case "acquire":
		go d.acquire(d.cancellable(c), c)
	case "work":
		go d.work(d.cancellable(c), c)
	case "serve":
		go d.serve(d.cancellable(c), c)
	case "trigger":
		go d.trigger(d.cancellable(c), c)
	case "cancel":
		d.cancels[c.ID]()
	case "check":
		d.write(fields{"event": "checked", "id": c.ID, "held": lease.Err() == nil, "remaining": time.Until(lease.Deadline()).Seconds()})
	case "release":
		go d.release(c, lease)
	case "watch":
		go d.watch(c)
	default:
		log.Fatalf("unknown op %q", c.Op)
	}
}

func (d *driver) cancellable(c command) context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	d.cancels[c.ID] = cancel
	return ctx
}

func (d *driver) acquire(ctx context.Context, c command) {
	lease, err := d.client.Lock(ctx, c.Key, c.options()...)
	if err != nil {
		d.fail(c, err)
		return
	}
	d.mu.Lock()
	d.leases[c.ID] = lease
	d.mu.Unlock()
	d.write(fields{"event": "granted", "id": c.ID, "token": lease.Token()})
	<-lease.Context().Done()
	if errors.Is(context.Cause(lease.Context()), leasehold.ErrLost) {
		d.write(fields{"event": "lost", "id": c.ID})
	}
}

func (d *driver) release(c command, lease *leasehold.Lease) {
	var err error
	switch ctx := context.Background(); c.Outcome {
	case "succeeded":
		err = lease.Finish(ctx, nil)
	case "failed":
		err = lease.Finish(ctx, errors.New("the work failed"))
	default:
		err = lease.Release(ctx)
	}
	if err != nil {
		d.fail(c, err)
		return
	}
	d.write(fields{"event": "released", "id": c.ID})
}

func (d *driver) watch(c command) {
	for update, err := range d.client.WatchPrefix(context.Background(), c.Prefix) {
		if err != nil {
			d.fail(c, err)
		} else if event := update.Event; event != nil {
			kind := strings.ToLower(strings.TrimPrefix(event.GetKind().String(), "EVENT_KIND_"))
			d.write(fields{"event": "change", "id": c.ID, "kind": kind, "key": event.GetKey(), "token": event.GetLease().GetToken()})
		} else {
			keys := []string{}
			for _, lock := range update.Snapshot {
				keys = append(keys, lock.GetKey())
			}
			d.write(fields{"event": "snapshot", "id": c.ID, "keys": keys})
		}
	}
}

var errorNames = []struct {
	kind error
	name string
}{
	{leasehold.ErrLost, "lost"},
	{context.Canceled, "cancelled"},
	{leasehold.ErrHeld, "held"},
	{leasehold.ErrUnavailable, "unavailable"},
	{leasehold.ErrAlreadyDone, "already_done"},
	{leasehold.ErrDisabled, "disabled"},
	{leasehold.ErrInvalid, "invalid"},
	{leasehold.ErrDenied, "denied"},
}

func (d *driver) fail(c command, err error) {
	event := fields{"event": "failed", "id": c.ID, "error": "other", "message": err.Error()}
	for _, each := range errorNames {
		if errors.Is(err, each.kind) {
			event["error"] = each.name
			break
		}
	}
	var held *leasehold.HeldError
	if errors.As(err, &held) && held.Owner != "" {
		event["owner"] = held.Owner
	}
	d.write(event)
}

func (d *driver) write(event fields) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if err := json.NewEncoder(os.Stdout).Encode(event); err != nil {
		log.Fatal(err)
	}
}
