"""The worker's part: calls the work, with a lease that mirrors the runner's."""

import io
import signal
import sys
import traceback
from collections.abc import Callable, Iterable
from contextlib import suppress
from math import inf
from types import FrameType

from .._core.caller import Caller
from .._core.hold import Hold
from .._core.release import lost
from .._guard import describe
from .._net.keeper import keeper
from .board import Board


class _Mirror(Hold):
    """The runner's lease as the board shows it. Only the runner renews or releases it."""

    is_mirror = True

    def __init__(self, hold: Hold, board: Board) -> None:
        vars(self).update(vars(hold), caller=Caller(), listeners=set(), due=inf)
        self._board = board

    def loss(self, now: float | None = None) -> str | None:
        self.deadline = self._board.deadline
        self._loss = self._loss or self._board.loss()
        return self._loss


def work_in_child(
    board: Board, hold: Hold, work: Callable[[Hold], None], signals: Iterable[int]
) -> None:
    """Starts with all signals blocked. `signals` are those that the runner had blocked."""
    mirror, inherited = _Mirror(hold, board), signal.getsignal(signal.SIGTERM)

    def on_term(number: int, frame: FrameType | None) -> None:
        if why := mirror.loss():
            raise lost(mirror, why)
        # This TERM is not the supervisor's, so it means what it means to the runner.
        if callable(inherited):
            inherited(number, frame)
        elif inherited != signal.SIG_IGN:
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)

    _reset_output()
    # An event loop in the runner would take this process's signals for its own.
    signal.set_wakeup_fd(-1)
    signal.signal(signal.SIGTERM, on_term)
    try:
        try:
            # Known to the keeper, so that work that asks for its own job's key is refused.
            keeper().keep(mirror)
            signal.pthread_sigmask(signal.SIG_SETMASK, set(signals) - {signal.SIGTERM})
            work(mirror)
            board.returned = True
        finally:
            signal.signal(signal.SIGTERM, signal.SIG_IGN)
    except BaseException as error:  # noqa: BLE001
        board.write("failure", describe(error))
        board.write("traceback", traceback.format_exc())
    flush_output()
    keeper().forget(mirror)
    keeper().finish()


def _reset_output() -> None:
    """Gives the streams new locks and buffers, since another thread may have been printing."""
    for stream in (sys.stdout, sys.stderr, sys.__stdout__, sys.__stderr__):
        if type(buffer := getattr(stream, "buffer", None)) is io.BufferedWriter:
            io.BufferedWriter.__init__(buffer, buffer.raw)


def flush_output() -> None:
    """What is buffered at a fork would be printed twice, and at `os._exit` not at all."""
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError, OSError, ValueError):
            stream.flush()
