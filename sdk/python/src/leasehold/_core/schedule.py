"""When each lease is renewed. It is handed the time."""

import random
from dataclasses import dataclass, field, replace
from math import inf

from .._records import Json, parse_seconds
from .hold import ENDED, Hold


@dataclass(frozen=True)
class Batch:
    """One BatchRenew, for leases of one client. Its answers count from `sent`."""

    holds: list[Hold]
    sent: float
    patience: float


@dataclass
class Plan:
    batches: list[Batch] = field(default_factory=list)
    lost: list[Hold] = field(default_factory=list)
    wake: float = inf


def plan(holds: list[Hold], now: float, batch_size: int) -> Plan:
    """Says what to send now, and when to look again."""
    result, live = Plan(), []
    near: dict[object, list[Hold]] = {}
    for hold in holds:
        if hold.loss(now):
            if not hold.released:
                result.lost.append(hold)
            continue
        live.append(hold)
        if hold.due <= now + (hold.grant.interval / 2 if hold.attempt is None else 0):
            near.setdefault(hold.service, []).append(hold)
    for candidates in near.values():
        # Leases that are nearly due fill up the last batch, so that they come to share calls.
        candidates.sort(key=lambda hold: hold.due)
        for start in range(0, sum(hold.due <= now for hold in candidates), batch_size):
            batch = candidates[start : start + batch_size]
            for hold in batch:
                hold.attempt, hold.due = now, now + hold.grant.patience
            result.batches.append(Batch(batch, now, min(hold.grant.patience for hold in batch)))
    result.wake = min((min(hold.due, hold.deadline) for hold in live), default=inf)
    return result


def answered(batch: Batch, responses: list[Json], now: float) -> None:
    for hold, response in zip(batch.holds, responses, strict=False):
        if hold.loss(now):
            continue
        if "lease" not in response:
            hold.lose(ENDED)
        elif batch.sent >= hold.grant.sent:
            valid_for = parse_seconds(response["validFor"])
            hold.grant = grant = replace(hold.grant, sent=batch.sent, valid_for=valid_for)
            hold.deadline = max(hold.deadline, grant.deadline)
            hold.attempt, hold.failures, hold.due = None, 0, batch.sent + grant.interval
            if grant.isolated:
                hold.notify()


def failed(batch: Batch, now: float) -> None:
    # One draw for the whole batch keeps it together.
    jitter = random.uniform(0.5, 1)
    for hold in batch.holds:
        if hold.attempt == batch.sent:
            hold.due = now + min(0.02 * 2 ** min(hold.failures, 8), hold.grant.patience) * jitter
            hold.failures += 1
