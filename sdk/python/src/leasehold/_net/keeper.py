"""The one thread of a process that renews its leases, and sends releases that nobody waits for.

It is a real thread with an event loop of its own. So the application cannot hold it up by blocking
its own loop or its greenlets, and one stalled renewal does not hold up the next.
"""

import _socket
import asyncio
import atexit
import logging
import os
import socket
import sys
import threading
from collections.abc import Callable, Coroutine, Iterable, Sequence
from contextlib import suppress
from math import inf
from typing import Any
from weakref import WeakKeyDictionary

from .. import _native
from .._core import schedule
from .._core.hold import Hold
from .._errors import Error
from .._native import monotonic
from .._records import Json
from .attendance import Attendance
from .link import MAX_BATCH, Attempt, Link, Retry, log
from .reporting import Reporting
from .review import review
from .servers import Service
from .waiting import Address, Asyncio

_LINGER = 2.0
"""The longest that an ending program waits for its releases."""
_GIVE_UP_AFTER = 30.0
"""After this long a lease is left to expire, which also bounds the backlog in an outage."""
_RELEASES_AT_ONCE = 8
_LONGEST_RENEWAL = 15.0
"""A slow server's late answer still counts. Others are sent beside it long before this."""


class _Background(Asyncio):
    # A renewal has no time to spare. The next connection uses what the lookup finds.
    lookup_patience = 0.0

    def look_up(self, host: str, port: int) -> Sequence[Address]:
        # Patching libraries replace the function in `socket`, and leave this one.
        return _socket.getaddrinfo(host, port, 0, socket.SOCK_STREAM)

    def start_thread(self, main: Callable[[], None]) -> None:
        _native.thread.start_new_thread(main, ())


class _Loop(asyncio.SelectorEventLoop):
    def time(self) -> float:
        return monotonic()


class Keeper:
    _loop: asyncio.AbstractEventLoop

    def __init__(self) -> None:
        # Re-entrant, since a signal handler may release a lease.
        self._lock = _native.thread.RLock()
        self._holds: dict[object, set[Hold]] = {}
        self._eventlet_hub: Any = None
        self._wake = inf
        self._timer: asyncio.TimerHandle | None = None
        self._waiting = _Background()
        self._tasks: set[asyncio.Task[None]] = set()
        self._attended: dict[Hold, asyncio.Future[Any]] = {}
        self._unsent: set[object] = set()
        self._turns: WeakKeyDictionary[Service, asyncio.Semaphore] = WeakKeyDictionary()

    def start(self) -> None:
        with self._lock:
            if self._eventlet_hub is None and _native.patched_by() == "eventlet":
                self._eventlet_hub = sys.modules["eventlet.hubs"].get_hub()
                log.addFilter(self._divert_log)
            if not hasattr(self, "_loop"):
                started = _native.thread.allocate_lock()
                started.acquire()
                try:
                    _native.thread.start_new_thread(self._run, (started.release,))
                except RuntimeError as error:
                    # Python 3.12 starts no thread once the program is ending.
                    raise Error(f"the thread that renews leases could not start: {error}") from None
                started.acquire()
                if not hasattr(self, "_loop"):
                    raise Error("the thread that renews leases could not start")

    def keep(self, hold: Hold) -> None:
        with self._lock:
            self.start()
            self._holds.setdefault((hold.service.scope, hold.key), set()).add(hold)
            if hold.due < self._wake:
                # In this order, so that an interrupt cannot leave a wake-up noted but not sent.
                self._loop.call_soon_threadsafe(self._tick)
                self._wake = hold.due

    def attend(self, hold: Hold) -> None:
        """Attends the lease's run, and sends its report, until the lease is released."""
        self._loop.call_soon_threadsafe(self._attend, hold)

    def review(self, service: Service) -> None:
        """Looks for a better server, beside the calls. They go on as they are if it cannot."""
        with suppress(Error):
            self.start()
            link = Link(service, self._waiting)
            self._loop.call_soon_threadsafe(lambda: self._spawn(review(link)))

    def forget(self, hold: Hold) -> None:
        with self._lock:
            holds = self._holds.get((hold.service.scope, hold.key), set())
            holds.discard(hold)
            if not holds:
                self._holds.pop((hold.service.scope, hold.key), None)

    def holds_of(self, service: Service, key: str) -> list[Hold]:
        with self._lock:
            return list(self._holds.get((service.scope, key), ()))

    def release(self, service: Service, requests: list[Json], after: Iterable[Hold] = ()) -> None:
        """Sends the releases soon, and repeats them through an outage.

        The runs of the leases in `after` first get to say why they ended.
        """
        for start in range(0, len(requests), MAX_BATCH):
            self.start()
            self._unsent.add(ticket := object())
            batch = requests[start : start + MAX_BATCH]
            release = self._release(service, batch, ticket, after)
            self._loop.call_soon_threadsafe(self._spawn, release)

    def finish(self) -> None:
        """Releases what is still held as the program ends."""
        working = set(threading.enumerate()) - {threading.current_thread()}
        requests: dict[Service, list[Json]] = {}
        for hold in self._all():
            self.forget(hold)
            # A daemon thread may be in the middle of its work, and then its lease must run out.
            if hold.caller.thread not in working:
                hold.released = True
                requests.setdefault(hold.service, []).append(hold.request())
            hold.lose("the program is ending")
        for service, batch in requests.items():
            self.release(service, batch)
        end = monotonic() + _LINGER
        while self._unsent and monotonic() < end:
            _native.sleep(0.005)

    def _divert_log(self, record: logging.LogRecord) -> bool:
        """Has eventlet's thread log for this one. A handler's lock is then eventlet's, and either
        thread would hang for good if it had to wait there for the other."""
        loop = asyncio._get_running_loop()
        if is_own := loop is not None and loop is getattr(self, "_loop", None):
            spawn = sys.modules["eventlet"].spawn_n
            self._eventlet_hub.schedule_call_global(0, spawn, log.handle, record)
        return not is_own

    def _all(self) -> list[Hold]:
        with self._lock:
            return [hold for holds in list(self._holds.values()) for hold in list(holds)]

    def _run(self, started: Callable[[], None]) -> None:
        try:
            self._loop = _Loop(_native.selector())
        finally:
            started()
        self._loop.run_forever()

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        task = self._loop.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    def _attend(self, hold: Hold) -> None:
        assert hold.report
        link = Link(hold.service, self._waiting)
        duties = Attendance(link, hold).run(), Reporting(link, hold, hold.report).run()
        task = self._attended[hold] = asyncio.gather(*duties)
        task.add_done_callback(lambda _: self._attended.pop(hold))

    def _tick(self) -> None:
        with self._lock:
            self._wake, holds = inf, self._all()
        plan = schedule.plan(holds, monotonic(), MAX_BATCH)
        for batch in plan.batches:
            self._spawn(self._renew(batch))
        with self._lock:
            self._wake = wake = min(self._wake, plan.wake)
        if self._timer:
            self._timer.cancel()
        if wake < inf:
            self._timer = self._loop.call_later(wake - monotonic(), self._tick)
        for hold in plan.lost:
            self.forget(hold)
            log.warning("the lease on %r was lost: %s", hold.key, hold.loss())

    async def _renew(self, batch: schedule.Batch) -> None:
        service = batch.holds[0].service
        attempt = Attempt(Link(service, self._waiting))
        # A little short, so that the next batch finds the server already changed.
        overdue = self._loop.call_later(batch.patience * 0.9, service.move_on, attempt.turn)
        request = {"requests": [hold.request() for hold in batch.holds]}
        try:
            answer = await attempt.call("BatchRenew", request, timeout=_LONGEST_RENEWAL)
            schedule.answered(batch, answer["responses"], monotonic())
        except Error as error:
            # Even a refusal is tried elsewhere: that server may have a newer list of API keys.
            log.debug("a renewal failed: %s", error)
            service.move_on(attempt.turn)
            schedule.failed(batch, monotonic())
        overdue.cancel()
        self._tick()
        for hold in batch.holds:
            _warn_if_abandoned(hold)

    async def _release(
        self, service: Service, requests: list[Json], ticket: object, after: Iterable[Hold]
    ) -> None:
        link = Link(service, self._waiting)
        end = monotonic() + _GIVE_UP_AFTER
        retry = Retry(link, limit=inf, until=end, patient=True)
        try:
            if attended := [self._attended[hold] for hold in after if hold in self._attended]:
                await asyncio.wait(attended)
            async with self._turns.setdefault(service, asyncio.Semaphore(_RELEASES_AT_ONCE)):
                if monotonic() < end:
                    await link.call("BatchRelease", {"requests": requests}, retry)
        except Error as error:
            log.debug("leases are left to expire: %s", error)
        finally:
            self._unsent.discard(ticket)


def _warn_if_abandoned(hold: Hold) -> None:
    """The lease is still renewed, since the program may count on it until it ends."""
    if hold.guard and hold.guard() is None and hold.caller.has_ended and not hold.released:
        hold.guard = None
        log.warning(
            "the lease on %r can no longer be released, and is renewed until the program ends: "
            "the %s that took it has ended, and left no reference to it. Use a `with` block",
            hold.key,
            "task" if hold.caller.task else "thread",
        )


# By process, so that a forked child starts afresh. The parent's keeper stays here untouched.
_keepers: dict[object, Keeper] = {}


def keeper() -> Keeper:
    pid = os.getpid()
    return _keepers.get(pid) or _keepers.setdefault(pid, Keeper())


def _after_fork() -> None:
    # A dead ancestor's process id may come round again.
    if ancestor := _keepers.pop(os.getpid(), None):
        _keepers[ancestor] = ancestor


atexit.register(lambda: keeper().finish())
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
