package controller

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os/signal"
	"syscall"
	"testing"
	"time"

	"k8s.io/client-go/rest"
	"k8s.io/client-go/util/workqueue"
	"sigs.k8s.io/controller-runtime/pkg/controller"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	metrics "sigs.k8s.io/controller-runtime/pkg/metrics/server"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"
	"sigs.k8s.io/controller-runtime/pkg/source"

	"leasehold.invalid/leasehold"
	kit "leasehold.invalid/leasehold/internal/testkit"
	"leasehold.invalid/leasehold/leaseholdk8s"
	"leasehold.invalid/leasehold/leaseholdtest"
)

// The ways to write a replica.
const (
	// This one has the manager's default options, and exits when Run returns.
	exiting = "exiting"
	// This one is the docs' example, in a program that does not exit.
	lingering = "lingering"
	// This one starts the manager under Lock.Context, as programs older than Lock.Run do.
	underContext = "under its context"
)

// What a replica says with "returned".
const (
	noError = iota
	lostError
	otherError
)

var (
	server *leaseholdtest.Server
	// drainFor is how long a replica's slowest runnable takes to stop.
	drainFor time.Duration
)

func TestMain(m *testing.M) {
	if arguments := kit.ChildArguments(); arguments != nil {
		drainFor = kit.Must(time.ParseDuration(arguments[3]))
		runReplica(arguments[0], arguments[1], arguments[2])
		return
	}
	server = kit.Must(leaseholdtest.NewServer())
	defer server.Close()
	m.Run()
}

func runReplica(kind, endpoint, namespace string) {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	defer stop()
	client := kit.Must(leasehold.Connect(ctx, endpoint, leasehold.WithNamespace(namespace)))
	// The controller watches no objects, so the manager asks nothing of Kubernetes.
	config := &rest.Config{Host: httptest.NewServer(http.NotFoundHandler()).URL}
	// Replicas cannot share the default port for metrics.
	options := manager.Options{Metrics: metrics.Options{BindAddress: "0"}}
	if kind == lingering {
		report(runAsDocumented(ctx, client, "pod", config, options))
		select {}
	}

	lock := leaseholdk8s.New(client, "controller", "pod")
	options.LeaderElection, options.LeaderElectionResourceLockInterface = true, lock
	mgr := kit.Must(manager.New(config, options))
	kit.Check(addControllers(mgr, lock))
	if kind == underContext {
		ctx, cancel := lock.Context(ctx)
		defer cancel()
		report(mgr.Start(ctx))
		return
	}
	report(lock.Run(ctx, mgr.Start))
}

func report(err error) {
	slog.Info("the manager has returned", "error", err)
	switch {
	case err == nil:
		kit.Say("returned", noError)
	case errors.Is(err, leasehold.ErrLost):
		kit.Say("returned", lostError)
	default:
		kit.Say("returned", otherError)
	}
}

// addControllers adds a controller that reconciles over and over, whatever its token, and a drainer.
func addControllers(mgr manager.Manager, lock *leaseholdk8s.Lock) error {
	c := kit.Must(controller.New("ledger", mgr, controller.Options{
		Reconciler: reconcile.Func(func(context.Context, reconcile.Request) (reconcile.Result, error) {
			token, _ := lock.Token()
			kit.Say("reconciled", token)
			return reconcile.Result{RequeueAfter: 100 * time.Millisecond}, nil
		}),
	}))
	return errors.Join(mgr.Add(drainer{}), c.Watch(source.Func(func(_ context.Context, queue workqueue.TypedRateLimitingInterface[reconcile.Request]) error {
		queue.Add(reconcile.Request{})
		return nil
	})))
}

// drainer runs on every replica. A manager that stops gracefully waits for it before it stops its controllers.
type drainer struct{}

func (drainer) NeedLeaderElection() bool { return false }

func (drainer) Start(ctx context.Context) error {
	kit.Say("started", 0)
	<-ctx.Done()
	kit.Say("draining", 0)
	time.Sleep(drainFor)
	kit.Say("drained", 0)
	return nil
}
