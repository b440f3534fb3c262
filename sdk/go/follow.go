package leasehold

import (
	"context"
	"errors"
	"iter"

	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/proto"

	pb "leasehold.invalid/leasehold/leaseholdv1"
)

// RunUpdate is what has come of a run since the update before it.
type RunUpdate struct {
	// Run is the run as it stands, with its progress.
	Run *pb.Run
	// Output may be any bytes at all: never show them as markup or on a terminal.
	Output []byte
	// Attempt is the attempt that wrote Output, counted from 1.
	Attempt int32
	// Skipped is how many bytes before Output were not kept.
	Skipped int64
}

// RunOutput gives what is kept so far of the output of a run's latest attempt. An empty runID stands
// for the latest run that started. It fails with [ErrNoSuchRun], and for a viewer with [ErrDenied].
func (c *Client) RunOutput(ctx context.Context, job, runID string) ([]byte, error) {
	reply, err := pb.NewJobServiceClient(c.Conn()).ReadOutput(ctx, &pb.ReadOutputRequest{Job: job, RunId: runID})
	return reply.GetData(), err
}

// FollowRun yields a run's output and each change to it, from its first attempt until it is over. The
// last update says how it ended. An empty runID stands for the latest run that started. A viewer gets
// no output.
//
// Once started, it outlasts any outage. An error is the last thing that it yields.
func (c *Client) FollowRun(ctx context.Context, job, runID string) iter.Seq2[RunUpdate, error] {
	return c.followRun(ctx, job, runID, false)
}

// Follow is [Client.FollowRun] for this run.
func (t *Triggered) Follow(ctx context.Context) iter.Seq2[RunUpdate, error] {
	return t.client.followRun(ctx, t.job, t.runID, true)
}

func (c *Client) followRun(ctx context.Context, job, runID string, started bool) iter.Seq2[RunUpdate, error] {
	return func(yield func(RunUpdate, error) bool) {
		f := follower{client: c, request: &pb.ReadOutputRequest{Job: job, RunId: runID, Attempt: 1}}
		var last proto.Message
		for request := f.request; ; {
			piece, err := f.read(ctx)
			if mayPass(err) && ctx.Err() == nil && (started || last != nil) {
				c.pause(ctx)
				continue
			} else if err != nil {
				yield(RunUpdate{}, err)
				return
			}
			run := piece.GetRun()
			update := RunUpdate{Run: proto.Clone(run).(*pb.Run), Output: piece.Data, Attempt: request.Attempt, Skipped: max(piece.Offset-request.Offset, 0)}
			if (len(piece.Data) > 0 || !proto.Equal(run, last)) && !yield(update, nil) {
				return
			}
			last, request.RunId = run, run.GetRunId()
			request.Offset += update.Skipped + int64(len(piece.Data))
			switch {
			case piece.Complete && request.Attempt < run.GetAttempt():
				request.Attempt, request.Offset = request.Attempt+1, 0
			case piece.Complete && !isUnderWay(run):
				return
			default:
				c.sleep(ctx, sendEvery)
			}
		}
	}
}

type follower struct {
	client *Client
	// request says where to read next.
	request *pb.ReadOutputRequest
	// isViewer is set once the service has refused to show the output.
	isViewer bool
}

// read shows a viewer the run as if it had written nothing.
func (f *follower) read(ctx context.Context) (*pb.ReadOutputResponse, error) {
	if !f.isViewer {
		piece, err := pb.NewJobServiceClient(f.client.Conn()).ReadOutput(ctx, f.request)
		var refusal *StatusError
		if f.isViewer = errors.As(err, &refusal) && refusal.Code == codes.PermissionDenied; !f.isViewer {
			return piece, err
		}
	}
	run, err := f.client.recentRun(ctx, f.request.Job, f.request.RunId)
	return &pb.ReadOutputResponse{Run: run, Complete: true}, err
}
