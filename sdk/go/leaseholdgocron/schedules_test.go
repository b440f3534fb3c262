package leaseholdgocron_test

import (
	"testing"
	"time"

	"github.com/go-co-op/gocron/v2"

	"leasehold.invalid/leasehold"
	kit "leasehold.invalid/leasehold/internal/testkit"
	"leasehold.invalid/leasehold/leaseholdgocron"
)

const (
	// Each job is due at noon, and again after this long.
	interval = 10 * time.Second
	// The docs advise a skew near the interval for hosts that are out of step.
	wideSkew = 7 * time.Second
)

var (
	atTimes = gocron.NewAtTimes(gocron.NewAtTime(12, 0, 0), gocron.NewAtTime(12, 0, 10))
	atNoon  = gocron.OneTimeJob(gocron.OneTimeJobStartDateTime(noon))
)

type kind struct {
	when gocron.JobDefinition
	// starts is when each host begins to count, if the job counts from a start.
	starts []time.Time
}

var kinds = map[string]kind{
	"cron":            {when: gocron.CronJob("0,10 0 12 * * *", true)},
	"daily":           {when: gocron.DailyJob(1, atTimes)},
	"weekly":          {when: gocron.WeeklyJob(1, gocron.NewWeekdays(noon.Weekday()), atTimes)},
	"monthly":         {when: gocron.MonthlyJob(1, gocron.NewDaysOfTheMonth(noon.Day()), atTimes)},
	"one-time":        {when: gocron.OneTimeJob(gocron.OneTimeJobStartDateTimes(noon, noon.Add(interval)))},
	"duration":        {gocron.DurationJob(interval), []time.Time{noon, noon}},
	"duration, apart": {gocron.DurationJob(interval), []time.Time{noon, noon.Add(2 * time.Second)}},
	"random duration": {gocron.DurationRandomJob(interval, interval+2*time.Second), []time.Time{noon, noon}},
}

type mode struct {
	scheduler []gocron.SchedulerOption
	job       []gocron.JobOption
	// queued is whether the first host is busy with another job at noon.
	queued bool
}

var modes = map[string]mode{
	"plain":                 {},
	"singleton, reschedule": {job: []gocron.JobOption{gocron.WithSingletonMode(gocron.LimitModeReschedule)}},
	"singleton, wait":       {job: []gocron.JobOption{gocron.WithSingletonMode(gocron.LimitModeWait)}},
	"limit, reschedule":     {scheduler: []gocron.SchedulerOption{gocron.WithLimitConcurrentJobs(1, gocron.LimitModeReschedule)}},
	"limit, wait":           {scheduler: []gocron.SchedulerOption{gocron.WithLimitConcurrentJobs(1, gocron.LimitModeWait)}, queued: true},
}

func TestUnderALockerEachKindOfJobRunsOnceInEachMode(t *testing.T) {
	eachRunsOnce(t, wideSkew/4, func(client *leasehold.Client, key string) gocron.SchedulerOption {
		return gocron.WithDistributedLocker(leaseholdgocron.NewLocker(client, key+"/", wideSkew))
	})
}

// The hosts that start apart, and the queue, are both beyond this skew. A locker would repeat those runs.
func TestUnderAnElectorEachKindOfJobRunsOnceInEachModeWhateverTheSkew(t *testing.T) {
	eachRunsOnce(t, 3*time.Second, func(client *leasehold.Client, key string) gocron.SchedulerOption {
		elector := kit.Must(leaseholdgocron.NewElector(t.Context(), client, key, time.Second))
		t.Cleanup(func() { elector.Close() })
		return gocron.WithDistributedElector(elector)
	})
}

// eachRunsOnce gives every kind and mode two hosts whose clocks differ, and runs them all together.
func eachRunsOnce(t *testing.T, queuedFor time.Duration, guard func(client *leasehold.Client, key string) gocron.SchedulerOption) {
	first := parallel(t)
	second := server.Client(t, leasehold.WithNamespace(first.Namespace()))
	ledgers := map[string]*ledger{}
	for kindName, kind := range kinds {
		for modeName, mode := range modes {
			name := kindName + "/" + modeName
			guards := []gocron.SchedulerOption{guard(first, name), guard(second, name)}
			ledgers[name] = newLedger(t)
			for i, lag := range []time.Duration{0, 500 * time.Millisecond} {
				host, options := ledgers[name].addHost(lag, append(mode.scheduler, guards[i])...), mode.job
				if kind.starts != nil {
					options = append(options, gocron.WithStartAt(gocron.WithStartDateTime(kind.starts[i])))
				}
				host.schedule(kind.when, options...)
				if mode.queued && i == 0 {
					const early = 200 * time.Millisecond
					when := gocron.OneTimeJob(gocron.OneTimeJobStartDateTime(noon.Add(-early)))
					kit.Must(host.NewJob(when, gocron.NewTask(time.Sleep, early+queuedFor), gocron.WithName("other")))
				}
			}
		}
	}
	for name, ledger := range ledgers {
		t.Run(name, func(t *testing.T) { ledger.ranOnceEach(t, 2) })
	}
}

// frozenFirst gives a client whose first server answered, and now is silent.
func frozenFirst(t *testing.T, namespace, otherServers string) (*leasehold.Client, *kit.Link) {
	link := kit.NewLink(t, server.Endpoint)
	client := kit.Must(leasehold.Connect(t.Context(), link.Endpoint+otherServers, leasehold.WithNamespace(namespace)))
	t.Cleanup(func() { client.Close() })
	link.Silence()
	return client, link
}

func (l *ledger) addHostsWithLockers(skew time.Duration, clients ...*leasehold.Client) {
	for _, client := range clients {
		l.addHost(0, gocron.WithDistributedLocker(leaseholdgocron.NewLocker(client, "", skew))).schedule(atNoon)
	}
}

// These skews are shorter than the client's own request timeout, or than twice that.
func TestAFrozenServerNeitherRepeatsARunNorLosesIt(t *testing.T) {
	t.Run("another host does the run", func(t *testing.T) {
		healthy := parallel(t)
		delayed, _ := frozenFirst(t, healthy.Namespace(), ","+server.Endpoint)
		ledger := newLedger(t)
		ledger.addHostsWithLockers(4*time.Second, healthy, delayed)
		ledger.ranOnceEach(t, 1)
	})
	t.Run("the only server thaws after the skew", func(t *testing.T) {
		healthy := parallel(t)
		delayed, link := frozenFirst(t, healthy.Namespace(), "")
		ledger := newLedger(t)
		ledger.addHostsWithLockers(4*time.Second, healthy, delayed)
		defer time.AfterFunc(time.Until(ledger.start)+5*time.Second, link.Reset).Stop()
		ledger.ranOnceEach(t, 1)
	})
	t.Run("the only host turns to a second server", func(t *testing.T) {
		delayed, _ := frozenFirst(t, parallel(t).Namespace(), ","+server.Endpoint)
		ledger := newLedger(t)
		ledger.addHostsWithLockers(9*time.Second, delayed)
		ledger.ranOnceEach(t, 1)
	})
}
