package leasehold_test

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/grpc"

	"leasehold.invalid/leasehold"
	kit "leasehold.invalid/leasehold/internal/testkit"
	pb "leasehold.invalid/leasehold/leaseholdv1"
)

// Programs of 0.1.1 may have this method in an interface of their own.
var _ interface {
	Trigger(context.Context, string) (*leasehold.Triggered, error)
} = (*leasehold.Client)(nil)

func write(ctx context.Context, text string) { fmt.Fprint(leasehold.FromContext(ctx).Output(), text) }

func explode() { panic("no paper") }

func TestAPanicsStackIsKeptInTheOutputAndThePanicGoesOn(t *testing.T) {
	ctx, client := parallel(t)
	panicked := make(chan any, 1)
	go func() {
		defer func() { panicked <- recover() }()
		client.ServeJob(ctx, "report", func(context.Context, *leasehold.Lease, *pb.Run) error {
			explode()
			return nil
		}, leasehold.KeepOutput())
	}()
	run := kit.Must(trigger(t, client, "report").Finished(ctx))
	kit.Equal(t, run.GetState(), pb.RunState_RUN_STATE_FAILED)
	kit.Equal(t, kit.Receive(t, panicked), "no paper")
	output := string(kit.Must(client.RunOutput(ctx, "report", run.GetRunId())))
	if !strings.HasPrefix(output, "panic: no paper\n") || !strings.Contains(output, ".explode(") {
		t.Fatal(output)
	}
}

func TestARunnerWhoseWorkPanicsLeavesTheJob(t *testing.T) {
	ctx, client := parallel(t)
	panicked := make(chan any, 1)
	go func() {
		defer func() { panicked <- recover() }()
		client.ServeJob(ctx, "report", func(context.Context, *leasehold.Lease, *pb.Run) error { panic("no paper") })
	}()
	trigger(t, client, "report")
	kit.Receive(t, panicked)
	kit.Is(t, errOf(client.Trigger(ctx, "report")), leasehold.ErrNoRunner)
}

func TestARunThatGivesUpItsLeaseKeepsItsOutputAndSaysWhyItFailed(t *testing.T) {
	for _, how := range []string{"Release", "Close"} {
		t.Run(how, func(t *testing.T) {
			ctx, observer := parallel(t)
			client, seen := beside(t, observer, endpoints), make(chan struct{})
			serve(t, client, func(ctx context.Context) error {
				write(ctx, "first")
				<-seen
				write(ctx, " last")
				if how == "Close" {
					return client.Close()
				}
				return leasehold.FromContext(ctx).Release(ctx)
			}, leasehold.KeepOutput())
			triggered := trigger(t, observer, "report")
			output := func() string { return string(kit.Must(observer.RunOutput(ctx, "report", triggered.RunID()))) }
			kit.Eventually(t, "the first output", func() bool { return output() == "first" })
			close(seen)
			run := kit.Must(triggered.Finished(ctx))
			kit.Equal(t, run.GetState(), pb.RunState_RUN_STATE_FAILED)
			kit.Equal(t, run.GetMessage(), "the runner called Release or Close before the work had returned")
			kit.Equal(t, output(), "first last")
		})
	}
}

func TestTheEndOfAnEarlierRunsOutputIsReadByItsID(t *testing.T) {
	ctx, client := parallel(t)
	long := strings.Repeat("0123456789", 20_000)
	texts := make(chan string, 2)
	texts <- long
	texts <- "second"
	serve(t, client, func(ctx context.Context) error {
		write(ctx, "start ")
		write(ctx, <-texts)
		// Output survives work that releases its own lease.
		return leasehold.FromContext(ctx).Finish(ctx, nil)
	}, leasehold.KeepOutput())
	first := kit.Must(trigger(t, client, "report").Finished(ctx)).GetRunId()
	kit.Must(trigger(t, client, "report").Finished(ctx))

	kit.Equal(t, string(kit.Must(client.RunOutput(ctx, "report", ""))), "start second")
	update := pull(t, client.FollowRun(ctx, "report", first))()
	kit.Equal(t, string(update.Output) == long[len(long)-64<<10:], true)
	kit.Equal(t, int(update.Skipped), len("start ")+len(long)-64<<10)
	kit.Is(t, errOf(client.RunOutput(ctx, "report", "unknown")), leasehold.ErrNoSuchRun)
	kit.Equal(t, pull(t, client.Jobs(ctx))().GetName(), "report")
}

func TestTheOutputOfAStoppedRunIsKept(t *testing.T) {
	ctx, client := parallel(t)
	began := make(chan struct{})
	serve(t, client, func(ctx context.Context) error {
		close(began)
		<-ctx.Done()
		write(ctx, "cleaned up")
		return ctx.Err()
	}, leasehold.KeepOutput())
	triggered := trigger(t, client, "report")
	kit.Receive(t, began)
	kit.Must(client.StopRun(ctx, "report", ""))
	kit.Must(triggered.Finished(ctx))
	kit.Equal(t, string(kit.Must(client.RunOutput(ctx, "report", ""))), "cleaned up")
}

func TestOutputAndFollowingOutlastAnOutage(t *testing.T) {
	ctx, observer := parallel(t)
	var appends, reads atomic.Int32
	forward := forwarder()
	client := beside(t, observer, proxy(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == pb.JobService_AppendOutput_FullMethodName && appends.Add(1) == 1 ||
			r.URL.Path == pb.JobService_ReadOutput_FullMethodName && reads.Add(1) == 1 {
			page(503)(w, r)
		} else {
			forward.ServeHTTP(w, r)
		}
	}), leasehold.WithRetryFor(0))
	serve(t, client, func(ctx context.Context) error {
		write(ctx, "all of it")
		return nil
	}, leasehold.KeepOutput(), leasehold.TTL(time.Minute))
	var output []byte
	for update, err := range trigger(t, client, "report").Follow(ctx) {
		kit.OK(t, err)
		output = append(output, update.Output...)
	}
	kit.Equal(t, string(output), "all of it")
}

func TestAnyProgressIsShownEvenToWhoMayNotReadOutput(t *testing.T) {
	ctx, client := parallel(t)
	leases, done := make(chan *leasehold.Lease, 1), make(chan error)
	serve(t, client, func(ctx context.Context) error {
		leases <- leasehold.FromContext(ctx)
		return <-done
	}, leasehold.KeepOutput(), leasehold.AlertAfter(time.Second))
	trigger(t, client, "report")
	lease := kit.Receive(t, leases)
	viewer := beside(t, client, divert(t, pb.JobService_ReadOutput_FullMethodName, page(403)))
	next := pull(t, viewer.FollowRun(ctx, "report", ""))
	until := func(holds func(*pb.Run) bool) *pb.Run {
		for {
			if run := next().Run; run == nil || holds(run) {
				return run
			}
		}
	}

	lease.Progress(7, "a\x00\xff"+strings.Repeat("ก", 100))
	progress := until(func(run *pb.Run) bool { return run.Progress != nil && run.TooLong }).GetProgress()
	kit.Equal(t, progress.GetFraction(), 1)
	kit.Equal(t, progress.GetMessage(), "a \ufffd"+strings.Repeat("ก", 65))
	lease.Progress(math.NaN(), "who knows")
	progress = until(func(run *pb.Run) bool { return run.Progress.Message == "who knows" }).GetProgress()
	kit.Equal(t, progress.Fraction, nil)
	done <- errors.New("no paper")
	kit.Equal(t, until(func(run *pb.Run) bool { return run.EndTime != nil }).GetMessage(), "no paper")
	kit.Equal(t, next().Run, nil)
}

func TestARunThatAnOlderServerStrippedOfItsArgumentsFailsWithNoWorkDone(t *testing.T) {
	ctx, observer := parallel(t)
	strip := func(ctx context.Context, method string, request, reply any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, options ...grpc.CallOption) error {
		err := invoke(ctx, method, request, reply, conn, options...)
		if answer, ok := reply.(*pb.NextRunResponse); ok && answer.Run != nil {
			answer.Run.Args = nil
		}
		return err
	}
	serve(t, beside(t, observer, endpoints, leasehold.WithDialOptions(grpc.WithUnaryInterceptor(strip))), func(context.Context) error {
		t.Error("the work ran")
		return nil
	}, leasehold.ParamOr("depth", "1"))
	run := kit.Must(trigger(t, observer, "report").Finished(ctx))
	kit.Equal(t, run.GetMessage(), "the run came without the argument depth: a server is older than 0.1.2")
}

func TestALeaseThatIsNoRunsDiscardsOutputAndProgress(t *testing.T) {
	ctx, client := parallel(t)
	lease := kit.Must(client.Lock(ctx, "k"))
	lease.Progress(0.5, "halfway")
	kit.Equal(t, kit.Must(fmt.Fprint(lease.Output(), "text")), 4)
}
