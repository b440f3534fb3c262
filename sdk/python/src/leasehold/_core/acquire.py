"""The one way that leases are taken: repeats under one id, and withdraws it if it fails."""

from dataclasses import replace
from math import inf

from .._errors import (
    AlreadyHolding,
    Disabled,
    Error,
    Held,
    Invalid,
    LeaseLost,
    LimitReached,
    Unavailable,
)
from .._native import monotonic
from .._net.connection import lacks_descriptors
from .._net.keeper import keeper
from .._net.link import MAX_BATCH, Attempt, Link, Retry, StillWaiting, log
from .._records import Json, parse_seconds
from .ask import Ask
from .caller import Caller
from .hold import ENDED, Grant, Hold, Id

_LONGEST_WAIT = 24 * 3600.0
"""The most that the service takes in one call."""
_SHORTEST_STAND = 0.2
"""A waiting call that fails sooner than this was refused, not cut."""
_ESTABLISHING_STAND = 1.0
"""A candidate that has stood in line for this long was accepted."""


async def acquire(link: Link, ask: Ask, caller: Caller, taken: list[Hold]) -> list[Hold]:
    """Takes the leases, and has them renewed.

    Each also goes into the empty list `taken`, which the caller gives back on any exception.
    """
    if ask.key_of:
        raise Invalid("a key must be a string, unless the lock decorates a function")
    keeper().start()
    reading = _refuse_to_wait_for_self(link, ask, caller) if ask.wait else []
    if ask.method == "Claim":
        return await _claim(link, ask, caller, taken)
    if ask.persistent:
        return await _campaign(link, ask, caller, taken)
    return await _take(link, ask, caller, reading, taken)


async def _campaign(link: Link, ask: Ask, caller: Caller, taken: list[Hold]) -> list[Hold]:
    """No refusal ends a candidate that the service has once accepted, in any earlier term too."""
    reported = None
    while True:
        try:
            holds = await _take(link, ask, caller, [], taken)
        except Error as error:
            if not isinstance(error, Unavailable | Disabled | LimitReached):
                if not link.service.is_established(ask.candidate):
                    raise
                link.service.move_on(link.service.turn)
            if reported is not (reported := type(error)):
                log.warning("cannot campaign for %r, and keeps trying: %s", ask.keys[0], error)
            await link.waiting.sleep(1)
        else:
            link.service.establish(ask.candidate)
            return holds


def _refuse_to_wait_for_self(link: Link, ask: Ask, caller: Caller) -> list[str]:
    """Raises if the caller's own leases leave it no room. Gives the keys it shares with no limit."""
    reading = []
    for key in ask.keys:
        own = [
            hold.seats
            for hold in keeper().holds_of(link.service, key)
            if caller.holds_up(hold.caller) and not hold.loss()
        ]
        # As at the service, the smallest limit counts.
        if len(own) >= (seats := min([ask.seats, *own])):
            raise _already_holding(key, caller)
        if own and seats == inf:
            reading.append(key)
    return reading


def _already_holding(key: str, caller: Caller, more: str = "") -> AlreadyHolding:
    return AlreadyHolding(f"this {'task' if caller.task else 'thread'} already holds {key!r}{more}")


async def _claim(link: Link, ask: Ask, caller: Caller, taken: list[Hold]) -> list[Hold]:
    wanted = len(ask.keys) if ask.count is None else ask.count
    for start in range(0, len(ask.keys), MAX_BATCH):
        keys = ask.keys[start : start + MAX_BATCH]
        if count := min(wanted - len(taken), len(keys)):
            await _take(link, replace(ask, keys=keys, count=count), caller, [], taken)
    return taken


async def _take(
    link: Link, ask: Ask, caller: Caller, reading: list[str], taken: list[Hold]
) -> list[Hold]:
    """A caller that is `reading` some of the keys tries first, to see whom it would wait behind."""
    end = monotonic() + ask.wait
    lost_grants = Retry(link, until=end if ask.wait else inf)
    while True:
        started = monotonic()
        try:
            return await _under_one_id(link, ask, caller, end, taken, only_try=bool(reading))
        except LeaseLost:
            # Losses that are a long wait apart are not one outage.
            if monotonic() - started > link.service.timeout:
                lost_grants.reset()
            await lost_grants.pause(Unavailable("each lease ended before its grant arrived"))
        except Held as held:
            if held.key in reading and held.waiters:
                raise _already_holding(held.key, caller, ", and a writer waits for it") from None
            if monotonic() >= end:
                raise
            reading = []


async def _under_one_id(
    link: Link, ask: Ask, caller: Caller, end: float, taken: list[Hold], only_try: bool
) -> list[Hold]:
    lease_id = Id()
    request, retry = ask.request(lease_id), Retry(link, until=end if ask.wait else inf)
    in_doubt, attempt, standing = False, None, None
    try:
        while not lease_id.is_inherited:
            wait = 0 if only_try else min(max(0, end - monotonic()), _LONGEST_WAIT)
            attempt = Attempt(link)
            try:
                answer = await _ask(link, ask, attempt, request, wait, retry.attempt_timeout())
            except StillWaiting:
                # It stays open, and so in line, until its repeat has taken over its place.
                if standing:
                    standing.close()
                in_doubt, standing = True, attempt
                retry.reset()
                continue
            except Unavailable as error:
                in_doubt |= attempt.sent
                if standing and lacks_descriptors(error.__cause__):
                    # Its place is kept for a repeat, which can have its descriptor.
                    standing.close()
                    standing = None
                    continue
                # A try is refused during a recovery, but a waiter sits it out.
                only_try &= error.reason != "RECOVERING"
                if wait and await _was_cut(link, attempt, ask.keys[0]):
                    retry.reset()
                else:
                    await retry.pause(error)
                continue
            except Error as error:
                # A refusal took nothing. That of a full server leaves the others to try.
                attempt = None
                await retry.pause(error)
                continue
            leases = answer.get("leases") or ([answer["lease"]] if "lease" in answer else [])
            try:
                holds = await collect(link, ask, caller, lease_id, attempt.started, answer, leases)
            except Unavailable as error:
                # The grant ran out, which with a short TTL is long before the client's timeout.
                raise LeaseLost(str(error)) from error
            # A claim may come back with fewer, but with none it would say that nothing is free.
            if len(holds) < (min(len(leases), 1) if ask.method == "Claim" else len(leases)):
                give_back(link, holds)
                raise LeaseLost(ENDED)
            taken += holds
            return holds
        raise LeaseLost("it was asked for by the parent process")
    except BaseException:
        if in_doubt or (attempt and attempt.sent):
            withdraw(link, ask.keys, lease_id)
        raise
    finally:
        if standing:
            standing.close()


async def _ask(
    link: Link, ask: Ask, attempt: Attempt, request: Json, wait: float, timeout: float
) -> Json:
    try:
        return await attempt.call(
            ask.method,
            request | {"wait": f"{wait:.9f}s" if wait else None},
            timeout=wait + timeout,
            probe_key=ask.keys[0] if wait else None,
        )
    finally:
        if ask.persistent and attempt.has_stood(_ESTABLISHING_STAND):
            link.service.establish(ask.candidate)


async def _was_cut(link: Link, attempt: Attempt, key: str) -> bool:
    """Whether a failed call stood in line at a service that works, as when a proxy times it out."""
    if not attempt.sent or monotonic() - attempt.started < _SHORTEST_STAND:
        return False
    return attempt.server.answered > attempt.started + _SHORTEST_STAND or not await link.probe(key)


async def collect(
    link: Link,
    ask: Ask,
    caller: Caller,
    lease_id: Id,
    sent: float,
    answer: Json,
    leases: list[Json],
) -> list[Hold]:
    """Starts to keep granted leases, each with its full time. Those that have ended are left out."""
    if not leases:
        return []
    ttl = parse_seconds(leases[0]["ttl"])
    grant = Grant(sent, parse_seconds(answer["validFor"]), ttl, ask.max_hold, ask.isolated)
    grants: list[Grant | None] = [grant] * len(leases)
    if grant.is_stale(monotonic()):
        try:
            grants = await _renew(link, [lease["key"] for lease in leases], lease_id, grant)
        except Error:
            if monotonic() >= grant.deadline:
                raise
    holds = [
        Hold(link.service, lease["key"], lease_id, int(lease["token"]), each, caller)
        for lease, each in zip(leases, grants, strict=True)
        if each and not lease_id.is_inherited
    ]
    try:
        for hold in holds:
            hold.seats, hold.unmarked = ask.seats, bool(ask.terms["once"])
            keeper().keep(hold)
    except BaseException:
        give_back(link, holds)
        raise
    return holds


async def _renew(link: Link, keys: list[str], lease_id: Id, grant: Grant) -> list[Grant | None]:
    request = {"requests": [{"key": key, "leaseId": lease_id.text} for key in keys]}
    retry = Retry(link, until=monotonic() + grant.span / 4)
    while not lease_id.is_inherited:
        attempt = Attempt(link)
        try:
            answer = await attempt.call("BatchRenew", request, timeout=retry.attempt_timeout())
        except Error as error:
            await retry.pause(error)
        else:
            return [
                replace(grant, sent=attempt.started, valid_for=parse_seconds(each["validFor"]))
                if "lease" in each
                else None
                for each in answer["responses"]
            ]
    return [None] * len(keys)


def withdraw(link: Link, keys: list[str], lease_id: Id) -> None:
    """Leaves the line, frees a grant that was on its way, and stops a late copy of the call."""
    if not lease_id.is_inherited:
        requests = [{"key": key, "leaseId": lease_id.text, "unused": True} for key in keys]
        keeper().release(link.service, requests)


def give_back(link: Link, holds: list[Hold]) -> None:
    holds = [hold for hold in holds if not hold.is_inherited]
    for hold in holds:
        hold.released = True
        keeper().forget(hold)
        hold.lose("it was given back")
    keeper().release(link.service, [hold.request(unused=True) for hold in holds])
