"""Sends clients' calls to another service during a test, so that none reaches the real one."""

import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from ._net.link import Link
from ._net.servers import Service


@dataclass(eq=False)
class StandIn:
    service: Service
    spares_new: bool
    """Whether a client that the test itself makes keeps its own settings."""


_active: list[StandIn] = []


@contextmanager
def standing_in(service: Service, *, spares_new: bool) -> Iterator[None]:
    _active.append(stand_in := StandIn(service, spares_new))
    try:
        yield
    finally:
        _active.remove(stand_in)


def sparing() -> list[StandIn]:
    """The stand-ins that leave alone a client that is being made now."""
    # A test may be the first to import a module, as it is with Django's views.
    return [each for each in _active if each.spares_new and not _is_importing()]


def divert(link: Link, spared_by: list[StandIn]) -> Link:
    """The link that a client is to use now, in place of its own."""
    for stand_in in reversed(_active):
        if stand_in not in spared_by:
            return Link(stand_in.service, link.waiting)
    return link


def _is_importing() -> bool:
    frames = traceback.walk_stack(sys._getframe())
    return any(frame.f_code.co_filename == "<frozen importlib._bootstrap>" for frame, _ in frames)
