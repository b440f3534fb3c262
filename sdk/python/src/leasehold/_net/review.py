"""Brings calls back to their first choice, after a failover or when a name's addresses change.

A review runs beside the calls, and moves them only to a server that has just answered it. Calls
under way stay where they are. So it costs no lease and no place in line.
"""

import asyncio
from itertools import takewhile

from .._errors import Error
from .link import PROBE_TIMEOUT, Attempt, Link, Route
from .servers import Server
from .waiting import Address

_Candidate = tuple[int, Address]
"""An endpoint's index, and one of its addresses."""


async def review(link: Link) -> None:
    service = link.service
    turn = service.turn
    candidates = await _candidates(link, turn % len(service.servers))
    answers = await asyncio.gather(*(_answers(link, each) for each in candidates))
    if any(answers):
        service.move_back(turn, *candidates[answers.index(True)])


async def _candidates(link: Link, current: int) -> list[_Candidate]:
    """Those that are preferred to the one in use, the best first.

    After a failure, also the other addresses of the endpoint in use.
    """
    service = link.service

    async def ranked(server: Server) -> list[Address]:
        return service.affinity.rank(await server.name.refresh(link.waiting))

    def is_worth_asking(each: _Candidate) -> bool:
        return service.has_failed or not service.is_using(*each)

    found = await asyncio.gather(*map(ranked, service.servers[: current + 1]))
    every = [(index, address) for index, addresses in enumerate(found) for address in addresses]
    return list(takewhile(is_worth_asking, every))


async def _answers(link: Link, candidate: _Candidate) -> bool:
    """Asks with Check, which needs the database and the caller's role as other calls do."""
    index, address = candidate
    # A negative turn is never the present one, so a failure moves no other call.
    attempt = Attempt(link, index - len(link.service.servers), Route(address, names_namespace=True))
    try:
        await attempt.call("Check", {"key": "-", "token": 1}, timeout=PROBE_TIMEOUT)
    except Error:
        return False
    return True
