import signal
import threading
from argparse import ArgumentParser
from functools import wraps
from typing import Any

from django.conf import settings
from django.core.management import BaseCommand, CommandError
from django.db import connections
from django.utils.module_loading import autodiscover_modules

from leasehold import Client, Lease
from leasehold.django import _jobs


class Command(BaseCommand):  # type: ignore[misc]
    help = "Serves the jobs in each app's jobs.py. TERM or Ctrl-C lets runs under way finish."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("names", nargs="*", metavar="JOB", help="by default, all of them")

    def handle(self, names: list[str], **_: Any) -> None:
        autodiscover_modules("jobs")
        if not _jobs:
            raise CommandError("no installed app has a jobs.py that declares a job")
        if unknown := set(names) - set(_jobs):
            raise CommandError(f"no job is named {min(unknown)!r}; there are {sorted(_jobs)}")
        client, stop = Client(**getattr(settings, "LEASEHOLD", {})), threading.Event()
        failures: list[tuple[str, BaseException]] = []

        def serve(name: str) -> None:
            try:
                _serve(client, name, stop)
            except BaseException as error:  # noqa: BLE001
                # A process that served only some of its jobs would look healthy.
                failures.append((name, error))
                stop.set()

        def on_interrupt(*_: object) -> None:
            stop.set()
            signal.signal(signal.SIGINT, signal.SIG_DFL)

        signal.signal(signal.SIGTERM, lambda *_: stop.set())
        signal.signal(signal.SIGINT, on_interrupt)
        _keep_no_connections()
        names = sorted(set(names or _jobs))
        self.stdout.write(f"Serving {', '.join(names)}")
        threads = [threading.Thread(target=serve, args=(name,), name=name) for name in names]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
        for name, error in failures:
            raise CommandError(f"cannot serve the job {name!r}: {error!r}") from error


def _keep_no_connections() -> None:
    # Start-up may have opened some, which no run would use.
    connections.close_all()
    # A pool would hand a run a dropped connection, or share its sockets with isolated work.
    for connection in connections.all():
        if hasattr(connection, "close_pool"):
            connection.close_pool()
            connection.settings_dict["OPTIONS"].pop("pool", None)


def _serve(client: Client, name: str, stop: threading.Event) -> None:
    work, options = _jobs[name]

    @wraps(work)
    def on_fresh_connections(lease: Lease) -> object:
        try:
            return work(lease)
        finally:
            # Whatever CONN_MAX_AGE says: one that was dropped between runs would fail the next.
            connections.close_all()

    client.serve(name, on_fresh_connections, stop=stop, **options)
