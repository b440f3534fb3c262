package local

import (
	"cmp"
	"strings"
	"time"
	"unicode"

	"google.golang.org/protobuf/types/known/durationpb"

	pb "leasehold.invalid/leasehold/leaseholdv1"
)

const (
	shortestTTL = 100 * time.Millisecond
	defaultTTL  = 15 * time.Second
	longestTTL  = 24 * time.Hour
	longestSpan = 3650 * 24 * time.Hour
	forever     = 10 * longestSpan
	mostHolders = 1000
)

// problemOf finds what a service with default settings would refuse, so that tests find it too.
func problemOf(r *pb.AcquireRequest) string {
	fits := func(text string, most int) bool { return len(text) <= most && !strings.Contains(text, "\x00") }
	within := func(span *durationpb.Duration, least, most time.Duration) bool {
		return span == nil || least <= span.AsDuration() && span.AsDuration() <= most
	}
	var entries strings.Builder
	for name, value := range r.Metadata {
		entries.WriteString(name + value)
	}
	switch {
	case r.Key == "" || len(r.Key) > 512:
		return "key: must be 1 to 512 bytes"
	case strings.ContainsFunc(r.Key, unicode.IsControl):
		return "key: must have no control characters"
	case strings.TrimSpace(r.Key) != r.Key:
		return "key: must not begin or end with a space"
	case !fits(r.Owner, 256):
		return "owner: must be at most 256 bytes, with no NUL"
	case !fits(r.Once, 256):
		return "once: must be at most 256 bytes, with no NUL"
	case !fits(entries.String(), 1024) || len(r.Metadata) > 128:
		return "metadata: must be at most 1 KiB in 128 entries, with no NUL"
	case r.Limit > mostHolders:
		return "limit: must be at most 1000"
	case !within(r.Ttl, shortestTTL, longestTTL):
		return "ttl: must be between 100 ms and 24 h"
	case !within(r.MaxHold, shortestTTL, longestSpan):
		return "max_hold: must be between 100 ms and 10 years"
	case !within(r.MinHold, 0, min(spanOr(r.MaxHold, longestTTL), longestTTL)):
		return "min_hold: must not be negative, or exceed max_hold or 24 h"
	case !within(r.Remember, time.Millisecond, longestSpan):
		return "remember: must be between 1 ms and 10 years"
	case r.Remember != nil && r.Once == "":
		return "remember: needs a once mark"
	}
	return ""
}

// limitOf is the most holders that a caller tolerates, itself included.
func limitOf(request *pb.AcquireRequest) int {
	if request.Mode != pb.Mode_MODE_SHARED {
		return 1
	}
	return cmp.Or(int(request.Limit), mostHolders)
}

func spanOr(span *durationpb.Duration, unset time.Duration) time.Duration {
	if span == nil {
		return unset
	}
	return span.AsDuration()
}
