"""The blocking client, for threads and greenlets."""

import builtins
import inspect
import sys
import threading
import time
import weakref
from collections.abc import AsyncIterator, Callable, Generator, Iterable, Iterator, Mapping
from contextlib import AbstractAsyncContextManager, AbstractContextManager
from dataclasses import replace
from datetime import datetime
from functools import wraps
from math import inf
from types import FrameType
from typing import TYPE_CHECKING, Any, ClassVar, ParamSpec, TypeVar

from ._client import BaseClient
from ._core import follow, jobs, operate, reads, runner
from ._core.acquire import acquire, give_back
from ._core.ask import Ask, offer
from ._core.caller import Caller
from ._core.hold import Hold
from ._core.release import release
from ._errors import Invalid
from ._guard import Guard, One, Request, Several, as_current, as_run
from ._native import greenlet, monotonic
from ._net.waiting import Blocking, Waiting, iterate, run
from ._records import Event, Holder, Job, LockState, Mark, Run, RunUpdate, Snapshot
from ._settings import Duration, check_flag, check_function, seconds

if TYPE_CHECKING:
    from typing_extensions import Self

P = ParamSpec("P")
T = TypeVar("T")
G = TypeVar("G", bound="_BlockingGuard")


class _BlockingGuard(Guard):
    _greenlet: "weakref.ref[Any] | None" = None
    """The one that entered its block."""

    def release(self, *, succeeded: bool | None = None, message: str = "") -> None:
        """Ends the lease, or raises `LeaseLost` if it was not held to the end.

        Only `succeeded=True` marks a `once` as done. A second release does nothing.
        """
        if any(hold.is_mirror for hold in self._holds):
            raise Invalid("isolated work cannot release its run's lease: return, or raise")
        run(release(self._link, self._holds, succeeded, message))

    def wait_lost(self, timeout: Duration | None = None) -> bool:
        """Sleeps until the lease is lost or the timeout has passed, and says whether it is lost."""
        end = monotonic() + (inf if timeout is None else seconds("timeout", timeout))
        # It polls, since the renewing thread cannot safely wake a greenlet.
        while not self.lost and (left := end - monotonic()) > 0:
            time.sleep(min(left, self.remaining, 0.05))
        return self.lost

    def __enter__(self) -> "Self":
        run(self._enter())
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        run(self._leave(error))


class Lease(One, _BlockingGuard):
    """A held key. A block on it releases it, as succeeded unless the block raises."""


class Leases(Several[Lease], _BlockingGuard):
    """Held keys, to use as one. Iterate for each `Lease`, or look one up by its key."""

    _one = Lease


class Lock(Request[G]):
    """A lock to take, as a `with` block, as a decorator or by `acquire`."""

    def acquire(self) -> G:
        """Takes the lock, for the caller to release. An interrupt leaves nothing held."""
        return self._hand_over(lambda guard: guard)

    def __enter__(self) -> G:
        key = _block_key(sys._getframe(1))
        return self._hand_over(lambda guard: self._enter(key, guard))

    def _enter(self, key: object, guard: G) -> G:
        if not self._is_claim:
            guard.__enter__()
        guard._greenlet = weakref.ref(current) if (current := greenlet()) is not None else None
        return self._push(key, guard)

    def _hand_over(self, finish: Callable[[G], G]) -> G:
        """Ctrl-C can strike at any call, and a lease that reached nobody would be renewed for ever."""
        link = self._link()
        taken: list[Hold] = []
        try:
            holds = run(acquire(link, self._ask, Caller(), taken))
            return finish(self._guard(link, holds))
        except BaseException:
            give_back(link, [hold for hold in taken if not hold.released])
            raise

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        guard = self._pop(_block_key(sys._getframe(1)), _is_left_here)
        run(guard._leave(error, None if self._is_claim else True))

    def __call__(self, function: Callable[P, T]) -> Callable[P, T]:
        """Holds the lock during each call. Within it, `current_lease()` gives the lease."""
        check_function("what a lock decorates", function)
        _require_plain(function)

        @wraps(function)
        def locked(*args: P.args, **kwargs: P.kwargs) -> T:
            with self._for_call(args, kwargs) as guard, as_current(guard):
                return _require_finished(function, function(*args, **kwargs))

        return locked


def _block_key(frame: FrameType) -> object:
    """What a block's entry and exit have in common. A generator may be resumed on any thread."""
    is_generator = frame.f_code.co_flags & inspect.CO_GENERATOR
    return id(frame) if is_generator else threading.current_thread()


def _is_left_here(guard: _BlockingGuard) -> bool:
    """Greenlets may share a thread, and one that is alive leaves its own blocks."""
    entered = guard._greenlet() if guard._greenlet else None
    return entered is None or entered.dead or entered is greenlet()


def _require_plain(function: object) -> None:
    """These return before their body has run, so it would run after the release."""
    if inspect.iscoroutinefunction(function):
        raise Invalid("an async function needs AsyncClient")
    if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
        raise Invalid("a generator cannot run under a lock: put a block inside it")


def _require_finished(function: Callable[..., object], result: T) -> T:
    """A wrapper may hide such a function or run it to its end, and only its result tells which."""
    if inspect.iscoroutine(result):
        result.close()
        raise Invalid("an async function needs AsyncClient")
    lazy = (Iterator, AsyncIterator, AbstractContextManager, AbstractAsyncContextManager)
    if isinstance(result, lazy) and not inspect.iscoroutinefunction(inspect.unwrap(function)):
        _require_plain(inspect.unwrap(function))
    return result


class Client(BaseClient[Lock[Lease], Lock[Leases]]):
    """A blocking client. Make one and share it, among threads and across forks."""

    _waiting: ClassVar[Waiting] = Blocking()

    def get(self, key: str) -> LockState:
        """Who holds and awaits a key."""
        return run(reads.get(self._link, key))

    def list(self, prefix: str = "") -> builtins.list[LockState]:
        """The keys that are held, awaited or disabled, in order."""
        return run(reads.locks(self._link, prefix))

    def check(self, key: str, token: int) -> bool:
        """Asks the service whether a token belongs to a live lease."""
        return run(reads.check(self._link, key, token))

    def history(
        self,
        key: str | None = None,
        *,
        limit: int = 100,
        prefix: str | None = None,
        since: datetime | None = None,
        until: datetime | None = None,
        kind: str | Iterable[str] | None = None,
        actor: str | None = None,
    ) -> builtins.list[Event]:
        """Past events that pass every filter, newest first. `until` itself is left out."""
        return run(
            reads.history(
                self._link,
                key,
                limit,
                prefix=prefix,
                since=since,
                until=until,
                kind=kind,
                actor=actor,
            )
        )

    def holders_at(self, key: str, time: datetime) -> builtins.list[Holder]:
        """Who held the key then. Raises `HistoryIncomplete` if the history cannot tell."""
        return run(reads.holders_at(self._link, key, time))

    def marks(self, prefix: str = "") -> builtins.list[Mark]:
        """The `once` marks that are done on the keys with this prefix, in order."""
        return run(reads.marks(self._link, prefix))

    def watch(
        self, key: str | None = None, *, prefix: str | None = None, after: int = 0
    ) -> Generator[Snapshot | Event, None, None]:
        """A snapshot, and then each event, in order and once. It resumes after any outage."""
        return iterate(reads.watch(self._link, key, prefix, after))

    def leader(self, key: str) -> Holder | None:
        """Who leads an election now."""
        return reads.leader_of(self.get(key))

    def observe(self, key: str) -> Generator[Holder | None, None, None]:
        """Who leads an election, at first and after each change. None means nobody."""
        return iterate(reads.observe(self._link, key))

    def serve(
        self,
        job: str,
        work: Callable[[Lease], object],
        *,
        cron: str | None = None,
        timezone: str | None = None,
        catch_up: Duration | None = None,
        retries: int = 0,
        params: Mapping[str, str | None] | None = None,
        keep_output: bool = False,
        alert_after: Duration | None = None,
        ttl: Duration | None = None,
        max_hold: Duration | None = None,
        metadata: Mapping[str, str] | None = None,
        stop: threading.Event | None = None,
        isolated: bool = False,
    ) -> None:
        """Runs a job: calls `work` for each run that comes here, until `stop` is set.

        An exception from `work` fails that run, and is logged. It outlasts outages.
        `params` gives each parameter's default, or None if a trigger must supply it.
        With `keep_output`, the service keeps `lease.output` and a failure's traceback.
        With `isolated`, each run is in a forked process, which is ended if its lease is lost.
        """
        check_function("work", work)
        _require_plain(work)
        check_flag("isolated", isolated)
        if isolated:
            # Imported only here, since it needs ctypes and Unix signals.
            from ._isolation.runner import check_support, run_isolated

            check_support()

        link = self._link

        def call(lease: Lease) -> None:
            with as_run(lease):
                _require_finished(work, work(lease))

        async def do(hold: Hold) -> None:
            with Lease(link, [hold]) as lease:
                if isolated:
                    run_isolated(hold, lambda mirror: call(Lease(link, [mirror])))
                else:
                    call(lease)

        offered = offer(cron, timezone, catch_up, retries, params, keep_output, alert_after)
        ask = self._runner(job, offered, ttl, max_hold, metadata)
        run(runner.serve(link, replace(ask, isolated=isolated), do, stop, Caller()))

    def trigger(
        self,
        job: str,
        *,
        args: Mapping[str, str] | None = None,
        on_behalf_of: str | None = None,
        wait: bool = False,
    ) -> Run:
        """Starts a run, or raises `Held` if one is under way. With `wait`, returns when it ends."""
        return run(jobs.trigger(self._link, job, wait, args, on_behalf_of))

    def job(self, name: str) -> Job:
        """A job's schedule, runners and recent runs."""
        return run(jobs.get(self._link, name))

    def jobs(self) -> builtins.list[Job]:
        """The namespace's jobs, in order of name."""
        return run(jobs.every(self._link))

    def follow(self, job: str, run_id: str | None = None) -> Generator[RunUpdate, None, None]:
        """A run's output and changes, through all its attempts, until it has ended.

        By default it is the latest run that started. A viewer gets no output.
        """
        return iterate(follow.follow(self._link, job, run_id))

    def output(self, job: str, run_id: str | None = None, *, attempt: int | None = None) -> str:
        """What is kept of a run's output so far: by default, of the latest run and attempt."""
        return run(follow.output(self._link, job, run_id, attempt))

    def stop_run(self, job: str, *, reason: str = "") -> Run | None:
        """Stops the job's present run, which is not tried again. `None` if there is no such run."""
        return run(jobs.stop_run(self._link, job, reason))

    def delete_job(self, job: str, *, reason: str = "") -> bool:
        """Deletes a job, and tells whether there was one. Raises `JobInUse` if it has a runner."""
        return run(jobs.delete(self._link, job, reason))

    def revoke(self, key: str, token: int, *, reason: str = "", immediate: bool = False) -> Holder:
        """Ends another's lease, or raises `LeaseLost` if it has ended.

        The key stays taken until its holder has stopped, unless `immediate` frees it now.
        """
        return run(operate.revoke(self._link, key, token, reason, immediate))

    def disable(self, key: str, *, reason: str = "") -> LockState:
        """Refuses new and waiting callers of a key. Its present holders go on."""
        return run(operate.disable(self._link, key, reason))

    def enable(self, key: str, *, reason: str = "") -> LockState:
        """Undoes `disable`."""
        return run(operate.enable(self._link, key, reason))

    def forget(self, key: str, once: str) -> bool:
        """Clears a `once` mark, and tells whether it was done. An unanswered call is not repeated."""
        return run(operate.forget(self._link, key, once))

    def _one(self, ask: Ask) -> Lock[Lease]:
        return Lock(lambda: self._link, ask, Lease)

    def _several(self, ask: Ask) -> Lock[Leases]:
        return Lock(lambda: self._link, ask, Leases)
