"""Calls of the JSON API: one attempt, and the retries around it."""

import json
import logging
import random
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from http import HTTPStatus
from math import inf
from typing import NamedTuple

import h11

from .._errors import Error, Invalid, LeaseLost, LimitReached, Unavailable, from_status
from .._native import monotonic
from .._records import Json
from .connection import Connection, lacks_descriptors
from .servers import Probes, Service
from .waiting import Address, Waiting

log = logging.getLogger("leasehold")

MAX_BATCH = 1000
"""The most keys or requests that the service takes in one call."""
LONGEST_ATTEMPT = 5.0
"""However long the client's timeout, a silent server must leave time for the others."""
LONGEST_POLL = 3 + LONGEST_ATTEMPT
"""For NextRun and AttendRun, which the service holds for up to 3 s."""

# HTTP/1.1 has no pings, so a long call checks on its server with a second call. A frozen server
# is found out within the 4 s for which the others keep its waiters' places.
_PROBE_INTERVAL = 1.0
PROBE_TIMEOUT = 2.0
# Behind a balancer the probes may reach another server, so a long call is also repeated.
_LONGEST_STAND = 20.0
# A stream has a heartbeat every 5 s, so it needs no probes until one is late.
_LATE_HEARTBEAT = 6.0
# The service hangs up on a larger one before it is all sent, which would look like an outage.
_LARGEST_BODY = 4 << 20
_SERVICES = {
    **dict.fromkeys(["Trigger", "GetJob", "ListJobs", "ReadOutput", "StopRun", "DeleteJob"], "Job"),
    **dict.fromkeys(["NextRun", "AttendRun", "AppendOutput", "ReportProgress", "LeaveJob"], "Job"),
    **dict.fromkeys(["Revoke", "Disable", "Enable", "Forget"], "Admin"),
}
_UNREPEATABLE = {"Forget"}


class StillWaiting(Exception):
    """A long call is due to be repeated. Its attempt is left open, for the caller to close."""


class Route(NamedTuple):
    """What decides, beside the endpoint, which server gets a call."""

    address: Address | None
    names_namespace: bool


@dataclass(frozen=True)
class Link:
    """A service, and a way to wait for it."""

    service: Service
    waiting: Waiting

    async def call(self, method: str, request: Json, retry: "Retry | None" = None) -> Json:
        """Makes a call that is safe to repeat, with failover and retries."""
        retry = retry or Retry(self)
        while True:
            try:
                return await Attempt(self).call(method, request, timeout=retry.attempt_timeout())
            except Error as error:
                await retry.pause(error)

    async def change(self, method: str, request: Json) -> Json:
        """As `call`, but never says that nothing changed while an earlier attempt is in doubt."""
        retry, in_doubt = Retry(self), False
        try:
            while True:
                attempt = Attempt(self)
                try:
                    return await attempt.call(method, request, timeout=retry.attempt_timeout())
                except Error as error:
                    in_doubt |= attempt.sent and isinstance(error, Unavailable)
                    if in_doubt and method in _UNREPEATABLE:
                        raise
                    await retry.pause(error)
        except (LeaseLost, LimitReached) as error:
            if not in_doubt:
                raise
            doubt = "an attempt got no answer and may have taken effect; its repeat was refused"
            raise Unavailable(f"{doubt}: {error}") from error

    async def probe(
        self, key: str, turn: int | None = None, route: Route | None = None
    ) -> Unavailable | None:
        """Makes a cheap read, and gives its error if the service did not answer it."""
        attempt = Attempt(self, turn, route)
        try:
            await attempt.call("Check", {"key": key, "token": 1}, timeout=PROBE_TIMEOUT)
        except Unavailable as error:
            return error
        except Error:
            pass
        return None


class Retry:
    """One call's run of failures: each other server at once, and then growing delays.

    It gives up when failures have gone on for `limit`, by default the client's timeout, or at the
    time `until`. A full service is tried once at each server, and a `patient` one waits for room.
    """

    def __init__(
        self, link: Link, *, limit: float | None = None, until: float = inf, patient: bool = False
    ) -> None:
        self._link, self._until = link, until
        self._limit = link.service.timeout if limit is None else limit
        self._passing = (Unavailable, LimitReached) if patient else (Unavailable,)
        self.reset()

    def reset(self) -> None:
        self._failures, self._full, self._end = 0, 0, inf

    def attempt_timeout(self) -> float:
        """Leaves time before `until` for a second attempt."""
        timeout = min(self._link.service.timeout, LONGEST_ATTEMPT)
        return min(timeout, max(1, (self._until - monotonic()) / 2))

    async def pause(self, error: Error) -> None:
        """Waits before the next attempt, or raises the error if there is not to be one."""
        if not isinstance(error, self._passing):
            self._full += 1
            if isinstance(error, LimitReached) and self._full < self._link.service.round():
                return
            raise error
        now = monotonic()
        self._failures += 1
        self._end = min(self._end, self._until, now + self._limit)
        doublings = self._failures - len(self._link.service.servers)
        if doublings >= 0 and now >= self._end:
            raise error
        log.debug("trying again: %s", error)
        if doublings >= 0:
            delay = min(0.05 * 2 ** min(doublings, 5), 1) * random.uniform(0.5, 1)
            await self._link.waiting.sleep(min(delay, self._end - now))


class Attempt:
    """One call to one server. If that server fails, later calls go to the next."""

    def __init__(self, link: Link, turn: int | None = None, route: Route | None = None) -> None:
        link.service.review_if_due()
        self.turn = link.service.turn if turn is None else turn
        self.server = link.service.server(self.turn)
        self.started = monotonic()
        self._sent_at = inf
        self._link = link
        self._route = route or Route(None, not link.service.has_failed)
        self._connection: Connection | None = None
        self._probe_key: str | None = None
        self._probe_after = 0.0
        self._buffer = bytearray()

    @property
    def sent(self) -> bool:
        """Whether the call may have taken effect."""
        return self._sent_at < inf

    def has_stood(self, seconds: float) -> bool:
        """Whether the call has been open for so long, at a server that answered others meanwhile."""
        return monotonic() - self._sent_at >= seconds and self.server.answered > self._sent_at

    async def call(
        self, method: str, request: Json, *, timeout: float, probe_key: str | None = None
    ) -> Json:
        """With `probe_key`, a key to read, a frozen server is noticed long before the timeout."""
        if in_process := self._link.service.in_process:
            self._sent_at = monotonic()
            return await in_process(method, json.loads(_encode(request)), self._link.waiting)
        idle = self.server.idle(self._link.waiting, self._route.address)
        until = self.started + timeout
        self._probe_key, is_standing = probe_key, False
        try:
            await self.start(method, request, until)
            with self._failing_over():
                while await self._read(until):
                    pass
                return self._message(self._buffer)
        except StillWaiting:
            is_standing = True
            raise
        finally:
            if self._connection and self._connection.finish():
                idle.append(self._connection)
            elif not is_standing:
                self.close()

    async def stream(self, method: str, request: Json, until: float) -> None:
        """Begins a call whose messages are read with `line`."""
        if in_process := self._link.service.in_process:
            # It has no streams, and raises to say so.
            await in_process(method, request, self._link.waiting)
        # Any key will do to see whether the server answers.
        self._probe_key, self._probe_after = "probe", _LATE_HEARTBEAT
        await self.start(method, request, until)

    async def start(self, method: str, request: Json, until: float) -> None:
        """Sends the call, and raises its refusal if the answer is one."""
        service = self._link.service
        path = f"/leasehold.v1.{_SERVICES.get(method, 'Lock')}Service/{method}"
        body = _encode({"namespace": service.namespace, **request})
        with self._failing_over():
            for api_key in service.api_key.candidates():
                self.close()
                self._buffer.clear()
                if (status := await self._post(path, api_key, body, until)) == HTTPStatus.OK:
                    return
                while await self._read(until):
                    pass
                if status != HTTPStatus.UNAUTHORIZED:
                    break
            raise from_status(_decode(self._buffer), status, self.server.endpoint.authority)

    async def _post(self, path: str, api_key: str | None, body: bytes, until: float) -> int:
        """Gives the answer's HTTP status."""
        headers = {"host": self.server.endpoint.authority, "content-type": "application/json"}
        if self._route.names_namespace:
            headers |= self._link.service.affinity.header
        if api_key:
            headers["authorization"] = f"Bearer {api_key}"
        sent_by = min(until, monotonic() + LONGEST_ATTEMPT)
        lasting = self._probe_key is not None
        self._connection = await self.server.connect(
            self._link.waiting, self._route.address, sent_by, lasting
        )
        self._sent_at = monotonic()
        await self._connection.post(self._link.waiting, path, headers, body, sent_by)
        while not isinstance(response := await self._receive(until), h11.Response):
            pass
        return response.status_code

    async def line(self, until: float) -> Json:
        """The next message of a call that `stream` began."""
        with self._failing_over():
            while (end := self._buffer.find(b"\n")) < 0:
                if not await self._read(until):
                    raise ConnectionError("the stream ended")
            line = self._buffer[:end]
            del self._buffer[: end + 1]
            return self._message(line)

    def close(self) -> None:
        if self._connection:
            self._connection.close()

    def _message(self, text: bytearray) -> Json:
        if not isinstance(message := _decode(text), dict):
            raise ConnectionError("the answer is not JSON")
        if "error" in message:
            raise from_status(message["error"], 500, self.server.endpoint.authority)
        self.server.answered = monotonic()
        return message

    async def _read(self, until: float) -> bool:
        """Adds to the buffer, or says that the body has ended."""
        if isinstance(event := await self._receive(until), h11.Data):
            self._buffer += event.data
        return isinstance(event, h11.Data)

    async def _receive(self, until: float) -> object:
        assert self._connection is not None
        server, waiting, since = self.server, self._link.waiting, monotonic()
        while self._probe_key is not None and monotonic() + _PROBE_INTERVAL < until:
            try:
                return await self._connection.receive(waiting, monotonic() + _PROBE_INTERVAL)
            except TimeoutError:
                pass
            if monotonic() - since >= _LONGEST_STAND:
                raise StillWaiting
            # A probe must reach this call's server, though later calls may go to another.
            route = self._route._replace(address=self._connection.address)
            probes = server.probes.setdefault(route, Probes())
            if monotonic() >= max(since + self._probe_after, probes.sent + _PROBE_INTERVAL):
                probes.sent = monotonic()
                error = await self._link.probe(self._probe_key, self.turn, route)
                if error and isinstance(error.__cause__, TimeoutError):
                    probes.unanswered = monotonic()
            if probes.unanswered > since:
                until = monotonic()
        return await self._connection.receive(waiting, until)

    @contextmanager
    def _failing_over(self) -> Iterator[None]:
        try:
            yield
        except (OSError, h11.ProtocolError) as error:
            # That is no fault of the server's, and moving on would close the renewals' connection.
            if not lacks_descriptors(error):
                self._link.service.move_on(self.turn)
            raise Unavailable(f"cannot reach {self.server.endpoint.authority}: {error}") from error
        except Unavailable as error:
            # In a recovery every server says the same, and a healthy one says SUPERSEDED.
            if error.reason not in ("RECOVERING", "SUPERSEDED"):
                self._link.service.move_on(self.turn)
            raise
        except LimitReached:
            self._link.service.move_on(self.turn)
            raise


def _encode(request: Json) -> bytes:
    fields = {name: value for name, value in request.items() if value is not None}
    try:
        body = _json(fields)
    except (TypeError, ValueError) as error:
        name = next(name for name, value in fields.items() if not _can_send(value))
        raise Invalid(f"{name} cannot be sent: {error}") from None
    if len(body) > _LARGEST_BODY:
        name = max(fields, key=lambda name: len(_json(fields[name])))
        raise Invalid(f"{name} is too large: a request may take {_LARGEST_BODY >> 20} MiB at most")
    return body


def _can_send(value: object) -> bool:
    try:
        return bool(_json(value))
    except (TypeError, ValueError):
        return False


def _json(value: object) -> bytes:
    return json.dumps(value, ensure_ascii=False, allow_nan=False, separators=(",", ":")).encode()


def _decode(text: bytearray) -> object:
    try:
        return json.loads(text)
    except ValueError:
        return None
