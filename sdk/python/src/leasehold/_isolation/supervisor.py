"""The supervisor's part: ends the work, and all that it started, before the key can pass on."""

import ctypes
import os
import signal
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import suppress
from glob import glob
from math import inf
from pathlib import Path
from typing import NamedTuple

from .._native import monotonic, sleep
from .board import Board

_TICK = 0.01
_LINGER = 1.0
"""How long processes that outlive the work get to end by themselves, as multiprocessing's do."""
_PR_SET_PDEATHSIG, _PR_SET_CHILD_SUBREAPER = 1, 36
# Found before the fork, since another thread may hold the loader's lock during it.
_prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else lambda *_: 0


def fork(main: Callable[[], None]) -> int:
    """The child never returns into its parent's code, and runs none of its clean-up."""
    if child := os.fork():
        return child
    try:
        main()
        os._exit(0)
    except Exception:  # noqa: BLE001
        traceback.print_exc()
    finally:
        os._exit(1)


def supervise(board: Board, runner: int, grace: float, work: Callable[[], None]) -> None:
    # Whatever stops or kills the runner's process group must leave the supervisor running.
    os.setsid()
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    # Orphans become this process's children, so having no child means that nothing is left.
    _prctl(_PR_SET_CHILD_SUBREAPER, ctypes.c_ulong(1))
    supervisor = os.getpid()

    def start_work() -> None:
        os.setpgid(0, 0)
        board.worker = os.getpid()
        _prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
        if os.getppid() == supervisor:
            work()

    worker, is_working, term_at, kill_at = fork(start_work), True, inf, inf
    # Both do it, so that the group exists whichever runs first.
    with suppress(OSError):
        os.setpgid(worker, worker)
    with suppress(ChildProcessError):
        while True:
            while (ended := os.waitpid(-1, os.WNOHANG))[0]:
                if ended[0] == worker:
                    is_working, board.exit_code = False, os.waitstatus_to_exitcode(ended[1])
                    term_at = monotonic() + _LINGER
            if os.getppid() != runner:
                kill_at = 0
            elif kill_at == inf and (board.loss() or monotonic() >= term_at):
                board.cut_short, board.had_leftovers = is_working, not is_working
                kill_at = min(monotonic(), board.deadline) + grace
                _signal_all(worker, signal.SIGTERM)
            if monotonic() >= kill_at:
                _signal_all(worker, signal.SIGKILL)
            sleep(_TICK)
    if sys.platform != "linux":
        _signal_all(worker, signal.SIGKILL)
    board.all_ended = True


def kill_group(group: int) -> None:
    """For the runner, when the supervisor has died. Returns once no member still runs."""
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(group, signal.SIGKILL)
    while any(each.group == group and not each.is_zombie for each in _processes()):
        sleep(_TICK)


def _signal_all(group: int, number: int) -> None:
    """Signals the worker's group, and each descendant that has left it."""
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(group, number)
    children: dict[int, list[_Process]] = {}
    for process in _processes():
        children.setdefault(process.parent, []).append(process)
    family = children.pop(os.getpid(), [])
    while family:
        process = family.pop()
        family += children.pop(process.pid, [])
        if process.group != group:
            with suppress(ProcessLookupError, PermissionError):
                os.kill(process.pid, number)


class _Process(NamedTuple):
    pid: int
    parent: int
    group: int
    is_zombie: bool


def _processes() -> Iterator[_Process]:
    """Empty on a system with no /proc, where only the worker's group is reached."""
    for directory in map(Path, glob("/proc/[0-9]*")):
        with suppress(OSError, ValueError):
            # The fields follow the program's name, which may hold any character.
            state, parent, group, *_ = (directory / "stat").read_bytes().rpartition(b")")[2].split()
            yield _Process(int(directory.name), int(parent), int(group), state == b"Z")
