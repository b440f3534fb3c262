package main

import (
	"context"

	"leasehold.invalid/leasehold"
	pb "leasehold.invalid/leasehold/leaseholdv1"
)

// trigger starts a run, and follows it.
func (d *driver) trigger(ctx context.Context, c command) {
	triggered, err := d.client.TriggerWith(ctx, c.Job, leasehold.TriggerOptions{Args: c.Args, OnBehalfOf: c.OnBehalfOf})
	if err != nil {
		d.fail(c, err)
		return
	}
	var run *pb.Run
	for update, err := range triggered.Follow(ctx) {
		if err != nil {
			d.fail(c, err)
			return
		}
		if len(update.Output) > 0 {
			d.write(fields{"event": "output", "id": c.ID, "text": string(update.Output)})
		}
		if run = update.Run; run.Progress != nil {
			d.write(fields{"event": "progress", "id": c.ID, "fraction": run.Progress.Fraction, "message": run.Progress.Message})
		}
	}
	d.write(fields{"event": "finished", "id": c.ID, "succeeded": run.GetState() == pb.RunState_RUN_STATE_SUCCEEDED})
}
