"""Runs a job's work in a process of its own, which can be ended whatever it is doing.

The runner forks a supervisor, which forks the worker. The runner goes on renewing the lease, and
shows it to both in shared memory. So the supervisor ends the work in time even if the runner is
frozen or killed.
"""
