package transport

import (
	"context"
	"log/slog"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"

	kit "leasehold.invalid/leasehold/internal/testkit"
)

func TestTheSchemeAndThePortAreOptional(t *testing.T) {
	for text, want := range map[string]string{
		"localhost": "localhost:7420", "localhost:1": "localhost:1", "[::1]": "[::1]:7420",
		"http://localhost/": "localhost:80", "https://localhost": "localhost:443",
	} {
		parsed := kit.Must(parseEndpoint(text, false))
		kit.Equal(t, parsed.String(), want)
		kit.Equal(t, parsed.secure, want == "localhost:443")
	}
}

func TestOtherServersComeFirstAndThenDelaysDoubleUntilTheTimeIsUp(t *testing.T) {
	backoff, start := Backoff{Patience: 10 * time.Second, servers: 3}, time.Now()
	now := start
	for _, most := range []time.Duration{0, 0, 50, 100, 200, 400, 800, 1000, 1000} {
		delay, again := backoff.next(now)
		if most *= time.Millisecond; !again || delay > most || delay < most/2 {
			t.Fatalf("waited %v, want up to %v", delay, most)
		}
		now = now.Add(delay)
	}
	for delay, again := backoff.next(now); again; delay, again = backoff.next(now) {
		now = now.Add(delay)
	}
	kit.Equal(t, now.Sub(start), 10*time.Second)
}

func TestAddressesAreRankedAsDocumented(t *testing.T) {
	for namespace, order := range map[string]string{
		"billing": "127.0.0.3 127.0.0.1 127.0.0.2 fd00::1 fd00::2",
		"reports": "127.0.0.1 127.0.0.3 127.0.0.2 fd00::1 fd00::2",
		"shop":    "127.0.0.1 127.0.0.2 127.0.0.3 fd00::2 fd00::1",
	} {
		addresses := slices.Sorted(slices.Values(strings.Fields(order)))
		slices.Reverse(addresses)
		affinityOf(namespace).rank(addresses)
		kit.Equal(t, strings.Join(addresses, " "), order)
	}
}

func TestANamespaceThatNoHeaderCanCarryCountsAsTheDefault(t *testing.T) {
	for _, namespace := range []string{"", "a\n", "é", " a", strings.Repeat("a", 64)} {
		kit.Equal(t, affinityOf(namespace), "default")
	}
}

// serve starts a server of health checks, and gives its port.
func serve(t *testing.T, address string, options ...grpc.ServerOption) string {
	listener, server := kit.Must(net.Listen("tcp", address)), grpc.NewServer(options...)
	grpc_health_v1.RegisterHealthServer(server, health.NewServer())
	go server.Serve(listener)
	t.Cleanup(server.Stop)
	_, port, _ := net.SplitHostPort(listener.Addr().String())
	return port
}

// named makes a transport whose one endpoint is a name.
func named(t *testing.T, port string, resolve func(context.Context, string) ([]net.IPAddr, error)) *Transport {
	transport := kit.Must(New(Config{Endpoints: "locks.invalid:" + port, RequestTimeout: kit.Patience, RetryFor: kit.Patience, Log: slog.Default()}))
	t.Cleanup(transport.Close)
	transport.endpoints[0].name.resolve = resolve
	return transport
}

func check() Call {
	return Call{
		Method:  grpc_health_v1.Health_Check_FullMethodName,
		Request: &grpc_health_v1.HealthCheckRequest{}, Reply: &grpc_health_v1.HealthCheckResponse{},
	}
}

func TestACallMovesOnToTheNextAddressOfAName(t *testing.T) {
	for _, code := range []codes.Code{codes.Unavailable, codes.ResourceExhausted} {
		var refused atomic.Bool
		port := serve(t, "127.0.0.2:0")
		serve(t, "127.0.0.1:"+port, grpc.UnaryInterceptor(func(context.Context, any, *grpc.UnaryServerInfo, grpc.UnaryHandler) (any, error) {
			refused.Store(true)
			return nil, status.Error(code, "not here")
		}))
		transport := named(t, port, func(context.Context, string) ([]net.IPAddr, error) {
			return []net.IPAddr{{IP: net.IPv4(127, 0, 0, 2)}, {IP: net.IPv4(127, 0, 0, 1)}}, nil
		})
		kit.Equal(t, transport.Do(t.Context(), check(), transport.Backoff()), nil)
		kit.Equal(t, refused.Load(), true)
	}
}

func TestAContextThatEndsDuringALookupNamesDNSAndCloseEndsTheLookup(t *testing.T) {
	ended := make(chan struct{}, 2)
	transport := named(t, "1", func(ctx context.Context, _ string) ([]net.IPAddr, error) {
		<-ctx.Done()
		ended <- struct{}{}
		return nil, ctx.Err()
	})
	brief, cancel := context.WithTimeout(t.Context(), time.Second)
	defer cancel()
	kit.Equal(t, transport.Do(brief, check(), transport.Backoff()).Message, "DNS has not answered for locks.invalid")
	kit.Equal(t, len(ended), 0)
	transport.Close()
	kit.Receive(t, ended)
}
