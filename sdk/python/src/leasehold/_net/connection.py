"""One HTTP/1.1 connection. It belongs to no thread or event loop, so any may use it next."""

import errno
import os
import socket
import ssl
import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

import h11

from .._native import monotonic
from .waiting import Address, Waiting

T = TypeVar("T")

# A path that dies in silence is noticed within 5 s, as it is by the server.
_TCP_OPTIONS = {"TCP_NODELAY": 1, "TCP_KEEPIDLE": 2, "TCP_KEEPINTVL": 1, "TCP_KEEPCNT": 3}

# Each waiter keeps a socket. So many of the process's last descriptors are left to short calls,
# such as renewals and releases, and to the application.
_SPARE_DESCRIPTORS = 64

# OpenSSL's codes for what only its strict checks refuse, such as an authority with no key usage.
_STRICT_FAULTS = range(78, 95)


def lacks_descriptors(error: BaseException | None) -> bool:
    return isinstance(error, OSError) and error.errno in (errno.EMFILE, errno.ENFILE)


def _remedy(error: ssl.SSLCertVerificationError, host: str) -> str:
    if error.verify_code in _STRICT_FAULTS:
        return (
            "Python 3.13 and later refuse certificates that lack the standard extensions, as those "
            "of a plain `openssl req -x509` do: make them again with the commands in docs/security.md"
        )
    return (
        f"the server needs a current certificate for {host}, and ca_cert (LEASEHOLD_CA_CERT) must "
        "be the authority that signed it: see docs/security.md"
    )


class Connection:
    """Each method that waits raises `TimeoutError` at `until`, a time on the monotonic clock."""

    _socket: socket.socket | None = None

    async def open(self, waiting: Waiting, address: Address, until: float, lasting: bool) -> None:
        """`lasting` says that it is for a call that may take long."""
        family, kind, protocol, _, target = self.address = address
        self._http, self._pid = h11.Connection(h11.CLIENT), os.getpid()
        self._own(sock := socket.socket(family, kind, protocol))
        if lasting and self.is_spare():
            raise OSError(errno.EMFILE, "too many open files: each waiter needs one (ulimit -n)")
        sock.setblocking(False)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for name, value in _TCP_OPTIONS.items():
            with suppress(AttributeError, OSError):
                sock.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
        with suppress(BlockingIOError):
            sock.connect(target)
        await self._wait(waiting, True, until)
        if code := sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            raise OSError(code, os.strerror(code))

    async def secure(self, waiting: Waiting, tls: ssl.SSLContext, host: str, until: float) -> None:
        sock = tls.wrap_socket(self._open, server_hostname=host, do_handshake_on_connect=False)
        self._own(sock)
        try:
            await self._when_ready(waiting, sock.do_handshake, False, until)
        except ssl.SSLCertVerificationError as error:
            raise ConnectionError(f"{error}; {_remedy(error, host)}") from error

    async def post(
        self, waiting: Waiting, path: str, headers: dict[str, str], body: bytes, until: float
    ) -> None:
        fields = [*headers.items(), ("content-length", str(len(body)))]
        events = h11.Request(method="POST", target=path, headers=fields), h11.Data(body)
        rest = memoryview(
            b"".join(self._http.send(e) or b"" for e in (*events, h11.EndOfMessage()))
        )

        def send() -> int:
            # gevent's TLS sockets give 0 where others raise.
            if (count := self._open.send(rest)) == 0:
                raise BlockingIOError
            return count

        while rest:
            rest = rest[await self._when_ready(waiting, send, True, until) :]

    async def receive(self, waiting: Waiting, until: float) -> object:
        """The next h11 event of the answer. After a timeout it may be called again."""
        while (event := self._http.next_event()) is h11.NEED_DATA:
            data = await self._when_ready(waiting, lambda: self._open.recv(65536), False, until)
            if not data and self._http.their_state is h11.SEND_RESPONSE:
                raise ConnectionError("the connection was closed")
            self._http.receive_data(data)
        return event

    def finish(self) -> bool:
        """Ends an exchange, and says whether the connection can carry another."""
        if done := self._http.our_state is h11.DONE and self._http.their_state is h11.DONE:
            self._http.start_next_cycle()
        return done

    def is_quiet(self) -> bool:
        """False once the server has closed this idle connection."""
        try:
            self._open.recv(1)
        except OSError as error:
            return isinstance(error, BlockingIOError | ssl.SSLWantReadError)
        return False

    def is_spare(self) -> bool:
        """Whether it has one of the last descriptors. The lowest free one is always given out."""
        most = os.sysconf("SC_OPEN_MAX") if hasattr(os, "sysconf") else -1
        return most > 0 and self._open.fileno() >= most - min(_SPARE_DESCRIPTORS, most // 4)

    def close(self) -> None:
        # It sends nothing, not even over TLS, so a forked child leaves its parent's copy intact.
        if self._socket is not None:
            self._socket.close()

    __del__ = close

    def _own(self, sock: socket.socket) -> None:
        self._socket = sock
        # In a cycle of garbage the socket could be finalised first, and warn that it was left open.
        weakref.finalize(self, sock.close).atexit = False

    @property
    def _open(self) -> socket.socket:
        assert self._socket is not None
        # A greenlet that lives on in a forked child must not take its parent's answers.
        if self._pid != os.getpid():
            raise ConnectionError("the connection belongs to the parent process")
        return self._socket

    async def _when_ready(
        self, waiting: Waiting, operation: Callable[[], T], write: bool, until: float
    ) -> T:
        while True:
            try:
                return operation()
            except (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError) as error:
                if isinstance(error, ssl.SSLError):
                    write = isinstance(error, ssl.SSLWantWriteError)
            await self._wait(waiting, write, until)

    async def _wait(self, waiting: Waiting, write: bool, until: float) -> None:
        if not await waiting.ready(self._open, write, max(0, until - monotonic())):
            raise TimeoutError("no answer in time")
