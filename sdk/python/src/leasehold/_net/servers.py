"""A client's servers, their idle connections, and which server is in use."""

import os
import ssl
from collections import OrderedDict, deque
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from math import inf
from weakref import WeakValueDictionary

from .._api_key import ApiKey
from .._errors import Invalid
from .._native import monotonic
from .._records import Json
from .._settings import Endpoint, Tls
from .affinity import Affinity
from .connection import Connection, lacks_descriptors
from .lookup import Name
from .waiting import Address, Waiting

_CONNECT_TIMEOUT = 2.0
_MOST_IDLE = 32
_MOST_CANDIDATES = 10_000
_BETWEEN_REVIEWS = 5.0


@dataclass
class Probes:
    """When the last was sent, and when one was last left unanswered."""

    sent: float = -inf
    unanswered: float = -inf


class Server:
    def __init__(self, endpoint: Endpoint, tls: Tls, affinity: Affinity) -> None:
        self.endpoint = endpoint
        self.name = Name(endpoint.host, endpoint.port, affinity)
        self.answered = -inf
        """When it last answered a call."""
        self.probes: WeakValueDictionary[object, Probes] = WeakValueDictionary()
        """By route. The long calls that took the same one share their probes."""
        self.reached: set[Address] = set()
        """Where its connections lead, but for those that were made to a given address."""
        self._tls = tls
        self._pid: int | None = None
        self._idle: dict[tuple[Waiting, Address | None], deque[Connection]] = {}
        self._context: ssl.SSLContext | None = None

    def idle(self, waiting: Waiting, address: Address | None) -> deque[Connection]:
        """The connections that are free. Each way to wait has its own, and so renewals do."""
        if self._pid != os.getpid():
            self.disconnect()
        return self._idle.setdefault((waiting, address), deque(maxlen=_MOST_IDLE))

    def disconnect(self) -> None:
        """Later calls connect afresh, with the TLS files as they are then."""
        self._pid, self._idle, self._context, self.reached = os.getpid(), {}, None, set()

    def avoid(self) -> None:
        """Its connections may be dead though open, and its name may have a healthier address."""
        self.disconnect()
        self.name.demote()

    async def connect(
        self, waiting: Waiting, address: Address | None, until: float, lasting: bool
    ) -> Connection:
        """With no address, it takes the first that accepts."""
        idle = self.idle(waiting, address)
        with suppress(IndexError):
            while not (connection := idle.pop()).is_quiet() or (lasting and connection.is_spare()):
                connection.close()
            return connection
        if address:
            connection = await _open(waiting, address, until, lasting)
        else:
            connection = await self._dial(waiting, until, lasting)
            self.reached.add(connection.address)
        if self.endpoint.secure:
            try:
                context = self._context = self._context or self._tls.load()
            except Invalid as error:
                # The files were good once, so they are most likely being replaced just now.
                raise OSError(str(error)) from None
            await connection.secure(waiting, context, self.endpoint.host, until)
        return connection

    async def _dial(self, waiting: Waiting, until: float, lasting: bool) -> Connection:
        addresses = await self.name.addresses(waiting, until, waiting.lookup_patience)
        for place, address in enumerate(addresses, 1):
            try:
                return await _open(waiting, address, until, lasting)
            except OSError as error:
                if place == len(addresses) or monotonic() >= until or lacks_descriptors(error):
                    raise
                self.name.demote(address)
        raise OSError("DNS gave no address")


async def _open(waiting: Waiting, address: Address, until: float, lasting: bool) -> Connection:
    connection = Connection()
    try:
        await connection.open(waiting, address, min(until, monotonic() + _CONNECT_TIMEOUT), lasting)
    except OSError:
        connection.close()
        raise
    return connection


@dataclass(eq=False)
class Service:
    """Calls move to the next server when theirs fails. Reviews bring them back."""

    servers: list[Server]
    namespace: str
    timeout: float
    api_key: ApiKey
    affinity: Affinity
    start_review: Callable[["Service"], None]
    in_process: Callable[[str, Json, Waiting], Awaitable[Json]] | None = None
    """Answers every call in place of the servers, for a fake client."""
    turn: int = 0
    has_failed: bool = False
    """Set from a failure until a review finds a server that answers. Meanwhile calls do not name
    their namespace, since a proxy would send them all to the server that failed."""

    def __post_init__(self) -> None:
        self._review_at = monotonic() + _BETWEEN_REVIEWS
        self.scope = frozenset(server.endpoint for server in self.servers), self.namespace
        """Equal among clients whose keys are the same keys."""
        self._established: OrderedDict[str, None] = OrderedDict()

    def establish(self, candidate: str) -> None:
        self._established.pop(candidate, None)
        self._established[candidate] = None
        if len(self._established) > _MOST_CANDIDATES:
            self._established.popitem(last=False)

    def is_established(self, candidate: str) -> bool:
        return candidate in self._established

    def server(self, turn: int) -> Server:
        return self.servers[turn % len(self.servers)]

    def move_on(self, turn: int) -> None:
        # Only the first of the calls that fail together acts.
        if self.turn == turn:
            self.turn, self.has_failed = turn + 1, True
            self._review_at = monotonic() + _BETWEEN_REVIEWS
            self.server(turn).avoid()

    def round(self) -> int:
        """How many moves it takes to have tried every address of every endpoint."""
        return len(self.servers) * max(server.name.count for server in self.servers)

    def review_if_due(self) -> None:
        """Only calls start reviews, so an idle client makes none."""
        if self._review_at <= (now := monotonic()):
            self._review_at = now + _BETWEEN_REVIEWS
            self.start_review(self)

    def is_using(self, index: int, address: Address) -> bool:
        server = self.servers[index]
        return server is self.server(self.turn) and server.reached == {address}

    def move_back(self, turn: int, index: int, address: Address) -> None:
        """Sends later calls to that address, unless one has failed since `turn`."""
        if self.turn == turn:
            self.has_failed = False
            if not self.is_using(index, address):
                self.servers[index].name.prefer(address)
                self.servers[index].disconnect()
                self.server(turn).disconnect()
                self.turn = turn + 1 + (index - turn - 1) % len(self.servers)
