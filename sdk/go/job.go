package leasehold

import (
	"context"
	"fmt"
	"io"
	"runtime/debug"
	"time"

	"github.com/google/uuid"

	"leasehold.invalid/leasehold/internal/tasks"
	"leasehold.invalid/leasehold/internal/transport"
	pb "leasehold.invalid/leasehold/leaseholdv1"
)

// ServeJob offers this program as a runner of a job. Each run goes to one of the job's runners, and
// holds the lease on the key that is the job's name. An error from work fails the run. The work's
// context ends only if that lease does, as it does at once on a Stop or at [MaxHold]. The run is then
// stopping, and no other starts until work returns.
//
// The work finds its arguments in the run's Args, and may use [Lease.Output] and [Lease.Progress]. A
// panic fails the run and leaves its stack in the output, and then goes on up through ServeJob.
//
// It outlasts any outage. When ctx ends, a run under way finishes, and then it returns nil. It
// returns an error if the service refuses its first call, or the client is closed. A later refusal
// is only logged, and the runner keeps trying.
func (c *Client) ServeJob(ctx context.Context, name string, work func(context.Context, *Lease, *pb.Run) error, options ...Option) error {
	t, err := c.terms(jobMethod, options)
	if err != nil {
		return err
	}
	r := &runner{client: c, terms: t, name: name, id: uuid.NewString()}
	defer r.leaveIfBusy(ctx)
	for {
		lease, run, err := r.next(ctx)
		if lease == nil {
			return err
		}
		if err := r.do(ctx, lease, run, work); err != nil {
			c.log.WarnContext(ctx, "leasehold: a run failed", "job", name, "run", run.GetRunId(), "error", err)
		}
	}
}

func (r *runner) do(ctx context.Context, lease *Lease, run *pb.Run, work func(context.Context, *Lease, *pb.Run) error) error {
	lease.attendance, lease.feed = attend(lease), startFeed(lease, r.terms.keepOutput)
	defer lease.attendance.end()
	return lease.Run(context.WithoutCancel(ctx), func(ctx context.Context, lease *Lease) error {
		for _, parameter := range r.terms.parameters {
			if _, given := run.GetArgs()[parameter.Name]; !given {
				return fmt.Errorf("the run came without the argument %s: a server is older than 0.1.2", parameter.Name)
			}
		}
		if r.terms.keepOutput {
			defer keepPanic(lease.Output())
		}
		return work(ctx, lease, run)
	})
}

// keepPanic must be deferred. It writes a panic's value and stack, and lets the panic go on.
func keepPanic(output io.Writer) {
	if value := recover(); value != nil {
		fmt.Fprintf(output, "panic: %v\n\n%s", value, debug.Stack())
		panic(value)
	}
}

type runner struct {
	client   *Client
	terms    *terms
	name, id string
	// established is whether the service has ever accepted the runner.
	established bool
	// warnings are those of its last answer, and have been logged.
	warnings []string
}

// next waits for a run. If it gives none, the runner has left, or Close takes it away.
func (r *runner) next(serving context.Context) (*Lease, *pb.Run, error) {
	c, t := r.client, r.terms
	ctx, end, err := c.begin(serving)
	if err != nil {
		return nil, nil, err
	}
	defer end()
	c.busyRunners.Delete(r)
	request := &pb.NextRunRequest{
		Namespace: c.namespace, Job: r.name, RunnerId: r.id, LeaseId: uuid.NewString(), Schedule: t.cron, TimeZone: t.timeZone,
		Owner: t.owner, Metadata: t.metadata, Ttl: t.ttl, MaxHold: t.maxHold, CatchUp: t.catchUp, Retries: t.retries,
		Parameters: t.parameters, KeepOutput: t.keepOutput, AlertAfter: t.alertAfter,
	}
	backoff, inDoubt := c.transport.Backoff(), false
	for ctx.Err() == nil {
		sent, reply := time.Now(), &pb.NextRunResponse{}
		failure := c.transport.Attempt(ctx, transport.Call{
			Method: pb.JobService_NextRun_FullMethodName, Request: request, Reply: reply,
			Wait: longPollOf(pb.JobService_NextRun_FullMethodName),
		})
		if failure == nil {
			r.answered(ctx, reply)
		}
		if failure == nil && reply.Lease != nil {
			var leases []*Lease
			leases, failure = c.accept(ctx, request.LeaseId, sent, answer{[]*pb.Lease{reply.Lease}, reply.ValidFor}, t, false)
			if failure == nil {
				c.busyRunners.Store(r, nil)
				return leases[0], reply.Run, nil
			}
			inDoubt = true
		}
		inDoubt = inDoubt || failure != nil && failure.Sent && failure.Unanswered()
		switch {
		case failure == nil || failure.Cut:
			backoff.Reset()
		case failure.Reason == transport.ReasonLeaseLost:
			// A run that was granted to this id ended before it was collected.
			c.withdraw(request.LeaseId, r.name)
			request.LeaseId = uuid.NewString()
		case !failure.MayPass() && r.established:
			c.log.WarnContext(ctx, "leasehold: a runner is refused, and keeps trying", "job", r.name, "error", failure.Message)
			c.transport.MoveOn()
			c.pause(ctx)
		case !failure.MayPass():
			if inDoubt {
				c.withdraw(request.LeaseId, r.name)
			}
			return nil, nil, errorOf(ctx, failure)
		case !backoff.Pause(ctx) && ctx.Err() == nil:
			c.log.WarnContext(ctx, "leasehold: cannot ask for a run for now", "job", r.name, "error", failure.Message)
			backoff.Reset()
			c.pause(ctx)
		}
	}
	r.leave(ctx)
	// Given back last, so that a run which was on its way is offered again once this runner is gone.
	if inDoubt {
		c.withdraw(request.LeaseId, r.name)
	}
	if serving.Err() != nil {
		return nil, nil, nil
	}
	return nil, nil, ErrClosed
}

// leaveIfBusy is for work that panics or ends its goroutine. Its runner asks for no more runs.
func (r *runner) leaveIfBusy(ctx context.Context) {
	// Close dismisses the runner itself.
	if _, end, err := r.client.begin(ctx); err == nil {
		defer end()
		if _, isBusy := r.client.busyRunners.LoadAndDelete(r); isBusy {
			r.leave(ctx)
		}
	}
}

// dismissBusyRunners is for Close. A runner that was doing a run can make no call after it.
func (c *Client) dismissBusyRunners() {
	var leaving tasks.Group
	for r := range c.busyRunners.Range {
		leaving.Go(func() { r.(*runner).leave(context.Background()) })
	}
	leaving.Wait()
}

// leave makes the service refuse triggers at once, if this was the last runner. It is soon
// forgotten anyway, so one round of the servers is enough.
func (r *runner) leave(ctx context.Context) {
	r.client.tryEachServer(context.WithoutCancel(ctx), transport.Call{
		Method:  pb.JobService_LeaveJob_FullMethodName,
		Request: &pb.LeaveJobRequest{Namespace: r.client.namespace, Job: r.name, RunnerId: r.id},
		Reply:   &pb.LeaveJobResponse{},
	})
}
