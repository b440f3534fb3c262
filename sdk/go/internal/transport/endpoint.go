package transport

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"
)

// endpoint is one entry of the list of servers. Its name may stand for several addresses.
type endpoint struct {
	name   name
	port   string
	secure bool

	mu sync.Mutex
	// failed says when each address last let a call down.
	failed map[string]time.Time
}

func parseEndpoints(list string, tlsSetUp bool) ([]*endpoint, error) {
	var endpoints []*endpoint
	for text := range strings.SplitSeq(list, ",") {
		if text = strings.TrimSpace(text); text == "" {
			continue
		}
		if strings.Contains(text, "@") {
			// Not quoted, since it may hold a password.
			return nil, errors.New("an endpoint cannot hold a user name: use an API key")
		}
		parsed, err := parseEndpoint(text, tlsSetUp)
		if err != nil {
			return nil, fmt.Errorf("bad endpoint %q: %w", text, err)
		}
		endpoints = append(endpoints, parsed)
	}
	if len(endpoints) == 0 {
		return nil, errors.New("no endpoint was given")
	}
	return endpoints, nil
}

func parseEndpoint(text string, tlsSetUp bool) (*endpoint, error) {
	parsed := &endpoint{port: "7420", secure: tlsSetUp, failed: map[string]time.Time{}, name: name{resolve: net.DefaultResolver.LookupIPAddr}}
	if scheme, rest, found := strings.Cut(text, "://"); found {
		switch {
		case scheme == "https":
			parsed.port, parsed.secure = "443", true
		case scheme != "http":
			return nil, errors.New("the scheme must be http or https")
		case tlsSetUp:
			return nil, errors.New("TLS is set up, so it cannot be http://")
		default:
			parsed.port = "80"
		}
		text = rest
	}
	text = strings.TrimRight(text, "/")
	address, err := url.Parse("//" + text)
	if err != nil || address.Host != text || address.Hostname() == "" ||
		strings.Contains(address.Hostname(), ":") && text[0] != '[' {
		return nil, errors.New("not host:port")
	}
	parsed.name.host = address.Hostname()
	if address.Port() != "" {
		parsed.port = address.Port()
	}
	if _, err := strconv.ParseUint(parsed.port, 10, 16); err != nil {
		return nil, errors.New("the port must be below 65536")
	}
	return parsed, nil
}

func (e *endpoint) String() string {
	return net.JoinHostPort(e.name.host, e.port)
}

// dial connects to the address that failed longest ago, if ever, and says which that was. So a name
// that stands for several servers is not stuck with one that accepts connections but cannot serve.
// Among those that never failed, it takes the namespace's first choice.
func (e *endpoint) dial(ctx, lifetime context.Context, affinity affinity) (net.Conn, string, error) {
	addresses, err := e.name.addresses(ctx, lifetime)
	if err != nil {
		return nil, "", err
	}
	affinity.rank(addresses)
	e.mu.Lock()
	current := make(map[string]time.Time, len(addresses))
	for _, address := range addresses {
		current[address] = e.failed[address]
	}
	e.failed = current
	slices.SortStableFunc(addresses, func(a, b string) int { return current[a].Compare(current[b]) })
	e.mu.Unlock()

	for _, address := range addresses {
		var conn net.Conn
		if conn, err = e.dialAt(ctx, address); err == nil {
			return conn, address, nil
		}
		e.blame(address)
		if ctx.Err() != nil {
			break
		}
	}
	return nil, "", err
}

func (e *endpoint) dialAt(ctx context.Context, address string) (net.Conn, error) {
	return new(net.Dialer).DialContext(ctx, "tcp", net.JoinHostPort(address, e.port))
}

func (e *endpoint) forgive(address string) {
	e.mu.Lock()
	defer e.mu.Unlock()
	delete(e.failed, address)
}

func (e *endpoint) blame(address string) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.failed[address] = time.Now()
}
