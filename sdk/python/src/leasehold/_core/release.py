"""Ending leases, and saying how their work went."""

import re
from math import inf

from .._errors import LeaseLost
from .._native import monotonic
from .._net.keeper import keeper
from .._net.link import MAX_BATCH, Link, Retry
from .._net.reporting import time_to_finish
from .._records import Json
from .._settings import check_flag, check_text
from .hold import ENDED, Hold

_MAX_MESSAGE_BYTES = 1024


def lost(hold: Hold, why: str) -> LeaseLost:
    return LeaseLost(f"the lease on {hold.key!r} was lost: {why}")


async def release(
    link: Link, holds: list[Hold], succeeded: bool | None, message: str, hurry: bool = False
) -> None:
    """Returns only if every lease was held to the end.

    Whatever it cannot confirm, by the leases' deadline or in a `hurry`, goes on in the background.
    """
    check_flag("succeeded", succeeded)
    check_text("message", message)
    holds = [hold for hold in holds if not hold.released and not hold.is_inherited]
    losses = {hold: why for hold in holds if (why := hold.loss())}
    for hold in holds:
        hold.released = True
        hold.unmarked &= succeeded is None
        keeper().forget(hold)
        hold.lose("it was released")
    # Work that lost a lease may have stopped halfway, so it must not mark a `once` as done.
    outcome = _outcome(False if losses and succeeded else succeeded, message)
    keeper().release(link.service, [hold.request(**outcome) for hold in losses], after=losses)
    held = [hold for hold in holds if hold not in losses]
    until = 0 if hurry else max((hold.deadline for hold in held), default=0)
    retry = Retry(link, until=max(until, monotonic() + 1), patient=True)
    try:
        for hold in held:
            await _finish_report(link, hold, hurry)
        while batch := held[:MAX_BATCH]:
            request = {"requests": [hold.request(**outcome) for hold in batch]}
            answer = await link.call("BatchRelease", request, retry)
            del held[:MAX_BATCH]
            for hold, response in zip(batch, answer["responses"], strict=True):
                if not response["released"]:
                    losses[hold] = ENDED
    except Exception:
        if not losses:
            raise
    finally:
        keeper().release(link.service, [hold.request(**outcome) for hold in held], after=held)
    if losses:
        raise lost(*next(iter(losses.items())))


async def _finish_report(link: Link, hold: Hold, hurry: bool) -> None:
    """The service takes no output or progress after the release."""
    end = monotonic() + min(time_to_finish(hold), 1 if hurry else inf)
    # It polls, since the renewing thread cannot safely wake a greenlet.
    while hold.report and not hold.report.is_settled and monotonic() < end:
        await link.waiting.sleep(0.005)


def _outcome(succeeded: bool | None, message: str) -> Json:
    """No message can make a release fail."""
    fields = {}
    if succeeded is not None:
        fields["outcome"] = "OUTCOME_SUCCEEDED" if succeeded else "OUTCOME_FAILED"
    if message:
        text = re.sub(r"[\x00-\x08\x0b-\x1f]", " ", message[:_MAX_MESSAGE_BYTES])
        fields["message"] = text.encode(errors="replace")[:_MAX_MESSAGE_BYTES].decode(
            errors="ignore"
        )
    return fields
