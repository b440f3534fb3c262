"""The client for asyncio."""

import asyncio
import builtins
import inspect
import sys
from collections.abc import AsyncGenerator, Awaitable, Callable, Coroutine, Iterable, Mapping
from contextlib import suppress
from datetime import datetime
from functools import wraps
from math import inf
from typing import TYPE_CHECKING, Any, ClassVar, ParamSpec, TypeVar
from weakref import WeakKeyDictionary

from ._client import BaseClient
from ._core import follow, jobs, operate, reads, runner
from ._core.acquire import acquire, give_back
from ._core.ask import Ask, offer
from ._core.caller import Caller
from ._core.hold import Hold
from ._core.release import release
from ._errors import Error, Invalid
from ._guard import Guard, One, Request, Several, as_current, as_run
from ._net.link import Link
from ._net.waiting import Asyncio, Waiting, settle
from ._records import Event, Holder, Job, LockState, Mark, Run, RunUpdate, Snapshot
from ._settings import Duration, check_function, seconds

if TYPE_CHECKING:
    from typing_extensions import Self

P = ParamSpec("P")
T = TypeVar("T")
G = TypeVar("G", bound="_AsyncGuard")


class _Alarm:
    """Calls `ring` once a lease is lost. Its timer is on the caller's own loop, so that after a
    pause it rings before the work takes another step."""

    def __init__(self, guard: Guard, ring: Callable[[], None]) -> None:
        self._guard, self._ring = guard, ring
        self._loop, self._stopped = asyncio.get_running_loop(), False
        self._timer: asyncio.Handle = self._loop.call_soon(self._look)
        for hold in guard._holds:
            hold.listeners.add(self._wake)

    def stop(self) -> None:
        self._stopped = True
        self._timer.cancel()
        for hold in self._guard._holds:
            hold.listeners.discard(self._wake)

    def _wake(self) -> None:
        # The loop may have been closed.
        with suppress(RuntimeError):
            self._loop.call_soon_threadsafe(self._look)

    def _look(self) -> None:
        self._timer.cancel()
        if self._stopped:
            return
        if (remaining := self._guard.remaining) == 0:
            self.stop()
            self._ring()
        elif remaining < inf:
            self._timer = self._loop.call_later(remaining, self._look)


class _Block:
    """Cancels the present task when a lease is lost, in the way of `asyncio.timeout`."""

    # Python 3.10 does not count a task's cancellations. This counts ours, so that an inner block
    # does not take an outer one's for its own.
    _losses: ClassVar[WeakKeyDictionary[object, int]] = WeakKeyDictionary()

    def __init__(self, guard: Guard) -> None:
        task = asyncio.current_task()
        assert task is not None
        self._guard, self._task, self._cancelled = guard, task, False
        self._others = self._losses.setdefault(task, 0)
        if sys.version_info >= (3, 11):
            self._others = task.cancelling()
        self._alarm = _Alarm(guard, self._cancel)

    def _cancel(self) -> None:
        # A block may release its lease early, and go on.
        self._cancelled = bool(self._guard._unfinished()) and self._task.cancel()
        self._losses[self._task] += self._cancelled

    def end(self) -> bool:
        """Whether the task was cancelled, and only for the loss."""
        self._alarm.stop()
        if not self._cancelled:
            return False
        self._losses[self._task] -= 1
        if sys.version_info >= (3, 11):
            return self._task.uncancel() <= self._others
        return self._losses[self._task] <= self._others


def _may_be_cancelled() -> bool:
    """Whether a cancellation may be meant for the present task. Python 3.10 cannot tell."""
    task = asyncio.current_task()
    if sys.version_info >= (3, 11) and task:
        return task.cancelling() > 0
    return True


class _AsyncGuard(Guard):
    def __init__(self, link: Link, holds: list[Hold]) -> None:
        super().__init__(link, holds)
        self._blocks: list[_Block] = []

    async def release(self, *, succeeded: bool | None = None, message: str = "") -> None:
        """As `Lease.release`. If it is cancelled, the release goes on in the background."""
        await release(self._link, self._holds, succeeded, message)

    async def wait_lost(self, timeout: Duration | None = None) -> bool:
        """Sleeps until the lease is lost or the timeout has passed, and says whether it is lost."""
        limit = None if timeout is None else seconds("timeout", timeout)
        rung: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        alarm = _Alarm(self, lambda: settle(rung, None))
        try:
            await asyncio.wait([rung], timeout=limit)
        finally:
            alarm.stop()
        return self.lost

    async def __aenter__(self) -> "Self":
        await self._enter()
        self._blocks.append(_Block(self))
        return self

    async def __aexit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        if self._blocks.pop().end() and isinstance(error, asyncio.CancelledError):
            # It is lost, so this raises `LeaseLost` in the cancellation's place.
            await self._enter()
        await self._leave(error)


class AsyncLease(One, _AsyncGuard):
    """A held key. A block on it is cancelled if it is lost, and then raises `LeaseLost`."""


class AsyncLeases(Several[AsyncLease], _AsyncGuard):
    """Held keys, to use as one. Iterate for each `AsyncLease`, or look one up by its key."""

    _one = AsyncLease


class AsyncLock(Request[G]):
    """A lock to take, as an `async with` block, as a decorator or by `acquire`."""

    def acquire(self) -> Coroutine[Any, Any, G]:
        """Takes the lock, for the caller to release. Cancelling it leaves nothing held."""
        maker = None
        # There may be no loop yet, as in `asyncio.run(lock.acquire())`.
        with suppress(RuntimeError):
            maker = asyncio.current_task()
        return self._acquire(maker)

    async def _acquire(self, maker: "asyncio.Task[object] | None") -> G:
        link, task = self._link(), asyncio.current_task()
        taken: list[Hold] = []
        try:
            holds = await acquire(link, self._ask, Caller(task), taken)
        except BaseException:
            give_back(link, taken)
            raise
        # A task that is only this call ends here, so the lease is its maker's. Before Python 3.12,
        # `wait_for` makes such a task. Its maker may not be waiting for it, so it asked as itself.
        if maker and task and getattr(task.get_coro(), "cr_code", None) is self._acquire.__code__:
            for hold in holds:
                hold.caller.task = maker
        return self._guard(link, holds)

    async def __aenter__(self) -> G:
        guard = await self.acquire()
        if not self._is_claim:
            await guard.__aenter__()
        return self._push(asyncio.current_task(), guard)

    async def __aexit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        guard = self._pop(asyncio.current_task())
        await (guard._leave(error, None) if self._is_claim else guard.__aexit__(kind, error, trace))

    def __call__(self, function: Callable[P, Awaitable[T]]) -> Callable[P, Coroutine[Any, Any, T]]:
        """Holds the lock during each call. Within it, `current_lease()` gives the lease."""
        if not inspect.iscoroutinefunction(function):
            raise Invalid("AsyncClient's locks decorate only async functions: use Client")

        @wraps(function)
        async def locked(*args: P.args, **kwargs: P.kwargs) -> T:
            async with self._for_call(args, kwargs) as guard:
                with as_current(guard):
                    result: T = await function(*args, **kwargs)
                    return result

        return locked


class AsyncClient(BaseClient[AsyncLock[AsyncLease], AsyncLock[AsyncLeases]]):
    """A client for asyncio. It belongs to no event loop, so make one anywhere and share it."""

    _waiting: ClassVar[Waiting] = Asyncio()

    async def get(self, key: str) -> LockState:
        """Who holds and awaits a key."""
        return await reads.get(self._link, key)

    async def list(self, prefix: str = "") -> builtins.list[LockState]:
        """The keys that are held, awaited or disabled, in order."""
        return await reads.locks(self._link, prefix)

    async def check(self, key: str, token: int) -> bool:
        """Asks the service whether a token belongs to a live lease."""
        return await reads.check(self._link, key, token)

    async def history(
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
        return await reads.history(
            self._link, key, limit, prefix=prefix, since=since, until=until, kind=kind, actor=actor
        )

    async def holders_at(self, key: str, time: datetime) -> builtins.list[Holder]:
        """Who held the key then. Raises `HistoryIncomplete` if the history cannot tell."""
        return await reads.holders_at(self._link, key, time)

    async def marks(self, prefix: str = "") -> builtins.list[Mark]:
        """The `once` marks that are done on the keys with this prefix, in order."""
        return await reads.marks(self._link, prefix)

    def watch(
        self, key: str | None = None, *, prefix: str | None = None, after: int = 0
    ) -> AsyncGenerator[Snapshot | Event, None]:
        """As `Client.watch`. Cancelling a step ends it; a new one can go on `after` a revision."""
        return reads.watch(self._link, key, prefix, after)

    async def leader(self, key: str) -> Holder | None:
        """Who leads an election now."""
        return reads.leader_of(await self.get(key))

    def observe(self, key: str) -> AsyncGenerator[Holder | None, None]:
        """Who leads an election, at first and after each change. None means nobody."""
        return reads.observe(self._link, key)

    async def serve(
        self,
        job: str,
        work: Callable[[AsyncLease], Awaitable[object]],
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
        stop: asyncio.Event | None = None,
    ) -> None:
        """As `Client.serve`. Cancelling it fails a run under way, while `stop` lets it finish."""
        check_function("work", work)
        link = self._link

        async def do(hold: Hold) -> None:
            try:
                async with AsyncLease(link, [hold]) as lease:
                    with as_run(lease):
                        await work(lease)
            except asyncio.CancelledError as error:
                if _may_be_cancelled():
                    raise
                raise Error("the work awaited something that was cancelled") from error

        offered = offer(cron, timezone, catch_up, retries, params, keep_output, alert_after)
        ask = self._runner(job, offered, ttl, max_hold, metadata)
        await runner.serve(link, ask, do, stop, Caller(asyncio.current_task()))

    async def trigger(
        self,
        job: str,
        *,
        args: Mapping[str, str] | None = None,
        on_behalf_of: str | None = None,
        wait: bool = False,
    ) -> Run:
        """As `Client.trigger`. Cancelling it does not stop the run."""
        return await jobs.trigger(self._link, job, wait, args, on_behalf_of)

    async def job(self, name: str) -> Job:
        """A job's schedule, runners and recent runs."""
        return await jobs.get(self._link, name)

    async def jobs(self) -> builtins.list[Job]:
        """The namespace's jobs, in order of name."""
        return await jobs.every(self._link)

    def follow(self, job: str, run_id: str | None = None) -> AsyncGenerator[RunUpdate, None]:
        """As `Client.follow`. Cancelling a step ends it, and does not stop the run."""
        return follow.follow(self._link, job, run_id)

    async def output(
        self, job: str, run_id: str | None = None, *, attempt: int | None = None
    ) -> str:
        """What is kept of a run's output so far: by default, of the latest run and attempt."""
        return await follow.output(self._link, job, run_id, attempt)

    async def stop_run(self, job: str, *, reason: str = "") -> Run | None:
        """As `Client.stop_run`. If it is cancelled, the run may still stop."""
        return await jobs.stop_run(self._link, job, reason)

    async def delete_job(self, job: str, *, reason: str = "") -> bool:
        """As `Client.delete_job`. If it is cancelled, the job may still be deleted."""
        return await jobs.delete(self._link, job, reason)

    async def revoke(
        self, key: str, token: int, *, reason: str = "", immediate: bool = False
    ) -> Holder:
        """As `Client.revoke`. If it is cancelled, the lease may still end."""
        return await operate.revoke(self._link, key, token, reason, immediate)

    async def disable(self, key: str, *, reason: str = "") -> LockState:
        """As `Client.disable`. If it is cancelled, the key may still be disabled."""
        return await operate.disable(self._link, key, reason)

    async def enable(self, key: str, *, reason: str = "") -> LockState:
        """As `Client.enable`. If it is cancelled, the key may still be enabled."""
        return await operate.enable(self._link, key, reason)

    async def forget(self, key: str, once: str) -> bool:
        """As `Client.forget`. If it is cancelled, the mark may still be cleared."""
        return await operate.forget(self._link, key, once)

    def _one(self, ask: Ask) -> AsyncLock[AsyncLease]:
        return AsyncLock(lambda: self._link, ask, AsyncLease)

    def _several(self, ask: Ask) -> AsyncLock[AsyncLeases]:
        return AsyncLock(lambda: self._link, ask, AsyncLeases)
