package leasehold

import (
	"context"

	pb "leasehold.invalid/leasehold/leaseholdv1"
)

// A RevokeOption is an option of [Client.Revoke].
type RevokeOption struct{ immediate bool }

// Immediately frees the key at once, even if its holder still works. It is for a holder that is
// known to be dead.
func Immediately() RevokeOption { return RevokeOption{immediate: true} }

// Revoke ends the lease with this token, and needs the role operator. The key stays taken until the
// holder releases it or the lease expires.
//
// It fails with [ErrLost] if there is no such lease. If an attempt that got no answer may have been
// what ended the lease, it fails with [ErrUnavailable] instead.
func (c *Client) Revoke(ctx context.Context, key string, token int64, reason string, options ...RevokeOption) (*pb.Lease, error) {
	request := &pb.RevokeRequest{Key: key, Token: token, Reason: reason}
	for _, option := range options {
		request.Immediate = request.Immediate || option.immediate
	}
	reply, err := pb.NewAdminServiceClient(c.Conn()).Revoke(ctx, request)
	return reply.GetLease(), err
}

// Disable makes a key refuse new and waiting callers with [ErrDisabled], and needs the role operator.
// Present holders keep their leases.
func (c *Client) Disable(ctx context.Context, key, reason string) (*pb.Lock, error) {
	reply, err := pb.NewAdminServiceClient(c.Conn()).Disable(ctx, &pb.DisableRequest{Key: key, Reason: reason})
	return reply.GetLock(), err
}

// Enable undoes [Client.Disable].
func (c *Client) Enable(ctx context.Context, key, reason string) (*pb.Lock, error) {
	reply, err := pb.NewAdminServiceClient(c.Conn()).Enable(ctx, &pb.EnableRequest{Key: key, Reason: reason})
	return reply.GetLock(), err
}

// Forget clears a [Once] mark, so that its work can run again, and reports whether the mark was done.
// It needs the role operator. An attempt that gets no answer is not repeated, since a repeat could
// forget the very run that the first attempt allowed.
func (c *Client) Forget(ctx context.Context, key, mark string) (bool, error) {
	reply, err := pb.NewAdminServiceClient(c.Conn()).Forget(ctx, &pb.ForgetRequest{Key: key, Once: mark})
	return reply.GetForgotten(), err
}
