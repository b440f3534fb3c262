// Package middleware guards a gRPC or HTTP handler with a lock, across all of a service's replicas.
//
// A function chooses the lock for each request. The handler finds its lease with
// [leasehold.FromContext], and its context ends if the lease is lost. The lease is released when the
// handler returns, with the response's outcome.
//
//	when                                      gRPC                 HTTP
//	the key is busy                           ABORTED              409
//	the Once mark is done                     ALREADY_EXISTS       409
//	the key is disabled                       FAILED_PRECONDITION  423
//	the key or an option is not valid         INVALID_ARGUMENT     400
//	the lease is lost, or the service is out  UNAVAILABLE          503
//	the service refuses this program          INTERNAL             500
//
// Put authentication outside these, so that strangers cannot take keys.
package middleware

import (
	"context"
	"errors"
	"log/slog"
	"net/http"

	"google.golang.org/grpc/codes"

	"leasehold.invalid/leasehold"
)

// Lock is the lock that a request needs. A nil *Lock lets the request through unguarded.
type Lock struct {
	key     string
	options []leasehold.Option
}

// Key chooses a lock. A busy key is refused at once, unless the options have [leasehold.MaxWait].
func Key(key string, options ...leasehold.Option) *Lock {
	return &Lock{key, append([]leasehold.Option{leasehold.MaxWait(0)}, options...)}
}

// Guard makes middleware that takes its locks from any [leasehold.Locker].
type Guard struct {
	locker leasehold.Locker
}

// With makes a guard, such as one on a [leasehold.InProcess]. It logs to the locker's Logger, if it has one.
func With(locker leasehold.Locker) Guard { return Guard{locker} }

func (g Guard) logger() *slog.Logger {
	if logging, ok := g.locker.(interface{ Logger() *slog.Logger }); ok {
		return logging.Logger()
	}
	return slog.Default()
}

// refusal says nothing of holders or servers: the caller may be a stranger to the lock service.
type refusal struct {
	code    codes.Code
	status  int
	message string
}

// run runs a handler under the lock. It gives a refusal if the handler did not run, or lost its lease.
func (g Guard) run(ctx context.Context, l *Lock, handle func(context.Context) error) *refusal {
	var ran bool
	var handled, ended error
	err := g.locker.Do(ctx, l.key, func(ctx context.Context, lease *leasehold.Lease) error {
		ran, handled = true, handle(ctx)
		ended = lossOf(lease)
		return handled
	}, l.options...)
	switch {
	case !ran:
	case ended != nil:
		err = ended
	default:
		// The work is done whatever became of the release, so the caller gets its response.
		if handled == nil && err != nil {
			g.logger().WarnContext(ctx, "leasehold: a request's release was not confirmed", "key", l.key, "error", err)
		}
		return nil
	}
	refused := refusalOf(err)
	if refused.status >= 500 && ctx.Err() == nil {
		g.logger().WarnContext(ctx, "leasehold: a request failed for want of its lock", "key", l.key, "error", err)
	}
	return refused
}

// lossOf is nil while the lease is held, and also if the handler chose to release it early.
func lossOf(lease *leasehold.Lease) error {
	if err := lease.Err(); err != leasehold.ErrReleased {
		return err
	}
	return nil
}

func refusalOf(err error) *refusal {
	is := func(kind error) bool { return errors.Is(err, kind) }
	switch {
	case is(leasehold.ErrHeld):
		return &refusal{codes.Aborted, http.StatusConflict, "this is already in progress"}
	case is(leasehold.ErrAlreadyDone):
		return &refusal{codes.AlreadyExists, http.StatusConflict, "this is already done"}
	case is(leasehold.ErrDisabled):
		return &refusal{codes.FailedPrecondition, http.StatusLocked, "an operator has disabled this"}
	case is(leasehold.ErrInvalid):
		return &refusal{codes.InvalidArgument, http.StatusBadRequest, err.Error()}
	case is(leasehold.ErrLost):
		return &refusal{codes.Unavailable, http.StatusServiceUnavailable, "stopped: the lock was lost"}
	case is(context.Canceled):
		return &refusal{codes.Canceled, http.StatusServiceUnavailable, "the request was cancelled"}
	case is(context.DeadlineExceeded):
		return &refusal{codes.DeadlineExceeded, http.StatusServiceUnavailable, "the request's deadline passed"}
	case is(leasehold.ErrUnavailable), is(leasehold.ErrLimitReached), is(leasehold.ErrClosed):
		return &refusal{codes.Unavailable, http.StatusServiceUnavailable, "the lock service is unavailable"}
	}
	return &refusal{codes.Internal, http.StatusInternalServerError, "the lock could not be taken"}
}
