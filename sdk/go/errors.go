package leasehold

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"google.golang.org/grpc/codes"

	"leasehold.invalid/leasehold/internal/transport"
)

// The kinds of error, for [errors.Is].
var (
	// ErrHeld means that others hold the key or are ahead in line. [HeldError] says who.
	ErrHeld = errors.New("leasehold: the key is held")
	// ErrAlreadyDone means that the work with this [Once] mark has been done.
	ErrAlreadyDone = errors.New("leasehold: the work is already done")
	// ErrDisabled means that an operator disabled the key.
	ErrDisabled = errors.New("leasehold: the key is disabled")
	// ErrLost means that the lease is no longer ours. [LostError] says why.
	ErrLost = errors.New("leasehold: the lease was lost")
	// ErrReleased is the cause with which a released lease's context ends.
	ErrReleased = errors.New("leasehold: the lease was released")
	// ErrReentrant means that work under a lease would wait for that lease's own key.
	ErrReentrant = errors.New("leasehold: the caller would wait for its own lease")
	// ErrNoRunner means that no runner of the job is connected.
	ErrNoRunner = errors.New("leasehold: the job has no runner")
	// ErrNoSuchJob means that no runner has offered the job.
	ErrNoSuchJob = errors.New("leasehold: there is no such job")
	// ErrNoSuchRun means that the run is not among its job's last 20.
	ErrNoSuchRun = errors.New("leasehold: there is no such run")
	// ErrJobInUse means that the job cannot be deleted while a runner is connected.
	ErrJobInUse = errors.New("leasehold: the job has a runner")
	// ErrHistoryIncomplete means that the history is not whole for the time asked about.
	ErrHistoryIncomplete = errors.New("leasehold: the history is incomplete")
	// ErrUnavailable means that no server gave an answer. The call may have taken effect.
	ErrUnavailable = errors.New("leasehold: the service is unavailable")
	// ErrInvalid means that a request or a setting is malformed.
	ErrInvalid = errors.New("leasehold: invalid argument")
	// ErrDenied means that the service or a proxy refuses the caller's credentials or role.
	ErrDenied = errors.New("leasehold: access is denied")
	// ErrLimitReached means that the service is at one of its limits.
	ErrLimitReached = errors.New("leasehold: a limit is reached")
	// ErrClosed means that the client was closed.
	ErrClosed = errors.New("leasehold: the client is closed")
)

// HeldError says who stands between a caller and a key. It matches [ErrHeld].
type HeldError struct {
	Key string
	// Owner, Token, Since and Until describe the oldest holder, and are zero between holders. The
	// times are the database's.
	Owner        string
	Token        int64
	Since, Until time.Time
	Waiters      int

	message string
}

func (e *HeldError) Error() string { return "leasehold: " + e.message }
func (e *HeldError) Unwrap() error { return ErrHeld }

// Loss is a way to lose a lease.
type Loss int

const (
	// LossExpired means that no renewal was confirmed before the lease's deadline.
	LossExpired Loss = iota + 1
	// LossEnded means that the service no longer honours the lease, as when it is revoked.
	LossEnded
	// LossMaxHold means that the lease was held for as long as [MaxHold] allows.
	LossMaxHold
	// LossAbandoned means that its holder called [Lease.Abandon].
	LossAbandoned
)

func (l Loss) String() string {
	switch l {
	case LossExpired:
		return "no renewal was confirmed in time"
	case LossEnded:
		return "the service says that it was revoked or has ended"
	case LossMaxHold:
		return "it reached its longest allowed hold"
	case LossAbandoned:
		return "its holder gave it up"
	}
	return fmt.Sprintf("Loss(%d)", int(l))
}

// LostError says which lease was lost, and how. It matches [ErrLost].
type LostError struct {
	Key   string
	Token int64
	Loss  Loss
}

func (e *LostError) Error() string {
	return fmt.Sprintf("leasehold: the lease on %q was lost: %s", e.Key, e.Loss)
}

func (e *LostError) Unwrap() error { return ErrLost }

// StatusError is any other refusal, or the last failure of a call that got no answer. It is no gRPC
// status, so that a handler which returns it does not pass the lock service's code off as its own.
type StatusError struct {
	Code codes.Code
	// Reason is the service's own, such as RECOVERING. It is empty if the service did not answer.
	Reason  string
	Message string

	kind error
}

func (e *StatusError) Error() string {
	if e.kind == ErrUnavailable || e.kind == ErrDenied {
		return e.kind.Error() + ": " + e.Message
	}
	return "leasehold: " + e.Message
}

func (e *StatusError) Unwrap() error { return e.kind }

var kindOfReason = map[string]error{
	transport.ReasonAlreadyDone:       ErrAlreadyDone,
	transport.ReasonDisabled:          ErrDisabled,
	transport.ReasonLeaseLost:         ErrLost,
	transport.ReasonNoRunner:          ErrNoRunner,
	transport.ReasonNoSuchJob:         ErrNoSuchJob,
	transport.ReasonNoSuchRun:         ErrNoSuchRun,
	transport.ReasonJobInUse:          ErrJobInUse,
	transport.ReasonHistoryIncomplete: ErrHistoryIncomplete,
}

// errorOf gives the error of a call that was made under ctx.
func errorOf(ctx context.Context, failure *transport.Failure) error {
	if failure == nil {
		return nil
	}
	if failure.Reason == transport.ReasonHeld {
		return heldError(failure)
	}
	err := &StatusError{Code: failure.Code, Reason: failure.Reason, Message: failure.Message}
	switch {
	case kindOfReason[failure.Reason] != nil:
		err.kind = kindOfReason[failure.Reason]
	case failure.Invalid():
		err.kind = ErrInvalid
	case failure.Code == codes.Unauthenticated, failure.Code == codes.PermissionDenied:
		err.kind = ErrDenied
	case failure.Code == codes.ResourceExhausted:
		err.kind = ErrLimitReached
	case failure.Unanswered():
		err.kind = ErrUnavailable
	}
	switch {
	case ctx.Err() == nil || !failure.MayPass():
		return err
	case failure.Code == codes.Canceled:
		return interruption(ctx)
	}
	return fmt.Errorf("%w, after %w", interruption(ctx), err)
}

// interruption is the error of a context that has ended. It matches the context's cause too.
func interruption(ctx context.Context) error {
	err, cause := ctx.Err(), context.Cause(ctx)
	if cause == ErrClosed || errors.Is(cause, err) {
		return cause
	}
	return fmt.Errorf("%w: %w", err, cause)
}

func heldError(failure *transport.Failure) *HeldError {
	details := failure.Details
	held := &HeldError{Key: details["key"], Owner: details["owner"], message: failure.Message}
	// What is absent stays zero.
	held.Token, _ = strconv.ParseInt(details["token"], 10, 64)
	held.Waiters, _ = strconv.Atoi(details["waiters"])
	held.Since, _ = time.Parse(time.RFC3339, details["acquire_time"])
	held.Until, _ = time.Parse(time.RFC3339, details["expire_time"])
	return held
}

func invalid(format string, arguments ...any) error {
	return &StatusError{Code: codes.InvalidArgument, Message: fmt.Sprintf(format, arguments...), kind: ErrInvalid}
}

// mayPass reports whether an error is an outage or a full server.
func mayPass(err error) bool {
	return errors.Is(err, ErrUnavailable) || errors.Is(err, ErrLimitReached)
}
