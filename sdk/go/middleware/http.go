package middleware

import (
	"bufio"
	"context"
	"fmt"
	"maps"
	"net"
	"net/http"
	"strconv"

	"leasehold.invalid/leasehold"
)

// HTTP guards a handler. A status of 400 or more counts as a failure, and so does a response whose
// caller hangs up midway. Once the lease is lost, the handler's writes fail: the caller gets 503, or a
// broken response if part of it was already written.
func HTTP(client *leasehold.Client, choose func(*http.Request) *Lock) func(http.Handler) http.Handler {
	return With(client).HTTP(choose)
}

// HTTP is the function [HTTP], with the locks of this guard.
func (g Guard) HTTP(choose func(*http.Request) *Lock) func(http.Handler) http.Handler {
	return func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			lock := choose(r)
			if lock == nil {
				next.ServeHTTP(w, r)
				return
			}
			response, outerHeaders := &guardedResponse{ResponseWriter: w, request: r}, w.Header().Clone()
			refused := g.run(r.Context(), lock, func(ctx context.Context) error {
				response.lease = leasehold.FromContext(ctx)
				next.ServeHTTP(response, r.WithContext(ctx))
				return response.outcome()
			})
			if refused == nil {
				response.letGo()
				return
			}
			if response.status != 0 {
				// Otherwise half a response would pass for a whole one.
				panic(http.ErrAbortHandler)
			}
			clear(w.Header())
			maps.Copy(w.Header(), outerHeaders)
			http.Error(w, refused.message, refused.status)
		})
	}
}

type guardedResponse struct {
	http.ResponseWriter
	request *http.Request
	lease   *leasehold.Lease
	// status is zero until the response has begun.
	status int
	// length is that of the body, or -1 if it was not declared.
	length, written int64
	// held is the last byte of that length. A caller that had it could be back before the release.
	held    []byte
	flushed bool
	failure error
}

func (g *guardedResponse) outcome() error {
	switch {
	case g.status >= 400:
		return fmt.Errorf("HTTP status %d", g.status)
	case g.failure != nil:
		return g.failure
	case g.written < g.length:
		return fmt.Errorf("the response ended after %d of %d bytes", g.written, g.length)
	case g.status == 0, g.flushed && g.length < 0:
		// A handler whose caller has hung up returns without a word, and has not succeeded.
		return g.request.Context().Err()
	}
	return nil
}

func (g *guardedResponse) begin(status int) error {
	err := lossOf(g.lease)
	// Other statuses below 200 come ahead of the response.
	if err == nil && g.status == 0 && (status >= 200 || status == http.StatusSwitchingProtocols) {
		g.status, g.length = status, g.declaredLength(status)
	}
	return err
}

func (g *guardedResponse) declaredLength(status int) int64 {
	if g.request.Method == http.MethodHead || status == http.StatusNoContent || status == http.StatusNotModified {
		return 0
	}
	if length, err := strconv.ParseInt(g.Header().Get("Content-Length"), 10, 64); err == nil {
		return length
	}
	return -1
}

func (g *guardedResponse) letGo() {
	if g.held != nil {
		g.ResponseWriter.Write(g.held)
		g.held = nil
	}
}

func (g *guardedResponse) WriteHeader(status int) {
	if g.begin(status) == nil {
		g.ResponseWriter.WriteHeader(status)
	}
}

func (g *guardedResponse) Write(data []byte) (int, error) {
	if err := g.begin(http.StatusOK); err != nil {
		return 0, err
	}
	sent := data
	if len(data) > 0 {
		g.letGo()
		if g.written += int64(len(data)); g.written == g.length {
			sent, g.held = data[:len(data)-1], []byte{data[len(data)-1]}
		}
	}
	count, err := g.ResponseWriter.Write(sent)
	if err == nil {
		return len(data), nil
	}
	// A write to a response that has no body is no sign of a hang-up.
	if g.length != 0 {
		g.failure = err
	}
	return count, err
}

func (g *guardedResponse) Flush() { g.FlushError() }

func (g *guardedResponse) FlushError() error {
	if err := g.begin(http.StatusOK); err != nil {
		return err
	}
	g.letGo()
	g.flushed = true
	return http.NewResponseController(g.ResponseWriter).Flush()
}

func (g *guardedResponse) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	if err := lossOf(g.lease); err != nil {
		return nil, nil, err
	}
	conn, buffer, err := http.NewResponseController(g.ResponseWriter).Hijack()
	if err == nil {
		g.status, g.length = http.StatusSwitchingProtocols, 0
	}
	return conn, buffer, err
}

// Unwrap serves [http.ResponseController].
func (g *guardedResponse) Unwrap() http.ResponseWriter { return g.ResponseWriter }
