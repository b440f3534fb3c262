package leasehold

import (
	"context"
	"errors"
	"time"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
)

var secondsBuckets = []float64{0.001, 0.005, 0.01, 0.05, 0.1, 0.5, 1, 5, 15, 60, 600, 3600}

// metrics have the names and attributes of the Rust client's. No attribute names a key, so the
// number of series is bounded.
type metrics struct {
	namespace                       attribute.KeyValue
	acquisitions, failures, retries metric.Int64Counter
	wait, hold                      metric.Float64Histogram
}

func newMetrics(provider metric.MeterProvider, namespace string) *metrics {
	if provider == nil {
		provider = otel.GetMeterProvider()
	}
	meter := provider.Meter("leasehold-client")
	counter := func(name, about string) metric.Int64Counter {
		return usable(meter.Int64Counter(name, metric.WithDescription(about)))
	}
	seconds := func(name, about string) metric.Float64Histogram {
		return usable(meter.Float64Histogram(name, metric.WithDescription(about), metric.WithUnit("s"), metric.WithExplicitBucketBoundaries(secondsBuckets...)))
	}
	return &metrics{
		namespace:    attribute.String("namespace", namespace),
		acquisitions: counter("leasehold.client.acquisitions", "Acquisitions, by result"),
		failures:     counter("leasehold.client.failures", "Failed acquisitions and lost leases"),
		retries:      counter("leasehold.client.retries", "Attempts that had to be repeated"),
		wait:         seconds("leasehold.client.wait.duration", "How long acquisitions took"),
		hold:         seconds("leasehold.client.hold.duration", "How long leases were held"),
	}
}

// usable passes an error to OpenTelemetry's handler. A meter gives a working instrument even then.
func usable[T any](instrument T, err error) T {
	if err != nil {
		otel.Handle(err)
	}
	return instrument
}

func (m *metrics) acquired(ctx context.Context, took time.Duration, err error) {
	// Older SDKs drop what is measured under a context that has ended.
	ctx, result := context.WithoutCancel(ctx), "granted"
	if err != nil {
		result = reasonOf(err)
		m.failed(ctx, result)
	}
	attributes := metric.WithAttributes(m.namespace, attribute.String("result", result))
	m.acquisitions.Add(ctx, 1, attributes)
	m.wait.Record(ctx, took.Seconds(), attributes)
}

func (m *metrics) ended(held time.Duration, cause error) {
	m.hold.Record(context.Background(), held.Seconds(), metric.WithAttributes(m.namespace))
	if lost, ok := cause.(*LostError); ok {
		m.failed(context.Background(), reasonOfLoss[lost.Loss])
	}
}

func (m *metrics) failed(ctx context.Context, reason string) {
	m.failures.Add(ctx, 1, metric.WithAttributes(m.namespace, attribute.String("reason", reason)))
}

func (m *metrics) retried() {
	m.retries.Add(context.Background(), 1, metric.WithAttributes(m.namespace))
}

var reasonOfLoss = map[Loss]string{
	LossExpired: "lease_expired", LossEnded: "lease_ended", LossMaxHold: "max_hold", LossAbandoned: "abandoned",
}

// reasonOf counts a context that ended in an outage as the outage.
func reasonOf(err error) string {
	is := func(kind error) bool { return errors.Is(err, kind) }
	switch {
	case is(ErrHeld):
		return "held"
	case is(ErrAlreadyDone):
		return "already_done"
	case is(ErrDisabled):
		return "disabled"
	case is(ErrUnavailable):
		return "unavailable"
	case is(ErrInvalid):
		return "invalid"
	case is(ErrDenied):
		return "denied"
	case is(ErrLimitReached):
		return "limit_reached"
	case is(context.Canceled), is(context.DeadlineExceeded), is(ErrClosed):
		return "cancelled"
	}
	return "other"
}
