package transport

import (
	"context"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	health "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"
)

// Together these find a frozen server in 3 s, while a waiter's place in line is still kept. gRPC's
// own pings cannot, since grpc-go sends at most one in 10 s.
const (
	firstProbe    = 100 * time.Millisecond
	probeInterval = time.Second
	probeTimeout  = 2 * time.Second
)

// probe checks on a link's server for as long as long calls are under way on it, and ends them if
// it is silent.
func (t *Transport) probe(l *link) {
	for delay := firstProbe; Sleep(t.ctx, delay) && t.needsProbe(l); delay = probeInterval {
		t.mu.Lock()
		ctx, cancel := context.WithTimeout(t.affinity.addTo(t.ctx, l.namesNamespace), probeTimeout)
		t.mu.Unlock()
		answer := &health.HealthCheckResponse{}
		err := t.authorized(func(key grpc.CallOption) error {
			return l.conn.Invoke(ctx, health.Health_Check_FullMethodName, &health.HealthCheckRequest{}, answer, key)
		})
		cancel()
		// A proxy that does not route health checks refuses them, which tells nothing against the server.
		serving := answer.GetStatus() == health.HealthCheckResponse_SERVING || err != nil && !failureOf(err).Unanswered()
		silent := status.Code(err) == codes.DeadlineExceeded

		t.mu.Lock()
		if serving {
			l.heard = time.Now()
		}
		l.silent = l.silent || silent
		t.mu.Unlock()
		if silent {
			t.avoid(l)
			l.conn.Close()
		}
	}
}

func (t *Transport) needsProbe(l *link) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	l.probing = l.longCalls > 0
	return l.probing
}

// explain adds what the probes and lookups know to the failure of a call that began at the given time.
func (t *Transport) explain(failure *Failure, l *link, began time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	endpoint, lasted := t.endpoints[l.server], time.Since(began)
	if failure.Unanswered() {
		if lasted >= slowLookup && endpoint.name.awaitsDNS() {
			failure.Code, failure.Message = codes.Unavailable, endpoint.name.silence().Error()
		} else if l.silent {
			failure.Code, failure.Message = codes.Unavailable, endpoint.String()+" stopped answering"
		}
		// Calls share a link's probes, so one that is cut early may have had none of its own.
		failure.Cut = failure.Sent && lasted >= firstProbe && began.Sub(l.heard) < probeInterval
	}
	if dialed := l.dialed.Load(); dialed != nil && (failure.Cut || !failure.Unanswered()) {
		failure.Held = min(lasted, time.Since(dialed.at))
	}
}
