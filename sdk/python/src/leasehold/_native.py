"""Threads, the clock and polling as the interpreter has them, whatever has patched its modules.

gevent and eventlet make threads take turns, and freezegun stops the clock. Renewals and deadlines
must go on regardless, so they use private copies of the built-in modules.
"""

import importlib.util
import selectors
import socket
import sys
from collections.abc import Callable
from typing import Any


def _copy(name: str) -> Any:
    spec = importlib.util.find_spec(name)
    assert spec and spec.loader
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


thread = _copy("_thread")
_select, _time = _copy("select"), _copy("time")
monotonic: Callable[[], float] = _time.monotonic
sleep: Callable[[float], None] = _time.sleep


class _Poll(selectors.SelectSelector):
    """Stands in for `PollSelector`, which gevent replaces and eventlet deletes."""

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        poll, keys = _select.poll(), self.get_map()
        for key in keys.values():
            reading = _select.POLLIN if key.events & selectors.EVENT_READ else 0
            writing = _select.POLLOUT if key.events & selectors.EVENT_WRITE else 0
            poll.register(key.fd, reading | writing)
        # No socket here is watched for reading and writing at once.
        ready = poll.poll(None if timeout is None else max(0, timeout) * 1000)
        return [(keys[descriptor], keys[descriptor].events) for descriptor, _ in ready]


def selector() -> selectors.BaseSelector:
    """Not epoll's, which takes a descriptor, and which a forked child would share."""
    return _Poll() if hasattr(_select, "poll") else selectors.SelectSelector()


def greenlet() -> Any:
    """The present greenlet, if the program uses them."""
    # Another thread may be halfway through importing it.
    current = getattr(sys.modules.get("greenlet"), "getcurrent", None)
    return current() if current else None


def patched_by() -> str | None:
    """The library that has made this program's threads or sockets take turns, if one has."""
    for patched in (sys.modules["_thread"].start_new_thread, socket.socket):
        if (library := str(getattr(patched, "__module__", "")).split(".")[0]) in (
            "gevent",
            "eventlet",
        ):
            return library
    return None
