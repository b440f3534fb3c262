"""What a run's work has to tell: its output and its progress, until they are sent."""

import io
import mmap
import struct
from contextlib import suppress
from math import isnan, nan
from typing import cast

from .._native import thread
from .._records import Progress

_KEPT = 64 << 10
"""The service keeps no more of an attempt's output, so nothing older need be sent."""
_RING = 2 * _KEPT
"""Twice as much, so that a write under way never touches what is being read."""
_WRITTEN = struct.Struct("q")
_PROGRESS = struct.Struct("?d201p")
"""Whether there is any, its fraction, and at most 200 bytes of its message."""


class Report:
    """The work writes it, and the renewing thread reads it with no lock.

    It is in shared memory, so isolated work writes it in the same way, and what that work wrote
    is still sent after it is killed.
    """

    def __init__(self, keeps_output: bool) -> None:
        self._keeps_output, self._writing = keeps_output, thread.RLock()
        memory = memoryview(mmap.mmap(-1, _RING + _WRITTEN.size + _PROGRESS.size))
        self._ring, self._progress = memory[:_RING], memory[-_PROGRESS.size :]
        self._written = memory[_RING : _RING + _WRITTEN.size].cast("q")
        self.sent_bytes = 0
        self.sent_progress: Progress | None = None
        self.is_closed = False
        """Whether nothing more will be sent."""

    @property
    def is_settled(self) -> bool:
        is_sent = self.sent_bytes == self._written[0] and self.sent_progress == self.progress
        return is_sent or self.is_closed

    def write(self, data: bytes) -> None:
        if not self._keeps_output:
            return
        with self._writing:
            for start in range(0, len(data), _KEPT):
                piece, at = data[start : start + _KEPT], self._written[0] % _RING
                head, tail = piece[: _RING - at], piece[_RING - at :]
                self._ring[at : at + len(head)], self._ring[: len(tail)] = head, tail
                self._written[0] += len(piece)

    def unsent(self) -> tuple[int, bytes]:
        """The output that is still to send, and how many bytes came before it."""
        end = self._written[0]
        start = max(self.sent_bytes, end - _KEPT)
        data = (bytes(self._ring) * 2)[start % _RING :][: end - start] if start < end else b""
        # The work may have gone round the ring during the copy.
        overwritten = max(0, self._written[0] - _KEPT - start)
        return start + overwritten, data[overwritten:]

    def advance(self, fraction: float | None, message: str) -> None:
        number = nan
        # Work must not fail for a report, so anything but a number leaves the fraction unset.
        with suppress(TypeError, ValueError, OverflowError):
            number = float(cast(float, fraction))
        text = str(message).replace("\0", " ").encode(errors="replace")
        self._progress[:] = _PROGRESS.pack(True, number, text)

    @property
    def progress(self) -> Progress | None:
        is_set, number, message = _PROGRESS.unpack(self._progress)
        fraction = None if isnan(number) else min(max(number, 0.0), 1.0)
        return Progress(fraction, message.decode(errors="ignore")) if is_set else None


class Output(io.TextIOBase):
    """A run's output as a text file. Writing never blocks."""

    def __init__(self, report: Report | None) -> None:
        self._report = report

    def writable(self) -> bool:
        return True

    def write(self, text: str) -> int:
        data = str.encode(text, errors="backslashreplace")
        if self._report:
            self._report.write(data)
        return len(text)
