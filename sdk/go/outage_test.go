package leasehold_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"leasehold.invalid/leasehold"
	kit "leasehold.invalid/leasehold/internal/testkit"
)

// proxy starts an HTTP/2 server, and gives its endpoint.
func proxy(t *testing.T, handler http.HandlerFunc) string {
	front := httptest.NewUnstartedServer(handler)
	front.Config.Protocols = plainHTTP2()
	front.Start()
	t.Cleanup(front.Close)
	return front.URL
}

func plainHTTP2() *http.Protocols {
	var protocols http.Protocols
	protocols.SetUnencryptedHTTP2(true)
	return &protocols
}

// forwarder passes calls on to the tests' server.
func forwarder() *httputil.ReverseProxy {
	forward := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: endpoints})
	forward.Transport = &http.Transport{Protocols: plainHTTP2()}
	return forward
}

func page(status int) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(status)
		fmt.Fprint(w, "<html><body>Sorry</body></html>")
	}
}

func reset(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }

func TestAProxysAnswerIsADenialOrAnOutageAndNeverBusy(t *testing.T) {
	ctx, observer := parallel(t)
	for _, each := range []struct {
		answer http.HandlerFunc
		kind   error
		text   string
	}{
		{page(401), leasehold.ErrDenied, "401"},
		{page(403), leasehold.ErrDenied, "403"},
		{page(502), leasehold.ErrUnavailable, "502"},
		{page(503), leasehold.ErrUnavailable, "503"},
		{page(504), leasehold.ErrUnavailable, "504"},
		{reset, leasehold.ErrUnavailable, "RST_STREAM"},
	} {
		err := errOf(beside(t, observer, proxy(t, each.answer), leasehold.WithRetryFor(time.Second)).Lock(ctx, "k"))
		if !errors.Is(err, each.kind) || !strings.Contains(err.Error(), each.text) || strings.Contains(err.Error(), "html") {
			t.Errorf("%s: %v", each.text, err)
		}
	}
}

func TestAWaitThatAProxyKeepsCuttingOutlastsTheRetries(t *testing.T) {
	for name, cut := range map[string]http.HandlerFunc{"504": page(504), "reset": reset} {
		t.Run(name, func(t *testing.T) {
			ctx, holder := parallel(t)
			lease := kit.Must(holder.Lock(ctx, "k"))
			var cuts atomic.Int32
			forward := forwarder()
			forward.ErrorHandler = func(w http.ResponseWriter, r *http.Request, _ error) {
				cuts.Add(1)
				cut(w, r)
			}
			client := beside(t, holder, proxy(t, func(w http.ResponseWriter, r *http.Request) {
				ctx, cancel := context.WithTimeout(r.Context(), time.Second)
				defer cancel()
				forward.ServeHTTP(w, r.WithContext(ctx))
			}), leasehold.WithRetryFor(2*time.Second))
			waited := kit.Go(func() error { return errOf(client.Lock(ctx, "k")) })
			kit.Eventually(t, "many cuts", func() bool { return cuts.Load() >= 6 || len(waited) > 0 })
			kit.OK(t, lease.Release(ctx))
			kit.OK(t, kit.Receive(t, waited))
		})
	}
}

func TestAProxyThatTimesOutOnADeadServerIsAnOutage(t *testing.T) {
	ctx, observer := parallel(t)
	client := beside(t, observer, proxy(t, func(w http.ResponseWriter, r *http.Request) {
		time.Sleep(600 * time.Millisecond)
		page(504)(w, r)
	}), leasehold.WithRetryFor(time.Second))
	kit.Is(t, errOf(client.Lock(ctx, "k")), leasehold.ErrUnavailable)
}

func TestAContextThatEndsInAnOutageNamesTheOutage(t *testing.T) {
	ctx, observer := parallel(t)
	down := proxy(t, page(503))
	brief, cancel := context.WithTimeout(ctx, 3*time.Second)
	defer cancel()
	connected := kit.Go(func() error { return errOf(leasehold.Connect(brief, down)) })
	for _, err := range []error{errOf(beside(t, observer, down).Lock(brief, "k")), kit.Receive(t, connected)} {
		kit.Is(t, err, context.DeadlineExceeded)
		kit.Is(t, err, leasehold.ErrUnavailable)
	}
}

func TestHoldersAndWaitersMoveOnFromAFrozenServer(t *testing.T) {
	ctx, rival := parallel(t)
	link := kit.NewLink(t, endpoints)
	list := strings.Join([]string{proxy(t, page(502)), link.Endpoint, endpoints}, ",")
	holder, waiter := beside(t, rival, list), beside(t, rival, list)
	held := kit.Must(holder.Lock(ctx, "held", leasehold.TTL(8*time.Second)))
	busy := kit.Must(rival.Lock(ctx, "busy"))
	waited := kit.Go(func() error { return errOf(waiter.Lock(ctx, "busy", leasehold.TTL(time.Hour))) })
	awaitWaiters(t, rival, "busy", 1)

	link.Silence()
	deadline := held.Deadline()
	// The grant goes to the frozen link, and the waiter must collect it by the other.
	kit.OK(t, busy.Release(ctx))
	kit.OK(t, kit.Receive(t, waited))
	kit.Eventually(t, "a renewal", func() bool { return held.Deadline().After(deadline.Add(time.Second)) || held.Err() != nil })
	kit.OK(t, held.Release(ctx))
}

func TestCallsWithShortDeadlinesMoveOnFromAFrozenServer(t *testing.T) {
	ctx, observer := parallel(t)
	link := kit.NewLink(t, endpoints)
	client := beside(t, observer, link.Endpoint+","+endpoints)
	kit.Must(client.Get(ctx, "k"))
	link.Silence()
	kit.Eventually(t, "an answer", func() bool {
		brief, cancel := context.WithTimeout(ctx, time.Second)
		defer cancel()
		return errOf(client.Get(brief, "k")) == nil
	})
}

func TestAReleaseThatOneServerRefusesGoesToTheNext(t *testing.T) {
	ctx, observer := parallel(t)
	forward := forwarder()
	list := proxy(t, func(w http.ResponseWriter, r *http.Request) {
		if strings.HasSuffix(r.URL.Path, "Release") {
			page(403)(w, r)
		} else {
			forward.ServeHTTP(w, r)
		}
	}) + "," + endpoints

	kit.OK(t, kit.Must(beside(t, observer, list).Lock(ctx, "released")).Release(ctx))
	closing := beside(t, observer, list)
	kit.Must(closing.Lock(ctx, "closed", leasehold.TTL(time.Hour)))
	kit.OK(t, closing.Close())
	kit.Equal(t, isFree(observer, "released") && isFree(observer, "closed"), true)
}
