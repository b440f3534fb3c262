package leasehold

import (
	"context"
	"fmt"
	"slices"

	"google.golang.org/grpc/codes"

	pb "leasehold.invalid/leasehold/leaseholdv1"
)

// Job shows a job's schedule, its runners and its recent runs.
func (c *Client) Job(ctx context.Context, name string) (*pb.Job, error) {
	reply, err := pb.NewJobServiceClient(c.Conn()).GetJob(ctx, &pb.GetJobRequest{Job: name})
	return reply.GetJob(), err
}

// Trigger starts a run of a job now. It fails with [ErrHeld] if one is under way, and with
// [ErrDisabled] or [ErrNoRunner]. Its retries start no second run. If the context ends first, the
// run may still start.
func (c *Client) Trigger(ctx context.Context, job string) (*Triggered, error) {
	reply, err := pb.NewJobServiceClient(c.Conn()).Trigger(ctx, &pb.TriggerRequest{Job: job})
	if err != nil {
		return nil, err
	}
	return &Triggered{client: c, job: job, runID: reply.GetRunId(), revision: reply.GetRevision()}, nil
}

// StopRun stops the job's present run, which is then not tried again. It gives nil if there is no
// such run. Its work is told at once. The run is stopping, and keeps the key, until that has ended.
func (c *Client) StopRun(ctx context.Context, job, reason string) (*pb.Run, error) {
	found, err := c.Job(ctx, job)
	for _, run := range found.GetRuns() {
		if state := run.GetState(); state == pb.RunState_RUN_STATE_PENDING || state == pb.RunState_RUN_STATE_RUNNING {
			request := &pb.StopRunRequest{Job: job, RunId: run.GetRunId(), Reason: reason}
			reply, err := pb.NewJobServiceClient(c.Conn()).StopRun(ctx, request)
			if reply.GetRun().GetStoppedBy() == "" {
				return nil, err
			}
			return reply.GetRun(), nil
		}
	}
	return nil, err
}

// DeleteJob deletes a job with its runs, and reports whether there was one. It fails with
// [ErrJobInUse] while a runner is connected.
func (c *Client) DeleteJob(ctx context.Context, job, reason string) (bool, error) {
	reply, err := pb.NewJobServiceClient(c.Conn()).DeleteJob(ctx, &pb.DeleteJobRequest{Job: job, Reason: reason})
	return reply.GetDeleted(), err
}

// Triggered is a run that [Client.Trigger] started.
type Triggered struct {
	client     *Client
	job, runID string
	revision   int64
}

// RunID marks the run's events.
func (t *Triggered) RunID() string { return t.runID }

// Started waits until the run is no longer pending. It may also have lapsed, or be over already.
func (t *Triggered) Started(ctx context.Context) (*pb.Run, error) {
	return t.follow(ctx, pb.RunState_RUN_STATE_PENDING)
}

// Finished waits until the run is over. Its state says how it ended: a failed run is no error here.
func (t *Triggered) Finished(ctx context.Context) (*pb.Run, error) {
	return t.follow(ctx, pb.RunState_RUN_STATE_PENDING, pb.RunState_RUN_STATE_RUNNING)
}

// follow waits while the run is in one of the states. Events say when to look, and the job's record
// says what happened: a lease that never reached its runner ends like any other, but its run is
// pending again.
func (t *Triggered) follow(ctx context.Context, while ...pb.RunState) (run *pb.Run, err error) {
	for update, failed := range t.client.Watch(ctx, t.job, After(t.revision)) {
		if failed != nil {
			return nil, failed
		}
		if update.Event != nil && update.Event.GetRunId() != t.runID {
			continue
		}
		if run, err = t.lookUp(ctx); err != nil || !slices.Contains(while, run.GetState()) {
			break
		}
	}
	return run, err
}

// lookUp outlasts an outage, as the watch does.
func (t *Triggered) lookUp(ctx context.Context) (*pb.Run, error) {
	job, err := t.client.Job(ctx, t.job)
	for mayPass(err) && ctx.Err() == nil {
		t.client.pause(ctx)
		job, err = t.client.Job(ctx, t.job)
	}
	if err != nil {
		return nil, err
	}
	for _, run := range job.GetRuns() {
		if run.GetRunId() == t.runID {
			return run, nil
		}
	}
	return nil, &StatusError{Code: codes.NotFound, Message: fmt.Sprintf("run %s is no longer among the recent runs of %q", t.runID, t.job)}
}
