"""Sends a run's output and progress, beside the renewals, so that blocked work holds up neither."""

import asyncio
from base64 import b64encode
from collections.abc import Awaitable, Callable
from dataclasses import asdict

from .._core.hold import Hold
from .._core.report import Report
from .._errors import Error, LimitReached, Unavailable
from .._native import monotonic
from .link import LONGEST_ATTEMPT, PROBE_TIMEOUT, Attempt, Link, log
from .waiting import settle

_SEND_EVERY = 0.5
_PIECE = 32 << 10
"""The most output that one call takes."""
_LONGEST_FINISH = 10.0


def time_to_finish(hold: Hold) -> float:
    """How long the end of a report may hold up the release, which matters more."""
    return min((hold.deadline - monotonic()) / 2, _LONGEST_FINISH)


class Reporting:
    """Runs from a run's grant until just after its work has ended."""

    def __init__(self, link: Link, hold: Hold, report: Report) -> None:
        self._link, self._hold, self._report = link, hold, report
        self._ended: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    async def run(self) -> None:
        loop, hold = asyncio.get_running_loop(), self._hold

        def look() -> None:
            if hold.released:
                loop.call_soon_threadsafe(settle, self._ended, None)

        hold.listeners.add(look)
        look()
        senders = [
            loop.create_task(self._keep_sending(self._send_output, insists=True)),
            loop.create_task(self._keep_sending(self._send_progress, insists=False)),
        ]
        await self._ended
        hold.listeners.discard(look)
        # A run that is stopping keeps its lease past the deadline, and its last words matter most.
        await asyncio.wait(senders, timeout=max(time_to_finish(hold), PROBE_TIMEOUT))
        for sender in senders:
            sender.cancel()
        self._report.is_closed = True

    async def _keep_sending(self, send: Callable[[], Awaitable[None]], insists: bool) -> None:
        """Sends once more after the work's end. One that `insists` then sits out an outage."""
        is_last = False
        while not is_last:
            await asyncio.wait([self._ended], timeout=_SEND_EVERY)
            is_last = self._ended.done()
            try:
                await send()
            except Error as error:
                log.debug("a run's report could not be sent: %s", error)
                if is_last and insists and isinstance(error, Unavailable | LimitReached):
                    is_last = False
                    await asyncio.sleep(_SEND_EVERY)

    async def _send_output(self) -> None:
        """Each piece says where it belongs, so a repeat does no harm."""
        offset, data = self._report.unsent()
        for start in range(0, len(data), _PIECE):
            piece = data[start : start + _PIECE]
            fields = {"offset": offset + start, "data": b64encode(piece).decode()}
            await self._call("AppendOutput", LONGEST_ATTEMPT, **fields)
            self._report.sent_bytes = offset + start + len(piece)

    async def _send_progress(self) -> None:
        if (progress := self._report.progress) and progress != self._report.sent_progress:
            await self._call("ReportProgress", PROBE_TIMEOUT, progress=asdict(progress))
            self._report.sent_progress = progress

    async def _call(self, method: str, timeout: float, **fields: object) -> None:
        request = self._hold.request(key=None, job=self._hold.key, **fields)
        await Attempt(self._link).call(method, request, timeout=timeout)
