"""Tells the service that a run's work goes on, and hears at once when it is to stop."""

import asyncio
from dataclasses import replace
from math import inf

from .._core.hold import AT_LIMIT, STOPPED, Hold
from .._errors import Error
from .._native import monotonic
from .link import LONGEST_ATTEMPT, LONGEST_POLL, Attempt, Link, log

_SHORTEST_ROUND = 0.05
"""A server that is shutting down may answer a waiting call at once."""


class Attendance:
    """Runs beside the renewals, from a run's grant until its lease is released."""

    def __init__(self, link: Link, hold: Hold) -> None:
        self._link, self._hold = link, hold
        # A stopping run is kept for a whole TTL at a time, however short its limit was.
        pace = replace(hold.grant, max_hold=inf)
        self._interval, self._patience = pace.interval, pace.patience
        self._skipped = 0
        self._told_limit = False
        self._changed = asyncio.Event()
        self._calls: set[asyncio.Task[bool]] = set()

    async def run(self) -> None:
        loop, hold = asyncio.get_running_loop(), self._hold

        def wake() -> None:
            loop.call_soon_threadsafe(self._changed.set)

        hold.listeners.add(wake)
        try:
            await self._listen()
            self._abandon_calls()
            await self._keep_others_out()
            if hold.loss() == AT_LIMIT and not self._told_limit:
                await asyncio.wait([self._send(stopping=True)], timeout=self._patience)
        finally:
            hold.listeners.discard(wake)
            self._abandon_calls()

    async def _listen(self) -> None:
        """Keeps one waiting call open for as long as the lease is held."""
        hold = self._hold
        while not hold.loss():
            sent, call = monotonic(), self._send(stopping=False)
            while not (call.done() or hold.loss()):
                await self._doze(hold.deadline)
            is_answered = call.done() and call.result()
            due = sent + _SHORTEST_ROUND if is_answered else monotonic() + self._patience
            while not hold.loss() and monotonic() < due:
                await self._doze(min(due, hold.deadline))

    async def _keep_others_out(self) -> None:
        """Paces its calls as renewals are paced, until the work has ended."""
        failures = 0
        while not self._hold.released:
            sent, turn = monotonic(), self._link.service.turn
            call, due = self._send(stopping=True), sent + self._patience
            while not (call.done() or self._hold.released) and monotonic() < due:
                await self._doze(due)
            if not call.done():
                self._link.service.move_on(turn)
            elif call.result():
                failures, due = 0, sent + self._interval
            else:
                failures += 1
                # Each other server is tried at once, since the key is about to pass on.
                if failures < len(self._link.service.servers):
                    continue
            while not self._hold.released and monotonic() < due:
                await self._doze(due)

    def _send(self, stopping: bool) -> "asyncio.Task[bool]":
        call = asyncio.ensure_future(self._call(stopping))
        self._calls.add(call)
        call.add_done_callback(self._calls.discard)
        call.add_done_callback(lambda _: self._changed.set())
        return call

    async def _call(self, stopping: bool) -> bool:
        """Whether it was answered. No error is a loss: an older server lacks this call."""
        hold, attempt = self._hold, Attempt(self._link, self._turn)
        timed_out = stopping and hold.loss() == AT_LIMIT
        request = hold.request(key=None, job=hold.key, stopping=stopping, timedOut=timed_out)
        try:
            answer = await attempt.call(
                "AttendRun", request, timeout=LONGEST_ATTEMPT if stopping else LONGEST_POLL
            )
        except Error as error:
            log.debug("a run could not be attended: %s", error)
            self._leave_server(attempt.turn)
            return False
        self._told_limit |= timed_out
        if answer.get("stop") and not stopping:
            hold.lose(AT_LIMIT if answer.get("timedOut") else STOPPED)
        return True

    @property
    def _turn(self) -> int:
        return self._link.service.turn + self._skipped

    def _leave_server(self, turn: int) -> None:
        """Only for these calls, since an older server still serves the client's others."""
        self._skipped += self._turn == turn

    async def _doze(self, until: float) -> None:
        """Sleeps until that time, or until a call ends or the lease changes."""
        timer = asyncio.get_running_loop().call_later(until - monotonic(), self._changed.set)
        await self._changed.wait()
        self._changed.clear()
        timer.cancel()

    def _abandon_calls(self) -> None:
        for call in self._calls:
            call.cancel()
