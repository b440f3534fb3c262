package leasehold_test

import (
	"context"
	"log/slog"
	"os"
	"strings"
	"sync"
	"testing"

	"leasehold.invalid/leasehold"
	kit "leasehold.invalid/leasehold/internal/testkit"
	"leasehold.invalid/leasehold/leaseholdtest"
	pb "leasehold.invalid/leasehold/leaseholdv1"
)

var (
	server    *leaseholdtest.Server
	endpoints string
)

func TestMain(m *testing.M) {
	slog.SetDefault(slog.New(slog.DiscardHandler))
	server = kit.Must(leaseholdtest.NewServer())
	defer server.Close()
	endpoints = server.Endpoint
	m.Run()
}

// parallel starts a test that runs beside the others, in a namespace of its own.
func parallel(t *testing.T) (context.Context, *leasehold.Client) {
	t.Parallel()
	ctx, cancel := context.WithTimeout(t.Context(), 2*kit.Patience)
	t.Cleanup(cancel)
	return ctx, server.Client(t)
}

// beside makes another client in the same namespace.
func beside(t *testing.T, client *leasehold.Client, endpoints string, options ...leasehold.ClientOption) *leasehold.Client {
	other := kit.Must(leasehold.NewClient(endpoints, append(options, leasehold.WithNamespace(client.Namespace()))...))
	t.Cleanup(func() { other.Close() })
	return other
}

func awaitWaiters(t *testing.T, client *leasehold.Client, key string, count int32) {
	t.Helper()
	kit.Eventually(t, "the line", func() bool { return kit.Must(client.Get(t.Context(), key)).GetWaiterCount() == count })
}

func isFree(client *leasehold.Client, key string) bool {
	return len(kit.Must(client.Get(context.Background(), key)).GetHolders()) == 0
}

func revoke(client *leasehold.Client, lease *leasehold.Lease) {
	kit.Must(client.Revoke(context.Background(), lease.Key(), lease.Token(), ""))
}

func lastEvent(client *leasehold.Client, key string) *pb.Event {
	for event, err := range client.History(context.Background(), key) {
		return kit.Must(event, err)
	}
	return nil
}

func lossOf(t *testing.T, ctx context.Context) leasehold.Loss {
	t.Helper()
	kit.Receive(t, ctx.Done())
	lost, ok := kit.As[*leasehold.LostError](context.Cause(ctx))
	if !ok {
		t.Fatalf("the context ended with %v", context.Cause(ctx))
	}
	return lost.Loss
}

// logbook collects a client's log, and may be read while the client writes to it.
type logbook struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *logbook) option() leasehold.ClientOption {
	return leasehold.WithLogger(slog.New(slog.NewTextHandler(l, nil)))
}

func (l *logbook) Write(line []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(line)
}

func (l *logbook) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

func errOf[T any](_ T, err error) error { return err }

func succeed(context.Context, *leasehold.Lease) error { return nil }

func writeFile(t *testing.T, text string) string {
	path := t.TempDir() + "/file"
	kit.Check(os.WriteFile(path, []byte(text), 0o600))
	return path
}
