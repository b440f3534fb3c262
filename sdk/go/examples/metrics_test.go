package examples

import (
	"context"
	"fmt"
	"maps"
	"strings"
	"testing"
	"time"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"

	"leasehold.invalid/leasehold"
	kit "leasehold.invalid/leasehold/internal/testkit"
	"leasehold.invalid/leasehold/leaseholdtest"
)

// counts gives each counter's value and each histogram's count, by name and attributes.
func counts(t *testing.T, reader metric.Reader) map[string]int64 {
	var collected metricdata.ResourceMetrics
	kit.OK(t, reader.Collect(t.Context(), &collected))
	found := map[string]int64{}
	for _, scope := range collected.ScopeMetrics {
		for _, each := range scope.Metrics {
			series := func(attributes attribute.Set) string {
				return strings.TrimPrefix(each.Name, "leasehold.client.") + " " + attributes.Encoded(attribute.DefaultEncoder())
			}
			switch data := each.Data.(type) {
			case metricdata.Sum[int64]:
				for _, point := range data.DataPoints {
					found[series(point.Attributes)] = point.Value
				}
			case metricdata.Histogram[float64]:
				for _, point := range data.DataPoints {
					kit.Equal(t, fmt.Sprint(each.Unit, point.Bounds[0]), "s0.001")
					found[series(point.Attributes)] = int64(point.Count)
				}
			}
		}
	}
	return found
}

func TestMetricsCountAcquisitionsHoldsFailuresAndRetries(t *testing.T) {
	ctx, server, reader := t.Context(), leaseholdtest.Start(t), metric.NewManualReader()
	link := kit.NewLink(t, server.Endpoint)
	client := kit.Must(leasehold.Connect(ctx, link.Endpoint, leasehold.WithNamespace("n"), leasehold.WithRetryFor(time.Second),
		leasehold.WithMeterProvider(metric.NewMeterProvider(metric.WithReader(reader)))))
	defer client.Close()

	lease := kit.Must(client.Lock(ctx, "k"))
	kit.Is(t, errOf(client.TryLock(ctx, "k")), leasehold.ErrHeld)
	waiting, cancel := context.WithCancel(ctx)
	kit.Is(t, errOf(client.Lock(waiting, "k", leasehold.OnWait(func(*leasehold.HeldError) { cancel() }))), context.Canceled)
	kit.OK(t, lease.Release(ctx))
	kit.Must(client.Lock(ctx, "k")).Abandon()
	link.Close()
	kit.Is(t, errOf(client.Lock(ctx, "k")), leasehold.ErrUnavailable)

	got := counts(t, reader)
	kit.Equal(t, got["retries namespace=n"] > 0, true)
	delete(got, "retries namespace=n")
	want := map[string]int64{"hold.duration namespace=n": 2, "failures namespace=n,reason=abandoned": 1}
	for result, count := range map[string]int64{"granted": 2, "held": 1, "cancelled": 1, "unavailable": 1} {
		want["acquisitions namespace=n,result="+result] = count
		want["wait.duration namespace=n,result="+result] = count
		if result != "granted" {
			want["failures namespace=n,reason="+result] = count
		}
	}
	if !maps.Equal(got, want) {
		t.Fatalf("got %v, want %v", got, want)
	}
}

func TestMetricsGoToTheGlobalProviderByDefault(t *testing.T) {
	reader := metric.NewManualReader()
	otel.SetMeterProvider(metric.NewMeterProvider(metric.WithReader(reader)))
	locker := leasehold.NewInProcess()
	defer locker.Close()
	kit.Must(locker.Lock(t.Context(), "k"))
	locker.Lose("k")
	kit.Equal(t, counts(t, reader)["failures namespace=default,reason=lease_ended"], 1)
}
