package leasehold

import (
	"context"
	"log/slog"
	"sync"
	"time"

	health "google.golang.org/grpc/health/grpc_health_v1"

	"leasehold.invalid/leasehold/internal/tasks"
	"leasehold.invalid/leasehold/internal/transport"
)

// Client takes leases and keeps them. Make one for the program: it is safe for concurrent use, and
// its leases share their renewals.
type Client struct {
	namespace, owner string
	log              *slog.Logger
	metrics          *metrics
	transport        *transport.Transport
	keeper           *keeper
	releases         *releases
	// busyRunners has, as its keys, the runners that are doing a run.
	busyRunners sync.Map

	// open ends when Close begins.
	open  context.Context
	shut  context.CancelFunc
	mu    sync.Mutex
	calls sync.WaitGroup
	close func() error
}

// Connect makes a client, and waits until a server answers. The context bounds only that wait.
//
// Endpoints is a list such as "locks-a:7420,locks-b:7420". Calls go to the first server that
// works. If the list is empty, the client takes it and its other settings from
// the command line's variables, such as LEASEHOLD_ENDPOINT. Options override those.
func Connect(ctx context.Context, endpoints string, options ...ClientOption) (*Client, error) {
	c, err := NewClient(endpoints, options...)
	if err != nil {
		return nil, err
	}
	// Even a refusal will do: a proxy may pass the lock service's calls and no others.
	failure := c.transport.Do(ctx, transport.Call{
		Method: health.Health_Check_FullMethodName, Request: &health.HealthCheckRequest{}, Reply: &health.HealthCheckResponse{},
	}, c.transport.Backoff())
	if failure != nil && failure.Unanswered() {
		c.Close()
		return nil, errorOf(ctx, failure)
	}
	return c, nil
}

// NewClient is like [Connect], but connects at the first call. It fails only with [ErrInvalid].
func NewClient(endpoints string, options ...ClientOption) (*Client, error) {
	s, err := settle(endpoints, options)
	if err != nil {
		return nil, invalid("%v", err)
	}
	servers, err := transport.New(s.Config)
	if err != nil {
		return nil, invalid("%v", err)
	}
	return startClient(s, servers), nil
}

func startClient(s *settings, servers *transport.Transport) *Client {
	c := &Client{namespace: s.Namespace, owner: s.owner, log: s.Log, metrics: s.metrics, transport: servers}
	c.open, c.shut = context.WithCancel(context.Background())
	c.keeper, c.releases = startKeeper(c), startReleases(c)
	c.close = sync.OnceValue(c.shutDown)
	return c
}

// Namespace is the namespace of the client's keys.
func (c *Client) Namespace() string { return c.namespace }

// Owner is the name that the client's leases show.
func (c *Client) Owner() string { return c.owner }

// Logger is where the client logs, for code that builds on it.
func (c *Client) Logger() *slog.Logger { return c.log }

// Close ends the client's calls and its leases' contexts with [ErrClosed], and then releases those
// leases. Stop their work first, since the keys pass on at once.
//
// It fails if an outage leaves leases to expire, which takes it a few seconds to find out. Either
// way the client's goroutines and connections are gone. Later calls give the same result.
//
// Work, an [OnWait] function and the body of a watch's loop may call it. A log handler or a gRPC
// interceptor runs within what Close waits for, so it must call Close on a new goroutine.
func (c *Client) Close() error { return c.close() }

func (c *Client) shutDown() error {
	c.mu.Lock()
	c.shut()
	c.mu.Unlock()
	c.calls.Wait()
	for _, lease := range c.keeper.leases() {
		if first, cause := lease.giveUp(ErrClosed); first && cause == ErrClosed {
			c.releases.add(lease.releaseRequest(report{}))
		}
	}
	c.keeper.running.Wait()
	err := c.releases.finish()
	c.dismissBusyRunners()
	c.transport.Close()
	return err
}

// whileOpen derives a context that Close ends.
func (c *Client) whileOpen(ctx context.Context) (context.Context, func()) {
	ctx, cancel := context.WithCancelCause(ctx)
	if c.open.Err() != nil {
		cancel(ErrClosed)
	}
	stop := context.AfterFunc(c.open, func() { cancel(ErrClosed) })
	return ctx, func() {
		stop()
		cancel(nil)
	}
}

// begin starts a call that Close must wait for, since it may leave a lease to release.
func (c *Client) begin(ctx context.Context) (_ context.Context, end func(), _ error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.open.Err() != nil {
		return nil, nil, ErrClosed
	}
	c.calls.Add(1)
	ctx, stop := c.whileOpen(ctx)
	return ctx, func() {
		stop()
		c.calls.Done()
	}, nil
}

// background starts a task that Close ends and waits for. The function that it gives ends it too.
func (c *Client) background(group *tasks.Group, task func(context.Context)) context.CancelFunc {
	ctx, cancel := context.WithCancel(context.Background())
	group.Go(func() {
		if ctx, end, err := c.begin(ctx); err == nil {
			defer end()
			task(ctx)
		}
	})
	return cancel
}

// sleep ends early with the context, or with Close.
func (c *Client) sleep(ctx context.Context, duration time.Duration) {
	ctx, stop := c.whileOpen(ctx)
	defer stop()
	transport.Sleep(ctx, duration)
}

// call makes a unary call, with failover and retries.
func (c *Client) call(ctx context.Context, call transport.Call) error {
	ctx, stop := c.whileOpen(ctx)
	defer stop()
	return errorOf(ctx, c.transport.Do(ctx, call, c.transport.Backoff()))
}

// tryEachServer is for a call that is worth one round of the servers, and whose failure is no error.
func (c *Client) tryEachServer(ctx context.Context, call transport.Call) {
	backoff := c.transport.Backoff()
	backoff.Patience, call.Timeout = 0, releaseTimeout
	c.transport.Do(ctx, call, backoff)
}
