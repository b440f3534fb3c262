package transport

import (
	"context"
	"io"
	"time"

	"google.golang.org/grpc"

	pb "leasehold.invalid/leasehold/leaseholdv1"
)

// Servers send a heartbeat at least every 10 s. Probes find a dead connection sooner, but a proxy
// may send them to another server than the stream's.
const longestSilence = 15 * time.Second

// Watch opens one stream, and hands its messages to take. It returns nil once take reports false,
// and otherwise why the stream broke.
func (t *Transport) Watch(ctx context.Context, request *pb.WatchRequest, take func(*pb.WatchResponse) bool) *Failure {
	if failure := unsendable(request); failure != nil {
		return failure
	}
	l, namesNamespace, failure := t.take(Calls, true)
	if failure != nil {
		return failure
	}
	defer t.put(l, true)
	streaming, cancel := context.WithCancel(t.affinity.addTo(context.WithoutCancel(ctx), namesNamespace))
	defer cancel()
	defer context.AfterFunc(ctx, cancel)()
	silence := time.AfterFunc(longestSilence, cancel)
	defer silence.Stop()

	began := time.Now()
	var stream pb.LockService_WatchClient
	var message *pb.WatchResponse
	err := t.authorized(func(key grpc.CallOption) (err error) {
		if stream, err = pb.NewLockServiceClient(l.conn).Watch(streaming, request, key); err == nil {
			message, err = stream.Recv()
		}
		return err
	})
	for ; err == nil; message, err = stream.Recv() {
		silence.Stop()
		if !take(message) {
			return nil
		}
		silence.Reset(longestSilence)
	}
	switch {
	case ctx.Err() != nil:
		return failureOf(err)
	case err == io.EOF:
		failure = Unavailable("the server ended the watch")
	case streaming.Err() != nil:
		failure = Unavailable("the watch fell silent")
	default:
		failure = failureOf(err)
	}
	t.explain(failure, l, began)
	if failure.MayPass() {
		t.avoid(l)
	}
	return failure
}
