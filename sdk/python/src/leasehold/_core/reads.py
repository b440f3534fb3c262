"""Looking at keys: once, page by page, or as they change."""

from collections.abc import AsyncGenerator, Iterable
from contextlib import aclosing, closing
from datetime import datetime, timezone
from math import inf

from .._errors import Error, Invalid
from .._native import monotonic
from .._net.link import MAX_BATCH, Attempt, Link, Retry, log
from .._records import (
    Event,
    Holder,
    Json,
    LockState,
    Mark,
    Snapshot,
    parse_event,
    parse_holder,
    parse_lock,
    parse_time,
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
    return [parse_lock(lock) for lock in await pages(link, "List", {"prefix": prefix}, "locks")]


async def history(
    link: Link,
    key: str | None,
    limit: int | None,
    *,
    prefix: str | None,
    since: datetime | None,
    until: datetime | None,
    kind: str | Iterable[str] | None,
    actor: str | None,
) -> list[Event]:
    check_number("limit", limit)
    kinds = [kind] if isinstance(kind, str) else kind or []
    filters = {
        "prefix": prefix,
        "startTime": since and _timestamp("since", since),
        "endTime": until and _timestamp("until", until),
        "kinds": [f"EVENT_KIND_{kind.upper()}" for kind in kinds],
        "actor": actor,
    }
    filters = {name: value for name, value in filters.items() if value}
    # Older servers have only History.
    method, most = "SearchHistory" if filters else "History", inf if limit is None else limit
    events = await pages(link, method, {"key": key, **filters}, "events", most)
    return [parse_event(event) for event in events]


async def holders_at(link: Link, key: str, time: datetime) -> list[Holder]:
    request = {"key": key, "time": _timestamp("time", time)}
    leases = await pages(link, "ListPastHolders", request, "holders", most=None)
    return [parse_holder(lease) for lease in leases]


async def marks(link: Link, prefix: str) -> list[Mark]:
    found = await pages(link, "ListMarks", {"prefix": prefix}, "marks")
    return [Mark(mark["key"], mark["once"], parse_time(mark.get("expireTime"))) for mark in found]


def _timestamp(name: str, time: object) -> str:
    # A naive one may be local time or UTC.
    if not isinstance(time, datetime) or time.utcoffset() is None:
        raise Invalid(f"{name} must be a datetime with a time zone; it is {time!r}")
    return time.astimezone(timezone.utc).isoformat()


async def pages(
    link: Link, method: str, request: Json, field: str, most: float | None = inf
) -> list[Json]:
    """`most` is None for a call that takes no page size."""
    items: list[Json] = []
    token = None
    while token != "" and (most is None or len(items) < most):
        size = {} if most is None else {"pageSize": min(MAX_BATCH, most - len(items))}
        answer = await link.call(method, request | size | {"pageToken": token})
        if warning := answer.get("warning"):
            log.warning("%s", warning)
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
