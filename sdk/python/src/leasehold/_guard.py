"""What the blocking and the asyncio leases have in common."""

import traceback
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from math import inf
from typing import TYPE_CHECKING, Generic, TextIO, TypeVar, cast

from ._core.ask import Ask
from ._core.hold import Hold
from ._core.release import lost, release
from ._core.report import Output
from ._errors import Error, LeaseLost
from ._native import monotonic
from ._net.link import Link, log
from ._records import Run

if TYPE_CHECKING:
    from typing_extensions import Self


class Guard:
    """One lease or several, renewed in the background until they are released or lost."""

    def __init__(self, link: Link, holds: list[Hold]) -> None:
        self._link, self._holds = link, holds

    def check(self) -> None:
        """Raises `LeaseLost` unless it is held. It reads the clock, and calls no server."""
        for hold in self._unfinished() or self._holds:
            if why := hold.loss():
                raise lost(hold, why)

    @property
    def lost(self) -> bool:
        """Whether `check` would raise."""
        return any(hold.loss() for hold in self._unfinished() or self._holds)

    @property
    def remaining(self) -> float:
        """The seconds for which it is safe even if no renewal comes. It is 0 once it is lost."""
        if self.lost:
            return 0
        deadline = min((hold.deadline for hold in self._unfinished()), default=inf)
        return max(0, deadline - monotonic())

    def _unfinished(self) -> list[Hold]:
        return [hold for hold in self._holds if not hold.released]

    async def _enter(self) -> None:
        try:
            self.check()
        except LeaseLost as error:
            await self._leave(error)
            raise

    async def _leave(self, error: BaseException | None, succeeded: bool | None = True) -> None:
        """Ends a block. The block's own exception is never replaced."""
        try:
            if error is None:
                await release(self._link, self._holds, succeeded, "")
            else:
                interrupted = not isinstance(error, Exception)
                await release(self._link, self._holds, False, describe(error), interrupted)
        except LeaseLost:
            if error is None:
                raise
        except Error as failure:
            # The work ended under its lease, so this is no failure of the block.
            log.warning("the release of %r is not confirmed: %s", self._holds[0].key, failure)


class Described(Exception):
    """A failure in another process. Its text is the whole of the run's message."""


def describe(error: BaseException) -> str:
    if isinstance(error, Described):
        return str(error)
    try:
        return f"{type(error).__name__}: {error}".removesuffix(": ")
    except Exception:  # noqa: BLE001
        return type(error).__name__


class One(Guard):
    def __init__(self, link: Link, holds: list[Hold]) -> None:
        super().__init__(link, holds)
        holds[0].guard = weakref.ref(self)

    @property
    def key(self) -> str:
        return self._holds[0].key

    @property
    def token(self) -> int:
        """The fencing token, greater than any before it on this key. Send it with each write."""
        return self._holds[0].token

    @property
    def namespace(self) -> str:
        return self._link.service.namespace

    @property
    def run(self) -> Run | None:
        """The run that this lease is for, in a job's work."""
        return self._holds[0].run

    @property
    def output(self) -> TextIO:
        """A text file for the run's output. Without `keep_output`, what is written is dropped."""
        return cast(TextIO, Output(self._holds[0].report))

    def progress(self, fraction: float | None = None, message: str = "") -> None:
        """Says how far the run has come, from 0 to 1. It never blocks or fails."""
        if report := self._holds[0].report:
            report.advance(fraction, message)

    async def _leave(self, error: BaseException | None, succeeded: bool | None = True) -> None:
        if error is None and self._holds[0].released and self._holds[0].unmarked:
            log.warning("the block released %r itself, so its `once` mark is not done", self.key)
        await super()._leave(error, succeeded)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.key!r} token={self.token}{' lost' * self.lost}>"


L = TypeVar("L", bound=One)


class Several(Guard, Generic[L]):
    _one: type[L]

    def __init__(self, link: Link, holds: list[Hold]) -> None:
        super().__init__(link, holds)
        self._leases = {hold.key: self._one(link, [hold]) for hold in holds}

    def __iter__(self) -> Iterator[L]:
        return iter(self._leases.values())

    def __len__(self) -> int:
        return len(self._leases)

    def __getitem__(self, key: str) -> L:
        return self._leases[key]

    def __contains__(self, key: object) -> bool:
        return key in self._leases

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {list(self._leases)}>"


G = TypeVar("G", bound=Guard)


class Request(Generic[G]):
    """Asks nothing until it is used, and can be used by many threads or tasks at once."""

    def __init__(self, link: Callable[[], Link], ask: Ask, guard: type[G]) -> None:
        # A decorator is made at import, and a test may divert its client's link after that.
        self._link, self._ask, self._guard = link, ask, guard
        self._is_claim = ask.method == "Claim"
        self._entered: dict[object, list[G]] = {}

    def _for_call(self, args: Iterable[object], kwargs: Mapping[str, object]) -> "Self":
        return type(self)(self._link, self._ask.for_call(args, kwargs), self._guard)

    def _push(self, caller: object, guard: G) -> G:
        self._entered.setdefault(caller, []).append(guard)
        return guard

    def _pop(self, caller: object, is_own: Callable[[G], bool] = lambda _: True) -> G:
        # Frameworks may leave a block on another thread or task than the one that entered it.
        if caller not in self._entered:
            callers = list(self._entered)
            if len(callers) != 1:
                raise RuntimeError("cannot tell which block is left: call lock() for each block")
            caller = callers[0]
        guards = self._entered[caller]
        guard = next(filter(is_own, reversed(guards)), guards[-1])
        guards.remove(guard)
        if not guards:
            del self._entered[caller]
        return guard

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self._ask.keys}>"


_current: ContextVar[One | None] = ContextVar("leasehold.current_lease")


def current_lease() -> One:
    """The lease of the innermost running function that a lock decorates, or of a job's work."""
    if (lease := _current.get(None)) is None:
        raise LookupError("this is not within a job's work, or a function that a lock decorates")
    return lease


@contextmanager
def as_current(guard: Guard) -> Iterator[None]:
    # Several keys hide an outer lease, whose token would be the wrong one.
    token = _current.set(guard if isinstance(guard, One) else None)
    try:
        yield
    finally:
        _current.reset(token)


@contextmanager
def as_run(lease: One) -> Iterator[None]:
    """A block for a job's work, which keeps a failure's traceback in the run's output."""
    with as_current(lease):
        try:
            yield
        except BaseException as error:
            # The first frame is this function's own.
            frames = error.__traceback__ and error.__traceback__.tb_next
            traceback.print_exception(type(error), error, frames or None, file=lease.output)
            raise
