"""Looking at keys: once, page by page, or as they change."""

from collections.abc import AsyncGenerator
from contextlib import aclosing, closing
from math import inf

from .._errors import Error, Invalid
from .._native import monotonic
from .._net.link import MAX_BATCH, Attempt, Link, Retry
from .._records import (
    Event,
    Holder,
    Json,
    LockState,
    Snapshot,
    parse_event,
    parse_lock,
)
from .._settings import check_number

_LONGEST_SILENCE = 15.0
"""Servers send a heartbeat at least every 10 s. Probes find a frozen one sooner, but a balancer
may send them to another server than the stream's."""


async def get(link: Link, key: str) -> LockState:
    return parse_lock((await link.call("Get", {"key": key}))["lock"])


async def check(link: Link, key: str, token: int) -> bool:
    return bool((await link.call("Check", {"key": key, "token": token}))["valid"])


async def locks(link: Link, prefix: str) -> list[LockState]:
    return [parse_lock(lock) for lock in await _pages(link, "List", {"prefix": prefix}, "locks")]


async def history(link: Link, key: str | None, limit: int | None) -> list[Event]:
    check_number("limit", limit)
    events = await _pages(link, "History", {"key": key}, "events", inf if limit is None else limit)
    return [parse_event(event) for event in events]


async def _pages(
    link: Link, method: str, request: Json, field: str, most: float = inf
) -> list[Json]:
    items: list[Json] = []
    token = None
    while token != "" and len(items) < most:
        page = {"pageSize": min(MAX_BATCH, most - len(items)), "pageToken": token}
        answer = await link.call(method, request | page)
        items += answer[field]
        token = answer["nextPageToken"]
    return items


async def watch(
    link: Link, key: str | None, prefix: str | None, after: int
) -> AsyncGenerator[Snapshot | Event, None]:
    if key is not None and prefix is not None:
        raise Invalid("watch a key or a prefix, not both")
    check_number("after", after)
    retry = Retry(link, patient=True)
    while True:
        request = {"key": key, "prefix": prefix or None, "afterRevision": after}
        parts: list[LockState] = []
        try:
            with closing(Attempt(link)) as attempt:
                await attempt.stream("Watch", request, monotonic() + _LONGEST_SILENCE)
                while True:
                    message = await attempt.line(monotonic() + _LONGEST_SILENCE)
                    # Once started, it outlasts any outage.
                    retry = Retry(link, limit=inf, patient=True)
                    revision = int(message["revision"])
                    if snapshot := message.get("snapshot"):
                        parts += map(parse_lock, snapshot["locks"])
                        # A watch that breaks off within a snapshot needs a whole new one.
                        after = 0
                        if snapshot["complete"]:
                            yield Snapshot(revision, parts)
                            parts = []
                    for event in message["events"]:
                        yield parse_event(event)
                    after = revision or after
        except Error as error:
            await retry.pause(error)


def leader_of(lock: LockState) -> Holder | None:
    # A revoked lease still blocks its key, but its holder no longer leads.
    return next((holder for holder in lock.holders if holder.state == "held"), None)


async def observe(link: Link, key: str) -> AsyncGenerator[Holder | None, None]:
    token = None
    async with aclosing(watch(link, key, None, 0)) as updates:
        async for update in updates:
            if isinstance(update, Snapshot):
                leader = leader_of(update.locks[0]) if update.locks else None
            elif update.holder and update.holder.state == "held":
                leader = update.holder
            elif update.holder and update.holder.token == token:
                leader = None
            else:
                continue
            if token != (token := leader.token if leader else 0):
                yield leader
