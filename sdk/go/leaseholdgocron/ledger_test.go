package leaseholdgocron_test

import (
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/go-co-op/gocron/v2"
	"github.com/google/uuid"
	"github.com/jonboulle/clockwork"

	kit "leasehold.invalid/leasehold/internal/testkit"
)

// noon, on a Tuesday, is when the hosts' job is first due.
var noon = time.Date(2030, time.January, 15, 12, 0, 0, 0, time.UTC)

// shifted is a clock that runs at the real rate, and shows another time.
type shifted struct {
	clockwork.Clock
	by time.Duration
}

func (c shifted) Now() time.Time { return time.Now().Add(c.by) }

// ledger records what some hosts did each time that their one job was due.
type ledger struct {
	t     *testing.T
	start time.Time

	mu    sync.Mutex
	hosts []*host
	// runs has, for each run, which of its host's firings it was: 1 for the first.
	runs []int
}

// newLedger makes a ledger whose hosts' noon comes in a few seconds.
func newLedger(t *testing.T) *ledger { return &ledger{t: t, start: time.Now().Add(3 * time.Second)} }

// host is a real scheduler. As its monitor, it hears of each firing, whether run or skipped.
type host struct {
	gocron.Scheduler
	ledger  *ledger
	firings int
}

// addHost starts a host whose clock is behind by the lag.
func (l *ledger) addHost(lag time.Duration, options ...gocron.SchedulerOption) *host {
	h, clock := &host{ledger: l}, shifted{clockwork.NewRealClock(), noon.Sub(l.start) - lag}
	h.Scheduler = kit.Must(gocron.NewScheduler(append(options, gocron.WithClock(clock), gocron.WithLocation(time.UTC), gocron.WithMonitor(h))...))
	l.t.Cleanup(func() { h.Shutdown() })
	l.hosts = append(l.hosts, h)
	h.Start()
	return h
}

func (h *host) schedule(when gocron.JobDefinition, options ...gocron.JobOption) {
	kit.Must(h.NewJob(when, gocron.NewTask(func() {
		h.ledger.mu.Lock()
		defer h.ledger.mu.Unlock()
		h.ledger.runs = append(h.ledger.runs, h.firings+1)
	}), append(options, gocron.WithName("report"))...))
}

func (h *host) IncrementJob(_ uuid.UUID, name string, _ []string, _ gocron.JobStatus) {
	h.ledger.mu.Lock()
	defer h.ledger.mu.Unlock()
	if name == "report" {
		h.firings++
	}
}

func (*host) RecordJobTiming(time.Time, time.Time, uuid.UUID, string, []string) {}

// ranOnceEach checks that each of the job's first few times was run by exactly one host.
func (l *ledger) ranOnceEach(t *testing.T, times int) {
	t.Helper()
	var runs []int
	kit.Eventually(t, "every host to fire", func() bool {
		l.mu.Lock()
		defer l.mu.Unlock()
		runs = slices.Sorted(slices.Values(l.runs))
		return !slices.ContainsFunc(l.hosts, func(h *host) bool { return h.firings < times })
	})
	runs = slices.DeleteFunc(runs, func(firing int) bool { return firing > times })
	if len(runs) != times || len(slices.Compact(slices.Clone(runs))) != times {
		t.Fatalf("of the times 1 to %d, the ledger shows runs of %v", times, runs)
	}
}
