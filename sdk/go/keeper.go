package leasehold

import (
	"context"
	"math/rand/v2"
	"sync"
	"time"

	"leasehold.invalid/leasehold/internal/renewal"
	"leasehold.invalid/leasehold/internal/tasks"
	"leasehold.invalid/leasehold/internal/transport"
	pb "leasehold.invalid/leasehold/leaseholdv1"
)

// A late answer still saves a lease, so no setting makes a renewal give up sooner than this.
const backgroundTimeout = 5 * time.Second

// keeper renews all of a client's leases. It drives their schedule with a clock and a network, and
// never calls a lease while it holds its own mutex.
type keeper struct {
	client      *Client
	rescheduled chan struct{}
	running     tasks.Group

	mu       sync.Mutex
	schedule renewal.Schedule[*holding]
}

func startKeeper(c *Client) *keeper {
	k := &keeper{client: c, rescheduled: make(chan struct{}, 1)}
	k.running.Go(k.run)
	return k
}

func (k *keeper) add(lease *holding, grant renewal.Grant) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.schedule.Add(lease, grant, time.Now())
	nudge(k.rescheduled)
}

func (k *keeper) remove(lease *holding) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.schedule.Remove(lease)
}

func (k *keeper) leases() []*holding {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.schedule.Leases()
}

func (k *keeper) run() {
	timer := time.NewTimer(forever)
	defer timer.Stop()
	for {
		select {
		case <-k.client.open.Done():
			return
		case <-k.rescheduled:
		case <-timer.C:
		}
		k.mu.Lock()
		for _, batch := range k.schedule.Due(time.Now()) {
			k.running.Go(func() { k.renew(batch) })
		}
		if next, ok := k.schedule.Next(); ok {
			timer.Reset(time.Until(next))
		}
		k.mu.Unlock()
	}
}

func (k *keeper) renew(batch renewal.Batch[*holding]) {
	defer nudge(k.rescheduled)
	request := &pb.BatchRenewRequest{Namespace: k.client.namespace}
	for _, lease := range batch.Leases {
		request.Requests = append(request.Requests, &pb.RenewRequest{Key: lease.key, LeaseId: lease.id})
	}
	// The patience is a little short, so that the next batch finds the server already changed.
	call := transport.Call{Lane: transport.Background, Timeout: backgroundTimeout, Patience: batch.Patience / 10 * 9}
	responses, failure := k.client.batchRenew(k.client.open, call, request)
	if failure != nil {
		if k.client.open.Err() == nil {
			k.client.metrics.retried()
		}
		k.mu.Lock()
		defer k.mu.Unlock()
		k.schedule.Failed(batch, time.Now(), rand.Float64())
		return
	}
	for i, lease := range batch.Leases {
		if responses[i].GetLease() == nil {
			lease.end(lease.lost(LossEnded))
			continue
		}
		k.mu.Lock()
		grant, ok := k.schedule.Renewed(lease, batch.Sent, responses[i].GetValidFor().AsDuration())
		k.mu.Unlock()
		if ok {
			lease.extend(grant)
		}
	}
}

// batchRenew makes one attempt, and gives one response for each request.
func (c *Client) batchRenew(ctx context.Context, call transport.Call, request *pb.BatchRenewRequest) ([]*pb.RenewResponse, *transport.Failure) {
	reply := &pb.BatchRenewResponse{}
	call.Method, call.Request, call.Reply, call.Insistent = pb.LockService_BatchRenew_FullMethodName, request, reply, true
	if failure := c.transport.Attempt(ctx, call); failure != nil {
		return nil, failure
	}
	if len(reply.Responses) != len(request.Requests) {
		return nil, transport.Unavailable("the answer to a renewal is incomplete")
	}
	return reply.Responses, nil
}

// nudge wakes the goroutine that reads the channel, now or when it next looks.
func nudge(channel chan<- struct{}) {
	select {
	case channel <- struct{}{}:
	default:
	}
}
