package leasehold

import (
	"context"
	"io"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/protobuf/proto"

	"leasehold.invalid/leasehold/internal/tasks"
	"leasehold.invalid/leasehold/internal/transport"
	pb "leasehold.invalid/leasehold/leaseholdv1"
)

const (
	// The service keeps no more than this of an attempt's output, so nothing older need be sent.
	keptOutput = 64 << 10
	// The service's limits on one AppendOutput, and on a message of progress.
	longestPiece    = 32 << 10
	longestProgress = 200
	sendEvery       = 500 * time.Millisecond
	// The time for one try at sending the end of the output.
	lastSend = 5 * time.Second
	// The last progress is not worth a longer delay of the release.
	lastReport = 2 * time.Second
)

// Output is where a job's run writes what it wants kept. The service keeps the last 64 KiB of each
// attempt. Writes never block or fail, and may be concurrent. They are discarded unless the lease is
// that of a run, and its runner has [KeepOutput].
func (l *Lease) Output() io.Writer {
	if l.feed == nil || !l.feed.keepsOutput {
		return io.Discard
	}
	return &l.feed.output
}

// Progress says how far a job's run has come. The fraction is from 0 to 1, or [math.NaN] if the work
// cannot tell. The message is cut to 200 bytes. It never blocks, and does nothing for other leases.
func (l *Lease) Progress(fraction float64, message string) {
	if l.feed == nil {
		return
	}
	progress := &pb.Progress{Message: cleanText(message, longestProgress)}
	if !math.IsNaN(fraction) {
		progress.Fraction = proto.Float64(min(max(fraction, 0), 1))
	}
	l.feed.progress.Store(progress)
}

// feed sends a run's output and progress to the service, while the work goes on.
type feed struct {
	lease       *Lease
	keepsOutput bool
	output      unsent
	// progress is the latest report, until it has been sent.
	progress atomic.Pointer[pb.Progress]

	stopOutput, stopProgress context.CancelFunc
	// ending is closed when the work has ended.
	ending   chan struct{}
	finished sync.Once
	running  tasks.Group
}

func startFeed(lease *Lease, keepsOutput bool) *feed {
	f := &feed{lease: lease, keepsOutput: keepsOutput, ending: make(chan struct{})}
	f.stopOutput = lease.client.background(&f.running, f.keepSending)
	f.stopProgress = lease.client.background(&f.running, f.keepReporting)
	return f
}

// finish sends what is left. It comes before the release, after which the service takes no more.
func (f *feed) finish(ctx context.Context) {
	f.finished.Do(func() {
		defer f.stopProgress()
		defer time.AfterFunc(lastReport, f.stopProgress).Stop()
		close(f.ending)
		f.stopOutput()
		if failure := f.sendRest(ctx); failure != nil {
			f.lease.client.log.WarnContext(ctx, "leasehold: the end of a run's output was not kept", "job", f.lease.key, "error", failure.Message)
		}
		f.running.Wait()
	})
}

// keepReporting has one call under way at a time, so that an older report does not overtake a newer.
func (f *feed) keepReporting(ctx context.Context) {
	for isLast := false; !isLast; {
		select {
		case <-ctx.Done():
			return
		case <-f.ending:
			isLast = true
		case <-time.After(sendEvery):
		}
		progress := f.progress.Load()
		if progress == nil {
			continue
		}
		request := &pb.ReportProgressRequest{Namespace: f.lease.client.namespace, Job: f.lease.key, LeaseId: f.lease.id, Progress: progress}
		failure := f.call(ctx, pb.JobService_ReportProgress_FullMethodName, request, &pb.ReportProgressResponse{})
		if failure == nil || !failure.MayPass() {
			f.progress.CompareAndSwap(progress, nil)
		}
	}
}

func (f *feed) keepSending(ctx context.Context) {
	for transport.Sleep(ctx, sendEvery) {
		if failure := f.send(ctx); failure != nil && !failure.MayPass() {
			return
		}
	}
	// Close waits for this task, and then releases the lease without a call to finish.
	if context.Cause(ctx) == ErrClosed {
		last, cancel := context.WithTimeout(context.WithoutCancel(ctx), closePatience)
		defer cancel()
		f.send(last)
	}
}

// sendRest sits out an outage while the lease has time to spare.
func (f *feed) sendRest(ctx context.Context) *transport.Failure {
	for first := f.lease.Deadline(); ; {
		// If renewals get through, so would the release, which matters more than the output.
		isLast := f.lease.Deadline().After(first)
		try, cancel := context.WithTimeout(ctx, lastSend)
		failure := f.send(try)
		cancel()
		isShort := f.lease.Err() != nil || time.Until(f.lease.Deadline()) < sendEvery+lastSend
		if failure == nil || !failure.MayPass() || isLast || isShort || !transport.Sleep(ctx, sendEvery) {
			return failure
		}
	}
}

// send names the offset of each piece, so repeats and sends that overlap do no harm.
func (f *feed) send(ctx context.Context) *transport.Failure {
	offset, data := f.output.peek()
	for piece := range slices.Chunk(data, longestPiece) {
		request := &pb.AppendOutputRequest{Namespace: f.lease.client.namespace, Job: f.lease.key, LeaseId: f.lease.id, Offset: offset, Data: piece}
		if failure := f.call(ctx, pb.JobService_AppendOutput_FullMethodName, request, &pb.AppendOutputResponse{}); failure != nil {
			return failure
		}
		offset += int64(len(piece))
		f.output.sent(offset)
	}
	return nil
}

// call makes one round of the servers.
func (f *feed) call(ctx context.Context, method string, request, reply proto.Message) *transport.Failure {
	servers := f.lease.client.transport
	backoff := servers.Backoff()
	backoff.Patience = 0
	return servers.Do(ctx, transport.Call{Method: method, Request: request, Reply: reply}, backoff)
}

// unsent is the end of a run's output, as far as the service has yet to take it.
type unsent struct {
	mu sync.Mutex
	// offset is how many bytes came before data.
	offset int64
	data   []byte
}

func (u *unsent) Write(data []byte) (int, error) {
	u.mu.Lock()
	defer u.mu.Unlock()
	end := u.offset + int64(len(u.data)+len(data))
	u.data = append(u.data, data[max(len(data)-keptOutput, 0):]...)
	u.data = u.data[max(len(u.data)-keptOutput, 0):]
	u.offset = end - int64(len(u.data))
	return len(data), nil
}

// peek needs no copy, since writes only append.
func (u *unsent) peek() (offset int64, data []byte) {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.offset, u.data
}

// sent drops what comes before an offset.
func (u *unsent) sent(offset int64) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if offset > u.offset {
		u.offset, u.data = offset, u.data[offset-u.offset:]
	}
}
