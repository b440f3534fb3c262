package leasehold

import (
	"context"
	"errors"
	"fmt"
	"iter"

	"google.golang.org/grpc/codes"

	pb "leasehold.invalid/leasehold/leaseholdv1"
)

// Job shows a job's schedule, its runners and its recent runs.
func (c *Client) Job(ctx context.Context, name string) (*pb.Job, error) {
	reply, err := pb.NewJobServiceClient(c.Conn()).GetJob(ctx, &pb.GetJobRequest{Job: name})
	return reply.GetJob(), err
}

// Jobs yields the namespace's jobs, in name order. An error is the last thing that it yields.
func (c *Client) Jobs(ctx context.Context) iter.Seq2[*pb.Job, error] {
	return paged(func(token string) ([]*pb.Job, string, error) {
		page, err := pb.NewJobServiceClient(c.Conn()).ListJobs(ctx, &pb.ListJobsRequest{PageToken: token})
		return page.GetJobs(), page.GetNextPageToken(), err
	})
}

// Trigger starts a run of a job now. It fails with [ErrHeld] if one is under way, and with
// [ErrDisabled] or [ErrNoRunner]. Its retries start no second run. If the context ends first, the
// run may still start.
func (c *Client) Trigger(ctx context.Context, job string) (*Triggered, error) {
	return c.TriggerWith(ctx, job, TriggerOptions{})
}

// TriggerOptions are the details of a run that [Client.TriggerWith] starts.
type TriggerOptions struct {
	// Args has values for the job's parameters.
	Args map[string]string
	// OnBehalfOf is the person for whom the caller acts. It is recorded beside the caller's own name.
	OnBehalfOf string
}

// TriggerWith is [Client.Trigger] with arguments. It fails with [ErrInvalid] if one of them is not
// declared, or a required one is missing.
func (c *Client) TriggerWith(ctx context.Context, job string, options TriggerOptions) (*Triggered, error) {
	if len(options.Args) > 0 {
		// A server before 0.1.2 would start the run without the arguments. It shows no parameters.
		switch found, err := c.Job(ctx, job); {
		case errors.Is(err, ErrNoSuchJob):
			return nil, &StatusError{Code: codes.FailedPrecondition, Message: "no runner has offered the job", kind: ErrNoRunner}
		case err != nil:
			return nil, err
		case len(found.GetParameters()) == 0:
			return nil, invalid("the job shows no parameters: it has none, you may not see them, or a server is older than 0.1.2")
		}
	}
	request := &pb.TriggerRequest{Job: job, Args: options.Args, OnBehalfOf: options.OnBehalfOf}
	reply, err := pb.NewJobServiceClient(c.Conn()).Trigger(ctx, request)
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
		if isUnderWay(run) {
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

func isUnderWay(run *pb.Run) bool {
	return isPending(run) || run.GetState() == pb.RunState_RUN_STATE_RUNNING
}

func isPending(run *pb.Run) bool { return run.GetState() == pb.RunState_RUN_STATE_PENDING }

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
	return t.waitWhile(ctx, isPending)
}

// Finished waits until the run is over. Its state says how it ended: a failed run is no error here.
func (t *Triggered) Finished(ctx context.Context) (*pb.Run, error) {
	return t.waitWhile(ctx, isUnderWay)
}

// waitWhile learns from events when to look, and from the job's record what happened: a lease that
// never reached its runner ends like any other, but its run is pending again.
func (t *Triggered) waitWhile(ctx context.Context, holds func(*pb.Run) bool) (run *pb.Run, err error) {
	for update, failed := range t.client.Watch(ctx, t.job, After(t.revision)) {
		if failed != nil {
			return nil, failed
		}
		if update.Event != nil && update.Event.GetRunId() != t.runID {
			continue
		}
		if run, err = t.lookUp(ctx); err != nil || !holds(run) {
			break
		}
	}
	return run, err
}

// lookUp outlasts an outage, as the watch does.
func (t *Triggered) lookUp(ctx context.Context) (*pb.Run, error) {
	run, err := t.client.recentRun(ctx, t.job, t.runID)
	for mayPass(err) && ctx.Err() == nil {
		t.client.pause(ctx)
		run, err = t.client.recentRun(ctx, t.job, t.runID)
	}
	return run, err
}

// recentRun takes an empty id for the latest run that started.
func (c *Client) recentRun(ctx context.Context, job, id string) (*pb.Run, error) {
	found, err := c.Job(ctx, job)
	if err != nil {
		return nil, err
	}
	for _, run := range found.GetRuns() {
		if run.GetRunId() == id || id == "" && (run.GetStartTime() != nil || run.GetAttempt() > 1) {
			return run, nil
		}
	}
	return nil, &StatusError{Code: codes.NotFound, Message: fmt.Sprintf("the run is not among the recent runs of %q", job), kind: ErrNoSuchRun}
}
