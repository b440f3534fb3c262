"""Who asks for a lease, so that a wait for oneself and an abandoned lease can be told."""

import asyncio
import threading
import weakref
from contextlib import suppress
from contextvars import ContextVar

from .. import _native


class _Mark:
    """Stands for a thread or a context, which keeps it alive."""


_thread = threading.local()
_context: ContextVar[tuple[threading.Thread, _Mark] | None] = ContextVar(
    "leasehold.caller", default=None
)


class Caller:
    """The code that is running now. `task` is its asyncio task, if it awaits the lease."""

    def __init__(self, task: "asyncio.Task[object] | None" = None) -> None:
        self.thread, self.task = threading.current_thread(), task
        self._greenlet = id(_native.greenlet())
        self._life = weakref.ref(vars(_thread).setdefault("mark", _Mark()))
        # A mark from another thread is inherited, and so shared with all of a pool's other calls.
        if (context := _context.get()) is None or context[0] is not self.thread:
            _context.set(context := (self.thread, _Mark()))
        self._context = context

    def holds_up(self, holder: "Caller") -> bool:
        """Whether `holder` could not go on to its release while this caller waits."""
        if holder.thread is not self.thread:
            return False
        if self.task and holder.task:
            return holder.task is self.task
        # A pool, such as FastAPI's, gives each call a context of its own. A lease that an earlier
        # call took on this thread is then released by some other call, on any thread.
        return (
            holder._context is self._context
            or holder._greenlet != self._greenlet
            or holder.task is not None
            or _is_in_event_loop()
        )

    @property
    def has_ended(self) -> bool:
        return self._life() is None or bool(self.task and self.task.done())


def _is_in_event_loop() -> bool:
    with suppress(RuntimeError):
        return bool(asyncio.get_running_loop())
    return False
