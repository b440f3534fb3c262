package transport

import (
	"context"
	"slices"
	"time"

	"google.golang.org/grpc"

	"leasehold.invalid/leasehold/internal/tasks"
	pb "leasehold.invalid/leasehold/leaseholdv1"
)

const betweenReviews = 5 * time.Second

// choice says where new calls go.
type choice struct {
	server int
	// hasFailed is set from a failure until a review finds a server that answers. Meanwhile calls do
	// not name their namespace, since a proxy would send them all to the server that failed.
	hasFailed bool
	reviewAt  time.Time
}

// candidate is one address of one endpoint. With no address it is the endpoint as a whole, whose
// name may be known only to the caller's own dialer.
type candidate struct {
	server  int
	address string
}

// isEndOf counts a link that is still connecting, and the next review sees where it went.
func (c candidate) isEndOf(l *link) bool {
	dialed := l.dialed.Load()
	return l.server == c.server && (dialed == nil || dialed.address == c.address)
}

// reviewIfDue needs the mutex. Only calls start reviews, so an idle client makes none.
func (t *Transport) reviewIfDue() {
	if now := time.Now(); !now.Before(t.choice.reviewAt) {
		t.choice.reviewAt = now.Add(betweenReviews)
		before := t.choice
		t.running.Go(func() { t.review(before) })
	}
}

// review brings calls back to their first choice, after a failover or when a name's addresses change.
// It moves them only to a server that has just answered it, and calls under way stay where they
// are. So it costs no lease and no place in line.
func (t *Transport) review(before choice) {
	candidates := t.candidates(before)
	answers := make([]bool, len(candidates))
	var asking tasks.Group
	for at, each := range candidates {
		asking.Go(func() { answers[at] = t.answers(each) })
	}
	asking.Wait()
	best := slices.Index(answers, true)

	t.mu.Lock()
	defer t.mu.Unlock()
	// A call that has failed meanwhile is newer news.
	if best < 0 || t.choice != before {
		return
	}
	for _, each := range candidates[:best] {
		t.endpoints[each.server].blame(each.address)
	}
	chosen := candidates[best]
	t.endpoints[chosen.server].forgive(chosen.address)
	t.choice.server, t.choice.hasFailed = chosen.server, false
	for _, l := range slices.Clone(t.links) {
		l.retired = l.retired || !chosen.isEndOf(l)
		t.closeIfDone(l)
	}
}

// candidates gives those that are preferred to the one in use, the best first. After a failure it
// also gives the other addresses of the endpoint in use.
func (t *Transport) candidates(now choice) []candidate {
	var all []candidate
	for server, endpoint := range t.endpoints[:now.server+1] {
		brief, cancel := context.WithTimeout(t.ctx, slowLookup)
		addresses, err := endpoint.name.addresses(brief, t.ctx)
		cancel()
		if err != nil {
			addresses = []string{""}
		}
		t.affinity.rank(addresses)
		for _, address := range addresses {
			all = append(all, candidate{server, address})
		}
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	inUse := slices.IndexFunc(all, func(c candidate) bool {
		return c.server == now.server && !slices.ContainsFunc(t.links, func(l *link) bool {
			return l.server == now.server && !l.retired && !c.isEndOf(l)
		})
	})
	if now.hasFailed || inUse < 0 {
		return all
	}
	return all[:inUse]
}

// answers asks with Check, which needs the database and the caller's role as other calls do.
func (t *Transport) answers(c candidate) bool {
	l, err := t.open(c, Background)
	if err != nil {
		return false
	}
	defer l.conn.Close()
	ctx, cancel := context.WithTimeout(t.affinity.addTo(t.ctx, true), probeTimeout)
	defer cancel()
	return t.authorized(func(key grpc.CallOption) error {
		request := &pb.CheckRequest{Namespace: string(t.affinity), Key: "-", Token: 1}
		_, err := pb.NewLockServiceClient(l.conn).Check(ctx, request, key)
		return err
	}) == nil
}
