// Package controller tests the Kubernetes adapter under controller-runtime's real manager.
package controller

import (
	"context"

	"k8s.io/client-go/rest"
	"sigs.k8s.io/controller-runtime/pkg/manager"

	"leasehold.invalid/leasehold"
	"leasehold.invalid/leasehold/leaseholdk8s"
)

func runAsDocumented(ctx context.Context, client *leasehold.Client, podName string, config *rest.Config, options manager.Options) error {
	lock := leaseholdk8s.New(client, "controller", podName)
	term, cancel := lock.Context(context.Background())
	defer cancel()
	options.LeaderElection = true
	options.LeaderElectionResourceLockInterface = lock
	options.BaseContext = func() context.Context { return term }
	mgr, err := manager.New(config, options)
	if err != nil {
		return err
	}
	if err := addControllers(mgr, lock); err != nil {
		return err
	}
	return lock.Run(ctx, mgr.Start) // exit if this fails
}
