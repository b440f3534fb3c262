"""The runner's part: starts a run's processes, and returns only when all of them have ended."""

import gc
import os
import signal
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from .. import _native
from .._core.hold import Hold
from .._core.release import lost
from .._errors import Invalid
from .._guard import Described
from .board import Board
from .supervisor import fork, kill_group, supervise
from .worker import flush_output, work_in_child


def check_support() -> None:
    if not hasattr(os, "fork"):
        raise Invalid("isolated=True needs fork, which this system lacks")
    if library := _native.patched_by():
        raise Invalid(
            f"isolated=True cannot be used under {library}, whose other greenlets would run "
            "again in the child: start the runner as a program of its own"
        )


def run_isolated(hold: Hold, work: Callable[[Hold], None]) -> None:
    """Raises if the work failed or its lease was lost."""
    board, runner, supervisor = Board.shared(), os.getpid(), 0
    show = partial(board.show, hold)
    show()
    hold.listeners.add(show)
    # For a change that came just before the listener.
    show()
    flush_output()
    signals = signal.pthread_sigmask(signal.SIG_BLOCK, ())

    def child() -> None:
        # The runner's garbage must not be finalised a second time here.
        gc.freeze()
        supervise(
            board, runner, hold.grant.grace, lambda: work_in_child(board, hold, work, signals)
        )

    try:
        try:
            # The supervisor keeps them blocked, so that it outlasts a signal to the whole service.
            signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
            supervisor = fork(child)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, signals)
        _wait(supervisor, board)
    except BaseException:
        board.lose("its runner is ending")
        while supervisor:
            # A second Ctrl-C must not free the key under the work. The grace bounds this wait.
            with suppress(KeyboardInterrupt, SystemExit):
                _wait(supervisor, board)
                break
        raise
    finally:
        hold.listeners.discard(show)
    _report(board, hold)


def _wait(supervisor: int, board: Board) -> None:
    # The program may ignore SIGCHLD, or reap all its children elsewhere.
    with suppress(ChildProcessError):
        os.waitpid(supervisor, 0)
    if board.worker and not board.all_ended:
        kill_group(board.worker)


def _report(board: Board, hold: Hold) -> None:
    if board.cut_short:
        hold.lose(board.read("why"))
    if why := hold.loss():
        raise lost(hold, why)
    if failure := board.read("failure"):
        raise Described(failure) from Described(f"in its process:\n{board.read('traceback')}")
    if not board.all_ended:
        raise Described("the process that supervised the work ended before it")
    if not board.returned:
        code = board.exit_code
        how = f"was killed by signal {-code}" if code < 0 else f"exited with code {code}"
        raise Described(f"the work's process {how}")
    # They may have been doing its work.
    if board.had_leftovers:
        raise Described("the work left processes behind, which were ended: have it wait for them")
