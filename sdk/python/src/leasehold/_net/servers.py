"""A client's servers, their idle connections, and which server is in use."""

import os
import ssl
from collections import OrderedDict, deque
from contextlib import suppress
from dataclasses import dataclass
from math import inf

from .._api_key import ApiKey
from .._errors import Invalid
from .._native import monotonic
from .._settings import Endpoint, Tls
from .connection import Connection, lacks_descriptors
from .lookup import Name
from .waiting import Waiting

_CONNECT_TIMEOUT = 2.0
_MOST_IDLE = 32
_MOST_CANDIDATES = 10_000


class Server:
    def __init__(self, endpoint: Endpoint, tls: Tls) -> None:
        self.endpoint = endpoint
        self.answered = self.probed = self.silent = -inf
        """When it last answered a call, was last probed, and last left a probe unanswered."""
        self._tls = tls
        self._name = Name(endpoint.host, endpoint.port)
        self._pid: int | None = None
        self._idle: dict[Waiting, deque[Connection]] = {}
        self._context: ssl.SSLContext | None = None

    def idle(self, waiting: Waiting) -> deque[Connection]:
        """The connections that are free. Each way to wait has its own, and so renewals do."""
        if self._pid != os.getpid():
            self.disconnect()
        return self._idle.setdefault(waiting, deque(maxlen=_MOST_IDLE))

    def disconnect(self) -> None:
        """Later calls connect afresh, with the TLS files as they are then."""
        self._pid, self._idle, self._context = os.getpid(), {}, None

    def avoid(self) -> None:
        """Its connections may be dead though open, and its name may have a healthier address."""
        self.disconnect()
        self._name.demote()

    async def connect(self, waiting: Waiting, until: float, lasting: bool) -> Connection:
        idle = self.idle(waiting)
        with suppress(IndexError):
            while not (connection := idle.pop()).is_quiet() or (lasting and connection.is_spare()):
                connection.close()
            return connection
        connection = await self._dial(waiting, until, lasting)
        if self.endpoint.secure:
            try:
                context = self._context = self._context or self._tls.load()
            except Invalid as error:
                # The files were good once, so they are most likely being replaced just now.
                raise OSError(str(error)) from None
            await connection.secure(waiting, context, self.endpoint.host, until)
        return connection

    async def _dial(self, waiting: Waiting, until: float, lasting: bool) -> Connection:
        addresses = await self._name.addresses(waiting, until)
        for place, address in enumerate(addresses, 1):
            connection = Connection()
            try:
                open_by = min(until, monotonic() + _CONNECT_TIMEOUT)
                await connection.open(waiting, address, open_by, lasting)
                return connection
            except OSError as error:
                connection.close()
                if place == len(addresses) or monotonic() >= until or lacks_descriptors(error):
                    raise
                self._name.demote(address)
        raise OSError("DNS gave no address")


@dataclass(eq=False)
class Service:
    """Calls stay with one server until it fails, and then move to the next."""

    servers: list[Server]
    namespace: str
    timeout: float
    api_key: ApiKey
    turn: int = 0

    def __post_init__(self) -> None:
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
            self.turn = turn + 1
            self.server(turn).avoid()
