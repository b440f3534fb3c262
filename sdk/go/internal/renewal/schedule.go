package renewal

import (
	"container/heap"
	"time"
)

// MaxBatch is the most leases that the service takes in one call.
const MaxBatch = 1000

// Batch is one BatchRenew to send.
type Batch[L comparable] struct {
	Leases []L
	Sent   time.Time
	// Patience is how long until the next batch should go to another server. A late answer still counts.
	Patience time.Duration
}

// Schedule holds the next renewal of each of a client's leases. The zero value is empty.
type Schedule[L comparable] struct {
	entries map[L]*entry[L]
	queue   queue[L]
}

type entry[L comparable] struct {
	lease L
	grant Grant
	due   time.Time
	// attempt is when the latest renewal was sent, until one succeeds.
	attempt  time.Time
	failures int
	place    int
}

// Add starts to renew a lease.
func (s *Schedule[L]) Add(lease L, grant Grant, now time.Time) {
	if s.entries == nil {
		s.entries = map[L]*entry[L]{}
	}
	spent := max(grant.Span()-grant.Sent.Add(grant.ValidFor).Sub(now), 0)
	added := &entry[L]{lease: lease, grant: grant, due: now.Add(grant.Interval() - spent)}
	s.entries[lease] = added
	heap.Push(&s.queue, added)
}

// Remove forgets a lease. Answers that are still on their way are ignored.
func (s *Schedule[L]) Remove(lease L) {
	if removed, ok := s.entries[lease]; ok {
		delete(s.entries, lease)
		heap.Remove(&s.queue, removed.place)
	}
}

// Leases lists every lease, in no order.
func (s *Schedule[L]) Leases() []L {
	leases := make([]L, len(s.queue))
	for i, each := range s.queue {
		leases[i] = each.lease
	}
	return leases
}

// Next says when a renewal is next due, if there is any lease.
func (s *Schedule[L]) Next() (time.Time, bool) {
	if len(s.queue) == 0 {
		return time.Time{}, false
	}
	return s.queue[0].due, true
}

// Due gives the batches to send now. Leases that would soon be due fill up the last one, so that
// they come to share calls. Taking more of them would gather all renewals into one burst.
func (s *Schedule[L]) Due(now time.Time) []Batch[L] {
	var taken []*entry[L]
	for len(s.queue) > 0 {
		next := s.queue[0]
		soon := next.attempt.IsZero() && next.due.Sub(now) <= next.grant.Interval()/2
		if next.due.After(now) && !(soon && len(taken)%MaxBatch != 0) {
			break
		}
		taken = append(taken, heap.Pop(&s.queue).(*entry[L]))
	}
	var batches []Batch[L]
	for i, each := range taken {
		patience := each.grant.Patience()
		if i%MaxBatch == 0 {
			batches = append(batches, Batch[L]{Sent: now, Patience: patience})
		}
		batch := &batches[len(batches)-1]
		batch.Leases, batch.Patience = append(batch.Leases, each.lease), min(batch.Patience, patience)
		each.attempt, each.due = now, now.Add(patience)
		heap.Push(&s.queue, each)
	}
	return batches
}

// Renewed takes the answer for one lease, and gives its new grant. It gives none if the lease is
// gone, or if a later renewal was answered first.
func (s *Schedule[L]) Renewed(lease L, sent time.Time, validFor time.Duration) (Grant, bool) {
	renewed, ok := s.entries[lease]
	if !ok || sent.Before(renewed.grant.Sent) {
		return Grant{}, false
	}
	renewed.grant.Sent, renewed.grant.ValidFor = sent, validFor
	renewed.attempt, renewed.failures = time.Time{}, 0
	s.move(renewed, sent.Add(renewed.grant.Interval()))
	return renewed.grant, true
}

// Failed takes the failure of a batch, whose leases are tried again soon. The jitter, from 0 to 1,
// is one draw for the whole batch, which keeps it together.
func (s *Schedule[L]) Failed(batch Batch[L], now time.Time, jitter float64) {
	for _, lease := range batch.Leases {
		if failed, ok := s.entries[lease]; ok && failed.attempt.Equal(batch.Sent) {
			delay := min(firstRetry<<min(failed.failures, 8), failed.grant.Patience())
			failed.failures++
			s.move(failed, now.Add(time.Duration(float64(delay)*(1+jitter)/2)))
		}
	}
}

func (s *Schedule[L]) move(moved *entry[L], due time.Time) {
	moved.due = due
	heap.Fix(&s.queue, moved.place)
}

// queue is a heap with the earliest renewal on top.
type queue[L comparable] []*entry[L]

func (q queue[L]) Len() int           { return len(q) }
func (q queue[L]) Less(i, j int) bool { return q[i].due.Before(q[j].due) }

func (q queue[L]) Swap(i, j int) {
	q[i], q[j] = q[j], q[i]
	q[i].place, q[j].place = i, j
}

func (q *queue[L]) Push(item any) {
	pushed := item.(*entry[L])
	pushed.place = len(*q)
	*q = append(*q, pushed)
}

func (q *queue[L]) Pop() any {
	last := len(*q) - 1
	popped := (*q)[last]
	(*q)[last] = nil
	*q = (*q)[:last]
	return popped
}
