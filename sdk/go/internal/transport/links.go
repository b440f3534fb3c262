package transport

import (
	"context"
	"net"
	"slices"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
)

const (
	connectTimeout = 2 * time.Second
	// Proxies allow as few as 100 streams on a connection, and waiters must not use them all up.
	callsPerLink = 96
	// A key with all its holders and their metadata can come near gRPC's default of 4 MiB.
	largestAnswer = 64 << 20
)

// Lane names a set of connections. Renewals have their own, so that nothing can queue ahead of them.
type Lane int

const (
	Calls Lane = iota
	Background
)

// link is one connection. The transport's mutex guards its plain fields.
type link struct {
	conn   *grpc.ClientConn
	server int
	lane   Lane
	dialed atomic.Pointer[dialed]

	calls, longCalls int
	probing          bool
	// namesNamespace is as in its latest long call, so that a proxy sends the probes after that call.
	namesNamespace bool
	// A retired link gets no new calls, and is closed after its last.
	retired bool
	// heard is when a probe last found its server serving.
	heard  time.Time
	silent bool
}

// dialed says which of its endpoint's addresses a link reached, and when.
type dialed struct {
	address string
	at      time.Time
}

// take gives a link to the present server, for one call, and says whether that call is to name its namespace.
func (t *Transport) take(lane Lane, long bool) (*link, bool, *Failure) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.closed {
		return nil, false, Unavailable("the client is closed")
	}
	t.reviewIfDue()
	at := slices.IndexFunc(t.links, func(l *link) bool {
		return l.server == t.choice.server && l.lane == lane && !l.retired && l.calls < callsPerLink
	})
	if at < 0 {
		opened, err := t.open(candidate{server: t.choice.server}, lane)
		if err != nil {
			// The settings were good once, so a certificate is most likely being replaced just now.
			return nil, false, Unavailable(err.Error())
		}
		at, t.links = len(t.links), append(t.links, opened)
	}
	taken := t.links[at]
	taken.calls++
	if long {
		taken.longCalls++
		taken.namesNamespace = !t.choice.hasFailed
		if !taken.probing {
			taken.probing = true
			t.running.Go(func() { t.probe(taken) })
		}
	}
	return taken, !t.choice.hasFailed, nil
}

// put ends a call's use of its link.
func (t *Transport) put(l *link, long bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	l.calls--
	if long {
		l.longCalls--
	}
	t.closeIfDone(l)
}

// avoid moves on to the next server. The link may be dead without being closed, so later calls get
// a new one, which also lets a load balancer choose again. Calls under way keep the old one.
func (t *Transport) avoid(l *link) {
	t.mu.Lock()
	defer t.mu.Unlock()
	// Only the first of the calls that fail together acts.
	if l.retired {
		return
	}
	l.retired = true
	if dialed := l.dialed.Load(); dialed != nil {
		t.endpoints[l.server].blame(dialed.address)
	}
	t.leave(l.server)
	t.closeIfDone(l)
}

// passOver moves on from a server that is full. New connections would add to its load, so the link
// is kept, unless a new one would reach another of the name's addresses.
func (t *Transport) passOver(l *link) {
	if t.endpoints[l.server].name.count() > 1 {
		t.avoid(l)
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.leave(l.server)
}

// MoveOn sends later calls to the next server.
func (t *Transport) MoveOn() {
	if l, _, failure := t.take(Calls, false); failure == nil {
		t.avoid(l)
		t.put(l, false)
	}
}

func (t *Transport) leave(server int) {
	if t.choice.server == server {
		t.choice = choice{server: (server + 1) % len(t.endpoints), hasFailed: true, reviewAt: time.Now().Add(betweenReviews)}
	}
}

// round is how many moves it takes to have tried every address of every endpoint.
func (t *Transport) round() int {
	most := 1
	for _, each := range t.endpoints {
		most = max(most, each.name.count())
	}
	return most * len(t.endpoints)
}

func (t *Transport) closeIfDone(l *link) {
	if at := slices.Index(t.links, l); at >= 0 && l.retired && l.calls == 0 {
		t.links = slices.Delete(t.links, at, at+1)
		t.running.Go(func() { l.conn.Close() })
	}
}

// open makes a link, which connects at its first call.
func (t *Transport) open(to candidate, lane Lane) (*link, error) {
	opened, endpoint := &link{server: to.server, lane: lane}, t.endpoints[to.server]
	security := insecure.NewCredentials()
	if endpoint.secure {
		security = credentials.NewTLS(nil)
	}
	if t.config.TLS != nil {
		config, err := t.config.TLS()
		if err != nil {
			return nil, err
		}
		security = credentials.NewTLS(config)
	}
	options := []grpc.DialOption{
		grpc.WithTransportCredentials(security),
		grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) {
			if to.address != "" {
				return endpoint.dialAt(ctx, to.address)
			}
			conn, address, err := endpoint.dial(ctx, t.ctx, t.affinity)
			if err == nil {
				opened.dialed.Store(&dialed{address, time.Now()})
			}
			return conn, err
		}),
		grpc.WithConnectParams(grpc.ConnectParams{Backoff: backoff.DefaultConfig, MinConnectTimeout: connectTimeout}),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(largestAnswer)),
	}
	var err error
	opened.conn, err = grpc.NewClient("passthrough:///"+endpoint.String(), append(options, t.config.DialOptions...)...)
	return opened, err
}
