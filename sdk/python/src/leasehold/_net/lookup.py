"""A server's name, and its last known addresses."""

import os
import socket
from contextlib import suppress

from .._native import monotonic
from .affinity import Affinity
from .waiting import Address, Waiting

_REFRESH_PATIENCE = 0.25


class _Lookup:
    def __init__(self) -> None:
        self.started, self.pid = monotonic(), os.getpid()
        self.done, self.error = False, "no answer in time"


class Name:
    def __init__(self, host: str, port: int, affinity: Affinity) -> None:
        self._host, self._port, self._affinity = host, port, affinity
        self._known: list[Address] = []
        self._lookups: dict[Waiting, _Lookup] = {}

    def demote(self, address: Address | None = None) -> None:
        """Puts an address that failed, by default the one in use, behind the others."""
        known = self._known
        if known and address in (None, known[0]):
            self._known = known[1:] + known[:1]

    def prefer(self, address: Address) -> None:
        """Puts those that rank above this address behind the others."""
        if address in (ranked := self._affinity.rank(self._known)):
            index = ranked.index(address)
            self._known = ranked[index:] + ranked[:index]

    @property
    def count(self) -> int:
        """How many addresses it stands for."""
        return max(1, len(self._known))

    async def refresh(self, waiting: Waiting) -> list[Address]:
        """As `addresses`, for a caller that can wait a little for news, and can do with none."""
        with suppress(OSError):
            return await self.addresses(waiting, monotonic() + _REFRESH_PATIENCE, _REFRESH_PATIENCE)
        return []

    async def addresses(self, waiting: Waiting, until: float, patience: float) -> list[Address]:
        """An outage of DNS must not cost a lease, so a failed or slow lookup gives the last ones."""
        for family in (socket.AF_INET, socket.AF_INET6):
            with suppress(OSError):
                socket.inet_pton(family, self._host)
                return [(family, socket.SOCK_STREAM, 0, "", (self._host, self._port))]
        lookup = self._lookups.get(waiting)
        if lookup is None or lookup.done or lookup.pid != os.getpid():
            lookup = self._lookups[waiting] = self._start(waiting)
        # It polls, since the lookup's thread cannot safely wake a greenlet.
        while not lookup.done and (now := monotonic()) < until:
            if self._known and now >= lookup.started + patience:
                break
            await waiting.sleep(min(0.001 + (now - lookup.started) / 4, 0.05))
        if not self._known:
            raise OSError(f"the DNS lookup of {self._host} failed: {lookup.error}")
        return self._known

    def _start(self, waiting: Waiting) -> _Lookup:
        """The lookup outlives its attempt, since a silent name server takes longer than one."""
        lookup = _Lookup()

        def look_up() -> None:
            try:
                found = waiting.look_up(self._host, self._port)
                # The order in hand has the addresses that failed last.
                if found and set(found) != set(self._known):
                    self._known = self._affinity.rank(found)
            except OSError as error:
                lookup.error = str(error)
            finally:
                lookup.done = True

        try:
            waiting.start_thread(look_up)
        except RuntimeError:
            # Python 3.12 starts no thread once the program is ending.
            if not self._known:
                look_up()
            lookup.done = True
        return lookup
