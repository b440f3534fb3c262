"""The memory that a run's three processes share. Reading it never waits for one that is frozen."""

import ctypes
import mmap

from .._core.hold import Hold
from .._native import monotonic


class Board(ctypes.Structure):
    lost: bool
    _fields_ = (
        # The runner writes these.
        ("deadline", ctypes.c_double),
        ("lost", ctypes.c_bool),
        ("why", ctypes.c_char * 256),
        # The supervisor writes these.
        ("worker", ctypes.c_int),
        ("exit_code", ctypes.c_int),
        ("cut_short", ctypes.c_bool),
        ("had_leftovers", ctypes.c_bool),
        ("all_ended", ctypes.c_bool),
        # The worker writes these.
        ("returned", ctypes.c_bool),
        ("failure", ctypes.c_char * 1024),
        ("traceback", ctypes.c_char * 65536),
    )

    @staticmethod
    def shared() -> "Board":
        return Board.from_buffer(mmap.mmap(-1, ctypes.sizeof(Board)))

    def show(self, hold: Hold) -> None:
        if why := hold.loss():
            self.lose(why)
        elif not self.lost:
            self.write("why", hold.grant.lapse)
            self.deadline = hold.deadline

    def lose(self, why: str) -> None:
        if not self.lost:
            self.write("why", why)
            self.lost = True

    def loss(self) -> str | None:
        is_lost = self.lost or self.cut_short or monotonic() >= self.deadline
        return self.read("why") if is_lost else None

    def write(self, field: str, text: str) -> None:
        data = text.replace("\0", " ").encode(errors="replace")
        setattr(self, field, data[: getattr(Board, field).size])

    def read(self, field: str) -> str:
        return bytes(getattr(self, field)).decode(errors="ignore")
