"""The two ways to wait, which are all that the blocking client and the asyncio client differ in.

Everything else is written once, as coroutines that wait only through one of these. `Blocking`
never suspends, so `run` finishes such a coroutine with no event loop.
"""

import asyncio
import selectors
import socket
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import AsyncGenerator, Callable, Coroutine, Generator, Sequence
from typing import Any, TypeVar, cast

from .._native import monotonic

T = TypeVar("T")
Address = tuple[Any, ...]
"""An entry of `socket.getaddrinfo`."""


class Waiting(ABC):
    lookup_patience = 0.5
    """How long to wait for DNS before using a name's last known addresses."""

    @abstractmethod
    async def sleep(self, seconds: float) -> None: ...

    @abstractmethod
    async def ready(self, sock: socket.socket, write: bool, timeout: float) -> bool:
        """Whether the socket could be read, or written, within the timeout."""

    def look_up(self, host: str, port: int) -> Sequence[Address]:
        """Blocks, so it is called on a thread of `start_thread`."""
        return socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)

    def start_thread(self, main: Callable[[], None]) -> None:
        threading.Thread(target=main, name="leasehold-dns", daemon=True).start()


class Blocking(Waiting):
    async def sleep(self, seconds: float) -> None:
        time.sleep(seconds)  # noqa: ASYNC251

    async def ready(self, sock: socket.socket, write: bool, timeout: float) -> bool:
        return _select(sock, write, timeout)


class Asyncio(Waiting):
    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    async def ready(self, sock: socket.socket, write: bool, timeout: float) -> bool:
        loop, descriptor = asyncio.get_running_loop(), sock.fileno()
        woken: asyncio.Future[bool] = loop.create_future()
        try:
            (loop.add_writer if write else loop.add_reader)(descriptor, settle, woken, True)
        except NotImplementedError:
            return await self._poll(sock, write, timeout)
        timer = loop.call_later(timeout, settle, woken, False)
        try:
            return await woken
        finally:
            timer.cancel()
            (loop.remove_writer if write else loop.remove_reader)(descriptor)

    async def _poll(self, sock: socket.socket, write: bool, timeout: float) -> bool:
        """For a loop that cannot watch sockets, such as the default one on Windows."""
        end = monotonic() + timeout
        while not (ready := _select(sock, write, 0)) and monotonic() < end:
            await asyncio.sleep(0.005)
        return ready


def settle(future: "asyncio.Future[T]", result: T) -> None:
    if not future.done():
        future.set_result(result)


def _select(sock: socket.socket, write: bool, timeout: float) -> bool:
    # Looked up each time, so that it yields to other greenlets once it is patched.
    with getattr(selectors, "PollSelector", selectors.SelectSelector)() as selector:
        selector.register(sock, selectors.EVENT_WRITE if write else selectors.EVENT_READ)
        return bool(selector.select(timeout))


def run(coroutine: Coroutine[Any, Any, T]) -> T:
    """Finishes a coroutine that waits only through `Blocking`."""
    try:
        coroutine.send(None)
    except StopIteration as stop:
        return cast(T, stop.value)
    raise AssertionError("a blocking call was suspended")


def iterate(items: AsyncGenerator[T, None]) -> Generator[T, None, None]:
    """As `run`, for an asynchronous generator."""
    try:
        while True:
            yield run(items.asend(None))
    except StopAsyncIteration:
        return
    finally:
        run(items.aclose())
