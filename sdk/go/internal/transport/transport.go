// Package transport gets a call to some server: connections, timeouts, failover and retries.
package transport

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/peer"
	"google.golang.org/protobuf/proto"

	"leasehold.invalid/leasehold/internal/tasks"
)

// Config is a transport's settings.
type Config struct {
	Endpoints string
	Namespace string
	// APIKeys, if set, gives the key for each call, and any that it has replaced.
	APIKeys func() (key, earlier string)
	// TLS, if set, is called for each new connection, so that it can read rotated files.
	TLS            func() (*tls.Config, error)
	DialOptions    []grpc.DialOption
	RequestTimeout time.Duration
	RetryFor       time.Duration
	Log            *slog.Logger
	// OnRetry is called before each attempt that follows a pause.
	OnRetry func()
}

// Server answers calls in place of the service.
type Server func(ctx context.Context, request, reply proto.Message) *Failure

// Transport moves to the next server when its own fails. Reviews bring it back.
type Transport struct {
	config    Config
	endpoints []*endpoint
	// local is set if there are no endpoints.
	local    Server
	affinity affinity
	ctx      context.Context
	stop     context.CancelFunc
	running  tasks.Group

	mu     sync.Mutex
	choice choice
	links  []*link
	closed bool
}

// New checks the settings. It does not connect.
func New(config Config) (*Transport, error) {
	endpoints, err := parseEndpoints(config.Endpoints, config.TLS != nil)
	if err != nil {
		return nil, err
	}
	t := &Transport{config: config, endpoints: endpoints, affinity: affinityOf(config.Namespace)}
	t.choice.reviewAt = time.Now().Add(betweenReviews)
	first, err := t.open(candidate{}, Calls)
	if err != nil {
		return nil, err
	}
	t.links = []*link{first}
	t.ctx, t.stop = context.WithCancel(context.Background())
	return t, nil
}

// InProcess makes a transport that hands each unary call to a function, and never connects.
func InProcess(config Config, server Server) *Transport {
	t := &Transport{config: config, local: server}
	t.ctx, t.stop = context.WithCancel(context.Background())
	return t
}

// Close ends every call, and waits for the transport's goroutines.
func (t *Transport) Close() {
	t.mu.Lock()
	links := t.links
	t.links, t.closed = nil, true
	t.mu.Unlock()
	t.stop()
	for _, l := range links {
		l.conn.Close()
	}
	t.running.Wait()
}

// Backoff starts a run of failures, with the client's own patience.
func (t *Transport) Backoff() *Backoff {
	return &Backoff{Patience: t.config.RetryFor, servers: len(t.endpoints), round: t.round, onRetry: t.config.OnRetry}
}

// Call is a unary call.
type Call struct {
	Method         string
	Request, Reply proto.Message
	Options        []grpc.CallOption
	Lane           Lane
	// Wait is how long a healthy server may hold the call.
	Wait time.Duration
	// Timeout bounds an attempt. If zero, it is Wait plus the client's request timeout.
	Timeout time.Duration
	// AnswerWithin, if set, shortens that request timeout.
	AnswerWithin time.Duration
	// Patience, if set, is how long until other calls move on. This one goes on waiting for its answer.
	Patience time.Duration
	// Insistent treats a refusal as a reason to try the next server, which may have room or newer API keys.
	Insistent bool
	// Unrepeatable is for a call that must not be sent twice.
	Unrepeatable bool
	// EndsLease is for a call whose repeat finds the lease lost if the first attempt worked.
	EndsLease bool
}

// Do makes a call, and repeats it while it gets no answer. If a server is full, it tries the others.
func (t *Transport) Do(ctx context.Context, call Call, backoff *Backoff) *Failure {
	var failure *Failure
	// inDoubt is whether an attempt that got no answer may have taken effect.
	for inDoubt := false; ; {
		if failure = t.Attempt(ctx, call).After(failure); failure == nil {
			return nil
		}
		inDoubt = inDoubt || failure.Sent && failure.Unanswered()
		switch {
		case failure.Unanswered() || call.Insistent && failure.Full():
			if call.Unrepeatable && inDoubt || !backoff.Pause(ctx) {
				return failure
			}
		case (call.Insistent || failure.Full()) && backoff.TryElsewhere(failure):
		case inDoubt && (failure.Full() || call.EndsLease && failure.Reason == ReasonLeaseLost):
			return Unavailable("an attempt got no answer and may have taken effect, and its repeat was refused: " + failure.Message)
		default:
			return failure
		}
	}
}

// Attempt sends a call once to the present server, and moves on from that server if it fails.
func (t *Transport) Attempt(ctx context.Context, call Call) *Failure {
	if ctx.Err() != nil {
		return &Failure{Code: codes.Canceled, Message: ctx.Err().Error()}
	}
	if t.local != nil {
		if failure := unsendable(call.Request); failure != nil {
			return failure
		}
		return t.local(ctx, call.Request, call.Reply)
	}
	long := call.Wait > 0
	l, namesNamespace, failure := t.take(call.Lane, long)
	if failure != nil {
		return failure
	}
	defer t.put(l, long)
	if call.Patience > 0 {
		defer time.AfterFunc(call.Patience, func() { t.avoid(l) }).Stop()
	}
	if call.Timeout == 0 {
		call.Timeout = call.Wait + min(t.config.RequestTimeout, cmp.Or(call.AnswerWithin, Forever), Forever-call.Wait)
	}
	// The caller's deadline is not passed on. A server would answer HELD just ahead of it, or a
	// proxy time out, and the same ending would have three faces.
	attempt, cancel := context.WithTimeout(t.affinity.addTo(context.WithoutCancel(ctx), namesNamespace), call.Timeout)
	defer cancel()
	defer context.AfterFunc(ctx, cancel)()

	began, reached := time.Now(), peer.Peer{}
	options := append([]grpc.CallOption{grpc.Peer(&reached)}, call.Options...)
	err := t.authorized(func(key grpc.CallOption) error {
		return l.conn.Invoke(attempt, call.Method, call.Request, call.Reply, append(options, key)...)
	})
	if err == nil {
		return nil
	}
	failure = failureOf(err)
	if failure.Code == codes.Internal {
		if unsendable := unsendable(call.Request); unsendable != nil {
			return unsendable
		}
	}
	failure.Sent = reached.Addr != nil
	t.explain(failure, l, began)
	failure.Cut = failure.Cut && long
	if ctx.Err() != nil {
		// Callers whose deadlines are shorter than the timeout must not stay with a frozen server.
		if !long && errors.Is(ctx.Err(), context.DeadlineExceeded) && time.Since(began) >= firstProbe {
			t.avoid(l)
		}
		return failure
	}
	if failure.Code == codes.DeadlineExceeded && attempt.Err() != nil {
		failure.Message = fmt.Sprintf("no answer from %s within %s", t.endpoints[l.server], call.Timeout.Round(time.Millisecond))
	}
	if failure.blamesServer() || call.Insistent && !failure.Invalid() {
		t.config.Log.DebugContext(ctx, "leasehold: moving on from a server",
			"server", t.endpoints[l.server].String(), "method", call.Method, "error", failure.Message)
		t.avoid(l)
	} else if failure.Full() {
		t.passOver(l)
	}
	return failure
}

// unsendable refuses a request that cannot be encoded, which gRPC would report like a broken proxy.
func unsendable(request proto.Message) *Failure {
	if _, err := proto.Marshal(request); err != nil {
		return &Failure{Code: codes.InvalidArgument, Message: "keys, names and metadata must be UTF-8: " + err.Error()}
	}
	return nil
}
