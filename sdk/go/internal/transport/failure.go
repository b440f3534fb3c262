package transport

import (
	"cmp"
	"strings"
	"time"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// The reasons that the service gives in an ErrorInfo.
const (
	ReasonHeld              = "HELD"
	ReasonAlreadyDone       = "ALREADY_DONE"
	ReasonDisabled          = "DISABLED"
	ReasonLeaseLost         = "LEASE_LOST"
	ReasonNoRunner          = "NO_RUNNER"
	ReasonNoSuchJob         = "NO_SUCH_JOB"
	ReasonNoSuchRun         = "NO_SUCH_RUN"
	ReasonJobInUse          = "JOB_IN_USE"
	ReasonHistoryIncomplete = "HISTORY_INCOMPLETE"
	ReasonRecovering        = "RECOVERING"
	ReasonSuperseded        = "SUPERSEDED"
)

// Failure is a refusal, or an attempt that got no answer.
type Failure struct {
	Code    codes.Code
	Message string
	// Reason and Details come only from the service. A proxy can send any code, but neither of these.
	Reason  string
	Details map[string]string
	// Sent is whether the call may have reached a server.
	Sent bool
	// Cut is whether a working server had been holding the call, which is then no sign of an outage.
	Cut bool
	// Held is how long the call was with a working server, before that answered it or it was cut.
	Held time.Duration
}

// Unavailable makes the failure of a call that got no answer.
func Unavailable(message string) *Failure {
	return &Failure{Code: codes.Unavailable, Message: message}
}

// Unanswered reports whether the outcome is unknown, so that the call should be repeated.
func (f *Failure) Unanswered() bool {
	switch f.Code {
	case codes.Unavailable, codes.Canceled, codes.DeadlineExceeded:
		return true
	case codes.Unknown, codes.Internal:
		return f.Reason == ""
	}
	return false
}

// MayPass reports whether it is an outage or a full server.
func (f *Failure) MayPass() bool {
	return f.Unanswered() || f.Full()
}

// Full reports whether the server is at a limit. The attempt then had no effect.
func (f *Failure) Full() bool { return f.Code == codes.ResourceExhausted }

// Invalid reports whether the request itself is at fault.
func (f *Failure) Invalid() bool {
	return f.Code == codes.InvalidArgument || f.Code == codes.OutOfRange
}

// After gives the failure to report, of this attempt and the one before it. An attempt that is
// cancelled in the midst of an outage says less than the outage does.
func (f *Failure) After(earlier *Failure) *Failure {
	if f == nil || earlier == nil || f.Code != codes.Canceled || f.Cut || earlier.Cut || !earlier.MayPass() {
		return f
	}
	outage := *earlier
	outage.Sent = earlier.Sent || f.Sent
	return &outage
}

// blamesServer reports whether another server might do better. In a recovery all say the same, and
// a superseded call was answered by a healthy one.
func (f *Failure) blamesServer() bool {
	return f.Unanswered() && f.Reason != ReasonRecovering && f.Reason != ReasonSuperseded
}

func failureOf(err error) *Failure {
	answer := status.Convert(err)
	failure := &Failure{Code: answer.Code(), Message: cmp.Or(answer.Message(), "the call ended with "+answer.Code().String())}
	for _, detail := range answer.Details() {
		if info, ok := detail.(*errdetails.ErrorInfo); ok && info.GetDomain() == "leasehold" {
			failure.Reason, failure.Details = info.GetReason(), info.GetMetadata()
		}
	}
	if failure.Reason != "" {
		return failure
	}
	// What follows a proxy's HTTP status is its error page.
	if strings.HasPrefix(failure.Message, "unexpected HTTP status code") {
		failure.Message, _, _ = strings.Cut(failure.Message, ";")
	}
	// gRPC passes some resets off as refusals, such as ENHANCE_YOUR_CALM as a full server.
	if strings.HasPrefix(failure.Message, "stream terminated by RST_STREAM") {
		failure.Code = codes.Unavailable
	}
	failure.Message += certificateAdvice(failure.Message)
	return failure
}

// certificateAdvice says what to do about a refused certificate. gRPC passes on only the text of
// a handshake's error.
func certificateAdvice(message string) string {
	const commands = "; docs/security.md has the commands that make one"
	_, alert, _ := strings.Cut(message, "remote error: tls: ")
	switch {
	case strings.Contains(message, "tls: failed to verify certificate"):
		return ". The server needs a current certificate that names this host, from an authority that the client" +
			" trusts (WithCAFile or LEASEHOLD_CA_CERT)" + commands
	case strings.Contains(alert, "certificate"):
		return ". The client needs a current certificate (WithCertificateFiles or LEASEHOLD_CLIENT_CERT), from an" +
			" authority that the server trusts" + commands
	}
	return ""
}
