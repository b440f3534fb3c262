package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"maps"
	"os"
	"slices"
	"time"

	"leasehold.invalid/leasehold"
	pb "leasehold.invalid/leasehold/leaseholdv1"
)

const stepTime = 20 * time.Millisecond

// work writes what it does to a ledger, which the suite judges.
type work struct {
	Ledger, Name     string
	Steps            *int
	Stubborn, Report bool
	// args are those of the run, if the work is one.
	args map[string]string
}

// work takes one kind of lock, and does the command's work under it.
func (d *driver) work(ctx context.Context, c command) {
	options, worked := c.options(), fields{"event": "worked", "id": c.ID}
	var err error
	switch c.Kind {
	case "lock":
		err = d.client.Do(ctx, c.Keys[0], c.Work.under, options...)
	case "shared":
		sharing := leasehold.Shared()
		if c.Limit > 0 {
			sharing = leasehold.Semaphore(c.Limit)
		}
		err = d.client.Do(ctx, c.Keys[0], c.Work.under, append(options, sharing)...)
	case "all":
		var group *leasehold.Group
		if group, err = d.client.LockAll(ctx, c.Keys, options...); err == nil {
			err = group.Run(ctx, func(ctx context.Context, group *leasehold.Group) error {
				return c.Work.underAll(ctx, group.Leases())
			})
		}
	case "claim":
		var leases []*leasehold.Lease
		leases, err = d.client.Claim(ctx, c.Keys, c.Count, options...)
		for _, lease := range leases {
			err = errors.Join(err, lease.Run(ctx, c.Work.under))
		}
		worked["count"] = len(leases)
	case "elect":
		// Work that ends while it leads resigns, and the suite wants a further campaign after that.
		for resigned := true; resigned; {
			var result error
			err = d.client.Lead(ctx, c.Keys[0], func(term context.Context, lease *leasehold.Lease) error {
				result = c.Work.under(term, lease)
				return result
			}, options...)
			resigned = ctx.Err() == nil && err == result
		}
	default:
		log.Fatalf("unknown kind %q", c.Kind)
	}
	if err != nil {
		d.fail(c, err)
		return
	}
	d.write(worked)
}

func (d *driver) serve(ctx context.Context, c command) {
	options := append(c.options(), leasehold.Cron(c.Cron), leasehold.Retries(c.Retries))
	for _, name := range slices.Sorted(maps.Keys(c.Params)) {
		if defaultValue := c.Params[name]; defaultValue != nil {
			options = append(options, leasehold.ParamOr(name, *defaultValue))
		} else {
			options = append(options, leasehold.Param(name))
		}
	}
	if c.KeepOutput {
		options = append(options, leasehold.KeepOutput())
	}
	err := d.client.ServeJob(ctx, c.Job, func(ctx context.Context, lease *leasehold.Lease, run *pb.Run) error {
		c.Work.args = run.GetArgs()
		return c.Work.under(ctx, lease)
	}, options...)
	if err != nil {
		d.fail(c, err)
		return
	}
	d.write(fields{"event": "served", "id": c.ID})
}

func (w work) under(ctx context.Context, lease *leasehold.Lease) error {
	return w.underAll(ctx, []*leasehold.Lease{lease})
}

func (w work) underAll(ctx context.Context, leases []*leasehold.Lease) error {
	asked := func(ending string) bool {
		_, err := os.Stat(fmt.Sprintf("%s.%d.%s", w.Ledger, leases[0].Token(), ending))
		return err == nil
	}
	w.write(leases, "begin")
	defer w.write(leases, "end")
	if w.Report {
		for _, name := range slices.Sorted(maps.Keys(w.args)) {
			fmt.Fprintf(leases[0].Output(), "%s=%s\n", name, w.args[name])
		}
		leases[0].Progress(0.5, "halfway")
	}
	for steps, told := 0, false; ; steps++ {
		if !told && ctx.Err() != nil {
			told = true
			if w.write(leases, "told"); !w.Stubborn {
				return context.Cause(ctx)
			}
		}
		if asked("fail") {
			return errors.New("planned failure")
		}
		if asked("done") || w.Steps != nil && steps >= *w.Steps {
			return nil
		}
		w.write(leases, "step")
		time.Sleep(stepTime)
	}
}

func (w work) write(leases []*leasehold.Lease, mark string) {
	var lines []byte
	for _, lease := range leases {
		lines = fmt.Appendln(lines, w.Name, lease.Key(), lease.Token(), mark)
	}
	ledger, err := os.OpenFile(w.Ledger, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o644)
	if err == nil {
		_, err = ledger.Write(lines)
		err = errors.Join(err, ledger.Close())
	}
	if err != nil {
		log.Fatal(err)
	}
}
