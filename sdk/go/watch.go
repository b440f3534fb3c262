package leasehold

import (
	"context"
	"iter"

	"google.golang.org/protobuf/proto"

	"leasehold.invalid/leasehold/internal/transport"
	pb "leasehold.invalid/leasehold/leaseholdv1"
)

// Update is what a watch yields: an event or, if Event is nil, a snapshot.
type Update struct {
	// Event is the next change.
	Event *pb.Event
	// Snapshot has every key that is not simply free, and replaces whatever was known.
	Snapshot []*pb.Lock
	// Revision is where to resume from, with [After].
	Revision int64
}

// A WatchOption is an option of [Client.Watch] and [Client.WatchPrefix].
type WatchOption struct{ after int64 }

// After starts a watch after a revision, with no snapshot if the history still reaches back to it.
func After(revision int64) WatchOption { return WatchOption{after: revision} }

// Watch yields a snapshot of a key, and then every event, in order and once. A new snapshot comes
// whenever the history cannot continue from where the watch was.
//
// Once it has started, it outlasts any outage. It ends when the loop does, or after yielding an
// error, such as that of its context.
func (c *Client) Watch(ctx context.Context, key string, options ...WatchOption) iter.Seq2[Update, error] {
	return c.watch(ctx, &pb.WatchRequest{Target: &pb.WatchRequest_Key{Key: key}}, options)
}

// WatchPrefix is like [Client.Watch], for every key with a prefix. The empty prefix is the whole namespace.
func (c *Client) WatchPrefix(ctx context.Context, prefix string, options ...WatchOption) iter.Seq2[Update, error] {
	if prefix == "" {
		return c.watch(ctx, &pb.WatchRequest{}, options)
	}
	return c.watch(ctx, &pb.WatchRequest{Target: &pb.WatchRequest_Prefix{Prefix: prefix}}, options)
}

func (c *Client) watch(ctx context.Context, first *pb.WatchRequest, options []WatchOption) iter.Seq2[Update, error] {
	first.Namespace = c.namespace
	for _, option := range options {
		first.AfterRevision = option.after
	}
	return func(yield func(Update, error) bool) {
		ctx, stop := c.whileOpen(ctx)
		defer stop()
		backoff, after := c.transport.Backoff(), first.AfterRevision
		for {
			request := proto.Clone(first).(*pb.WatchRequest)
			request.AfterRevision = after
			var parts []*pb.Lock
			failure := c.transport.Watch(ctx, request, func(message *pb.WatchResponse) bool {
				backoff.Patience = transport.Forever
				backoff.Reset()
				// The revision is zero within a snapshot, and a watch that breaks there needs a new one.
				if message.Snapshot != nil || message.Revision != 0 {
					after = message.Revision
				}
				parts = append(parts, message.GetSnapshot().GetLocks()...)
				if message.GetSnapshot().GetComplete() {
					if !yield(Update{Snapshot: parts, Revision: message.Revision}, nil) {
						return false
					}
					parts = nil
				}
				for _, event := range message.Events {
					if !yield(Update{Event: event, Revision: event.Revision}, nil) {
						return false
					}
				}
				return true
			})
			if failure == nil {
				return
			}
			if !failure.MayPass() || !backoff.Pause(ctx) {
				yield(Update{}, errorOf(ctx, failure))
				return
			}
		}
	}
}
