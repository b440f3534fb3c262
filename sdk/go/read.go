package leasehold

import (
	"context"
	"iter"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/types/known/timestamppb"

	pb "leasehold.invalid/leasehold/leaseholdv1"
)

// Get shows a key's holders and waiters. A key that was never used is simply free.
func (c *Client) Get(ctx context.Context, key string) (*pb.Lock, error) {
	reply, err := pb.NewLockServiceClient(c.Conn()).Get(ctx, &pb.GetRequest{Key: key})
	return reply.GetLock(), err
}

// Check tells a protected resource whether a token belongs to a live lease on the key.
func (c *Client) Check(ctx context.Context, key string, token int64) (bool, error) {
	reply, err := pb.NewLockServiceClient(c.Conn()).Check(ctx, &pb.CheckRequest{Key: key, Token: token})
	return reply.GetValid(), err
}

// List yields the keys with this prefix that are held, awaited or disabled, in order. An error is
// the last thing that it yields.
func (c *Client) List(ctx context.Context, prefix string) iter.Seq2[*pb.Lock, error] {
	return paged(func(token string) ([]*pb.Lock, string, error) {
		page, err := pb.NewLockServiceClient(c.Conn()).List(ctx, &pb.ListRequest{Prefix: prefix, PageToken: token})
		return page.GetLocks(), page.GetNextPageToken(), err
	})
}

// History yields a key's past events, newest first. The empty key stands for every key. An error is
// the last thing that it yields.
func (c *Client) History(ctx context.Context, key string) iter.Seq2[*pb.Event, error] {
	return paged(func(token string) ([]*pb.Event, string, error) {
		page, err := pb.NewLockServiceClient(c.Conn()).History(ctx, &pb.HistoryRequest{Key: key, PageToken: token})
		return page.GetEvents(), page.GetNextPageToken(), err
	})
}

// HistoryFilter selects the events that pass every field that is set.
type HistoryFilter struct {
	Key, Prefix string
	// Until itself is left out.
	Since, Until time.Time
	Kinds        []pb.EventKind
	Actor        string
}

// SearchHistory is [Client.History] with filters. If the history is not whole for the filter's times,
// it yields the events that there are, and then [ErrHistoryIncomplete].
func (c *Client) SearchHistory(ctx context.Context, filter HistoryFilter) iter.Seq2[*pb.Event, error] {
	return paged(func(token string) ([]*pb.Event, string, error) {
		page, err := pb.NewLockServiceClient(c.Conn()).SearchHistory(ctx, &pb.SearchHistoryRequest{
			Key: filter.Key, Prefix: filter.Prefix, StartTime: timestamp(filter.Since), EndTime: timestamp(filter.Until),
			Kinds: filter.Kinds, Actor: filter.Actor, PageToken: token,
		})
		return page.GetEvents(), page.GetNextPageToken(), orIncomplete(err, page.GetWarning())
	})
}

// HoldersAt gives the leases that had a key at a past time. If the history cannot tell them all, it
// gives those that it knows, and [ErrHistoryIncomplete].
func (c *Client) HoldersAt(ctx context.Context, key string, at time.Time) ([]*pb.Lease, error) {
	var holders []*pb.Lease
	for lease, err := range paged(func(token string) ([]*pb.Lease, string, error) {
		request := &pb.ListPastHoldersRequest{Key: key, Time: timestamp(at), PageToken: token}
		page, err := pb.NewLockServiceClient(c.Conn()).ListPastHolders(ctx, request)
		return page.GetHolders(), page.GetNextPageToken(), orIncomplete(err, page.GetWarning())
	}) {
		if err != nil {
			return holders, err
		}
		holders = append(holders, lease)
	}
	return holders, nil
}

// Marks yields the [Once] marks that are done on the keys with this prefix, in order. An error is the
// last thing that it yields.
func (c *Client) Marks(ctx context.Context, prefix string) iter.Seq2[*pb.Mark, error] {
	return paged(func(token string) ([]*pb.Mark, string, error) {
		page, err := pb.NewLockServiceClient(c.Conn()).ListMarks(ctx, &pb.ListMarksRequest{Prefix: prefix, PageToken: token})
		return page.GetMarks(), page.GetNextPageToken(), err
	})
}

func timestamp(at time.Time) *timestamppb.Timestamp {
	if at.IsZero() {
		return nil
	}
	return timestamppb.New(at)
}

func orIncomplete(err error, warning string) error {
	if warning == "" {
		return err
	}
	return &StatusError{Code: codes.OutOfRange, Message: warning, kind: ErrHistoryIncomplete}
}

func paged[T any](read func(token string) (items []*T, next string, err error)) iter.Seq2[*T, error] {
	return func(yield func(*T, error) bool) {
		for token := ""; ; {
			items, next, err := read(token)
			for _, item := range items {
				if !yield(item, nil) {
					return
				}
			}
			if err != nil {
				yield(nil, err)
				return
			}
			if token = next; token == "" {
				return
			}
		}
	}
}
