package leasehold_test

import (
	"context"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"leasehold.invalid/leasehold"
	kit "leasehold.invalid/leasehold/internal/testkit"
	pb "leasehold.invalid/leasehold/leaseholdv1"
)

// divert starts a proxy that gives one method to the handler, and passes other calls on.
func divert(t *testing.T, method string, handler http.HandlerFunc) string {
	forward := forwarder()
	return proxy(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == method {
			handler(w, r)
		} else {
			forward.ServeHTTP(w, r)
		}
	})
}

// serve runs a runner of the job "report" until the test ends.
func serve(t *testing.T, client *leasehold.Client, work func(context.Context) error, options ...leasehold.Option) {
	go client.ServeJob(t.Context(), "report", func(ctx context.Context, _ *leasehold.Lease, _ *pb.Run) error {
		return work(ctx)
	}, options...)
}

func TestARunSucceedsOnAServerThatLacksAttendRun(t *testing.T) {
	ctx, observer := parallel(t)
	var refusals atomic.Int32
	repeated := make(chan struct{})
	older := divert(t, pb.JobService_AttendRun_FullMethodName, func(w http.ResponseWriter, r *http.Request) {
		if refusals.Add(1) == 3 {
			close(repeated)
		}
		// gRPC reads this as UNIMPLEMENTED.
		page(404)(w, r)
	})
	serve(t, beside(t, observer, older), func(ctx context.Context) error {
		<-repeated
		return ctx.Err()
	})
	kit.Equal(t, kit.Must(trigger(t, observer, "report").Finished(ctx)).GetState(), pb.RunState_RUN_STATE_SUCCEEDED)
}

func TestATimeLimitIsReportedBeforeTheReleaseThoughTheFirstServerLacksAttendRun(t *testing.T) {
	ctx, observer := parallel(t)
	serve(t, beside(t, observer, divert(t, pb.JobService_AttendRun_FullMethodName, page(404))+","+endpoints), func(ctx context.Context) error {
		<-ctx.Done()
		return nil
	}, leasehold.MaxHold(5*time.Second))
	run := kit.Must(trigger(t, observer, "report").Finished(ctx))
	kit.Equal(t, run.GetState(), pb.RunState_RUN_STATE_FAILED)
	kit.Equal(t, run.GetTimedOut(), true)
}

func TestARunnerLogsItsScheduleAndEachWarningOnce(t *testing.T) {
	t.Setenv("TZ", "Europe/Berlin")
	observer := server.Client(t)
	start := func(options ...leasehold.Option) *logbook {
		log := &logbook{}
		serve(t, beside(t, observer, endpoints, log.option()), func(context.Context) error { return nil }, options...)
		kit.Eventually(t, "the schedule", func() bool { return strings.Contains(log.String(), "a job is scheduled") })
		return log
	}
	inParis := start(leasehold.Cron("0 3 1 1 *"), leasehold.TimeZone("Europe/Paris"))
	inUTC := start(leasehold.Cron("* * * * * *"))
	kit.Eventually(t, "several answers", func() bool { return len(kit.Must(observer.Job(t.Context(), "report")).GetRuns()) >= 5 })

	job := kit.Must(observer.Job(t.Context(), "report"))
	kit.Equal(t, job.GetRunnersDisagree(), true)
	for log, zone := range map[*logbook]string{inParis: "Europe/Paris", inUTC: "UTC"} {
		kit.Eventually(t, "a warning", func() bool { return strings.Contains(log.String(), "the service warns") })
		kit.Equal(t, strings.Count(log.String(), "the service warns"), len(job.GetWarnings()))
		kit.Equal(t, strings.Count(log.String(), "zone="+zone+" next="), 1)
		kit.Equal(t, strings.Contains(log.String(), "TZ=Europe/Berlin"), log == inUTC)
	}
}
