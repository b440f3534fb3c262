"""The real clients, on a service that lives in memory."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, ClassVar

from .._api_key import ApiKey
from .._async import AsyncClient
from .._core.hold import ENDED
from .._net.affinity import Affinity
from .._net.keeper import keeper
from .._net.link import Link
from .._net.servers import Server, Service
from .._net.waiting import Waiting
from .._settings import Endpoint, Tls
from .._stand_in import standing_in
from .._sync import Client
from ._memory import Memory

if TYPE_CHECKING:
    from typing_extensions import Self


class _Fake:
    _waiting: ClassVar[Waiting]

    def __init__(self, *, owner: str | None = None) -> None:
        """Starts with every key free. It reads no `LEASEHOLD_` variable."""
        # Tokens start again at 1, which a fence would refuse in a namespace that it has seen.
        namespace = f"fake-{uuid.uuid4().hex}"
        affinity = Affinity(namespace)
        self._owner, self._memory = owner, Memory()
        self._service = Service(
            [Server(Endpoint("", 0, False, "memory"), Tls(None, None, None), affinity)],
            namespace,
            timeout=10,
            api_key=ApiKey("unused"),
            affinity=affinity,
            start_review=lambda _: None,
            in_process=self._memory.call,
        )

    @property
    def _link(self) -> Link:
        return Link(self._service, self._waiting)

    def lose(self, key: str) -> None:
        """Ends the leases on a key, and tells their holders at once. The key is then free."""
        holds = keeper().holds_of(self._service, key)
        if not self._memory.holders(key):
            raise LookupError(f"nobody holds {key!r}")
        for hold in holds:
            hold.lose(ENDED)
        self._memory.free(key, [hold.token for hold in holds])

    @contextmanager
    def patch(self) -> "Iterator[Self]":
        """A block in which every `Client` and `AsyncClient` of the process uses this one's keys."""
        with standing_in(self._service, spares_new=False):
            yield self


class FakeClient(_Fake, Client):
    """A `Client` that needs no server.

    It has `lock`, `lock_all`, `claim`, `elect`, `leader`, `get`, `list` and `check`. Other calls
    raise `NotImplementedError`.
    """


class FakeAsyncClient(_Fake, AsyncClient):
    """As `FakeClient`, for asyncio."""
