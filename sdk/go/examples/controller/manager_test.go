package controller

import (
	"syscall"
	"testing"
	"time"

	"leasehold.invalid/leasehold"
	kit "leasehold.invalid/leasehold/internal/testkit"
	pb "leasehold.invalid/leasehold/leaseholdv1"
)

// promptly allows for a loaded machine. It is half of the RenewDeadline that a manager would otherwise take.
const promptly = 5 * time.Second

// replicas is a manager that reconciles behind a link, and one that stands by.
type replicas struct {
	*testing.T
	client          *leasehold.Client
	link            *kit.Link
	leader, standby *kit.Child
	token           int64
}

func start(t *testing.T, kind, drain string) *replicas {
	t.Parallel()
	r := &replicas{T: t, client: server.Client(t), link: kit.NewLink(t, server.Endpoint)}
	r.leader = kit.StartChild(t, kind, r.link.Endpoint, r.client.Namespace(), drain)
	r.token = r.leader.Await("reconciled").Value
	r.standby = kit.StartChild(t, kind, server.Endpoint, r.client.Namespace(), drain)
	r.standby.Await("started")
	return r
}

func last(replica *kit.Child) time.Time {
	replica.Await("reconciled")
	said := replica.Said("reconciled")
	return said[len(said)-1].At
}

func (r *replicas) revoke() (lost time.Time) {
	request := &pb.RevokeRequest{Key: "controller", Token: r.token, Immediate: true}
	kit.Must(pb.NewAdminServiceClient(r.client.Conn()).Revoke(r.Context(), request))
	return time.Now()
}

func (r *replicas) shutDown() {
	kit.OK(r, r.leader.Signal(syscall.SIGTERM))
	r.leader.Await("draining")
}

// stopsBy watches the standby work past the limit, and checks that the leader had stopped by then.
func (r *replicas) stopsBy(limit time.Time) (result int64) {
	r.Helper()
	returned := r.leader.Await("returned")
	kit.Eventually(r, "the standby to work on", func() bool { return last(r.standby).After(limit.Add(time.Second)) })
	if late := max(last(r.leader).Sub(limit), returned.At.Sub(limit)); late > 0 {
		r.Fatalf("the deposed leader went on for %s too long", late)
	}
	return returned.Value
}

func TestADeposedManagerStopsAtOnceWithAnError(t *testing.T) {
	t.Parallel()
	for name, depose := range map[string]func(*replicas) (lost time.Time){
		"revoked": (*replicas).revoke,
		"revoked while it drains": func(r *replicas) time.Time {
			r.shutDown()
			return r.revoke()
		},
		"frozen": func(r *replicas) time.Time {
			kit.OK(r, r.leader.Signal(syscall.SIGSTOP))
			r.standby.Await("reconciled")
			// Its own clock must tell it.
			r.link.Silence()
			kit.OK(r, r.leader.Signal(syscall.SIGCONT))
			return time.Now()
		},
	} {
		for _, kind := range []string{exiting, lingering} {
			t.Run(name+"/"+kind, func(t *testing.T) {
				r := start(t, kind, "25s")
				kit.Equal(t, r.stopsBy(depose(r).Add(promptly)), lostError)
			})
		}
	}
}

func TestACutOffManagerStopsWithAnErrorBeforeAnotherStarts(t *testing.T) {
	t.Parallel()
	for name, before := range map[string]func(*replicas){"at work": func(*replicas) {}, "while it drains": (*replicas).shutDown} {
		t.Run(name, func(t *testing.T) {
			r := start(t, exiting, "29s")
			before(r)
			r.link.Silence()
			kit.Equal(t, r.stopsBy(r.standby.Await("reconciled").At) != noError, true)
		})
	}
}

func TestAManagerThatIsShutDownDrainsAsLeaderAndReturnsNoError(t *testing.T) {
	t.Parallel()
	for _, kind := range []string{exiting, lingering, underContext} {
		t.Run(kind, func(t *testing.T) {
			r := start(t, kind, "3s")
			r.shutDown()
			kit.Equal(t, r.leader.Await("returned").Value, noError)
			kit.Equal(t, len(r.leader.Said("drained")), 1)
			kit.Equal(t, last(r.leader).After(r.leader.Await("draining").At), true)
			kit.Equal(t, len(r.standby.Said("reconciled")), 0)
		})
	}
}
