"""What this process knows of one lease."""

import os
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from math import inf
from typing import TYPE_CHECKING

from .._native import monotonic
from .._records import Json, Run
from .caller import Caller
from .report import Report

if TYPE_CHECKING:
    from .._net.servers import Service

ENDED = "the service says that it was revoked or has ended"
STOPPED = "its run was stopped, or it was revoked"
AT_LIMIT = "it reached its max_hold"

_DRIFT = 0.002
"""How far the clocks here and at the database may differ in rate."""
_LONGEST_INTERVAL = 9.0
"""Under 10 s, so that a holder hears of a database's rewind within the pause after it."""
_LONGEST_GRACE = 10.0


@dataclass(frozen=True)
class Id:
    """A fresh secret, for the process that made it alone.

    Greenlets live on in a forked child. If one went on asking with its parent's id, both processes
    would be given the same lease.
    """

    text: str = field(default_factory=lambda: str(uuid.uuid4()), repr=False)
    pid: int = field(default_factory=os.getpid)

    @property
    def is_inherited(self) -> bool:
        return self.pid != os.getpid()


@dataclass(frozen=True)
class Grant:
    """The service's promise: `valid_for` seconds from when the call was `sent`."""

    sent: float
    valid_for: float
    ttl: float
    max_hold: float
    isolated: bool = False

    @property
    def span(self) -> float:
        """The time that a fresh lease has."""
        return min(self.ttl, self.max_hold)

    @property
    def grace(self) -> float:
        """The time that isolated work has between TERM and KILL. Its deadline is that much sooner."""
        return min(self.span / 4, _LONGEST_GRACE) if self.isolated else 0

    @property
    def deadline(self) -> float:
        """A margin before the service's own, for clock drift, late timers and stopping the work."""
        return self.sent + self.valid_for * (1 - _DRIFT) - min(self.span / 10, 1) - self.grace

    @property
    def interval(self) -> float:
        return min(self.span / 3, _LONGEST_INTERVAL)

    @property
    def patience(self) -> float:
        """How long to wait for a renewal's answer before sending another beside it."""
        return min(max(self.span / 8, 0.02), 2)

    @property
    def lapse(self) -> str:
        """What it means if the deadline passes. Only `max_hold` makes a promise short of a TTL."""
        if self.max_hold <= self.ttl or (self.max_hold < inf and self.valid_for < self.ttl * 0.9):
            return AT_LIMIT
        return "no renewal was confirmed in time"

    def is_stale(self, now: float) -> bool:
        """Whether a long wait or a slow answer has eaten so much that it needs renewing first."""
        return self.deadline + self.grace - now < self.span * 0.75


class Hold:
    """Any thread may read it with no lock, since a loss that anyone has seen is recorded for good."""

    is_mirror = False
    """Whether it only shows, to isolated work, the lease that its runner holds."""

    def __init__(
        self, service: "Service", key: str, lease_id: Id, token: int, grant: Grant, caller: Caller
    ) -> None:
        self.service, self.key, self.token, self.grant = service, key, token, grant
        self.caller = caller
        self.guard: Callable[[], object] | None = None
        """A weak reference to the object by which the program can release it."""
        self.seats: float = 1
        """How many holders it allows on its key, itself included."""
        self.run: Run | None = None
        self.report: Report | None = None
        self.deadline = grant.deadline
        self.due = grant.sent + grant.valid_for - grant.span + grant.interval
        self.attempt: float | None = None
        """When the latest renewal was sent, if it has not succeeded."""
        self.failures = 0
        self.released = False
        self.unmarked = False
        """Whether it has a `once` mark, and has been given no outcome."""
        self.listeners: set[Callable[[], None]] = set()
        """Called on any thread, at a loss before the deadline, and at an isolated run's renewals."""
        self._lease_id = lease_id
        self._loss: str | None = None

    @property
    def is_inherited(self) -> bool:
        return self._lease_id.is_inherited

    def loss(self, now: float | None = None) -> str | None:
        """Why the lease is no longer held. It reads the clock, so it needs no other thread."""
        if self.is_inherited:
            return "it belongs to the parent process"
        if self._loss is None and (monotonic() if now is None else now) >= self.deadline:
            self._loss = self.grant.lapse
        return self._loss

    def lose(self, why: str) -> None:
        self._loss = self.loss() or why
        self.notify()

    def notify(self) -> None:
        for listener in list(self.listeners):
            listener()

    def request(self, **fields: object) -> Json:
        """One entry of a BatchRenew or a BatchRelease."""
        return {"key": self.key, "leaseId": self._lease_id.text, **fields}
