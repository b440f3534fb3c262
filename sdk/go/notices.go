package leasehold

import (
	"cmp"
	"context"
	"os"
	"path"
	"slices"
	"strings"

	pb "leasehold.invalid/leasehold/leaseholdv1"
)

var namesOfUTC = []string{"UTC", "UTC0", "UCT", "GMT", "GMT0", "Universal", "Zulu"}

// answered logs what is new in an answer to the runner.
func (r *runner) answered(ctx context.Context, reply *pb.NextRunResponse) {
	if !r.established && r.terms.cron != "" {
		r.logSchedule(ctx, reply)
	}
	for _, warning := range reply.Warnings {
		if !slices.Contains(r.warnings, warning) {
			r.client.log.WarnContext(ctx, "leasehold: the service warns of a job", "job", r.name, "warning", warning)
		}
	}
	r.established, r.warnings = true, reply.Warnings
}

func (r *runner) logSchedule(ctx context.Context, reply *pb.NextRunResponse) {
	// A server of 0.1.1 gives neither the zone nor the time.
	zone := cmp.Or(reply.TimeZone, r.terms.timeZone, "UTC")
	log := r.client.log.With("job", r.name, "zone", zone)
	var next []any
	if reply.NextRunTime != nil {
		next = []any{"next", reply.NextRunTime.AsTime()}
	}
	log.InfoContext(ctx, "leasehold: a job is scheduled", next...)

	if local := strings.TrimPrefix(os.Getenv("TZ"), ":"); r.overlooks(local) {
		log.WarnContext(ctx, "leasehold: a job's schedule does not follow TZ: choose its zone with the option TimeZone", "TZ", local)
	}
}

// overlooks reports whether the schedule's times are in UTC only because nobody named the local zone.
func (r *runner) overlooks(local string) bool {
	startsWith := func(start string) bool { return strings.HasPrefix(strings.TrimSpace(r.terms.cron), start) }
	return local != "" && !slices.Contains(namesOfUTC, path.Base(local)) &&
		r.terms.timeZone == "" && !slices.ContainsFunc([]string{"TZ=", "CRON_TZ=", "@every"}, startsWith)
}
