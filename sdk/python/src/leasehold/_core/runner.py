"""A job's runner: asks for runs, and sees each through to the end of its work."""

import os
from collections.abc import Awaitable, Callable
from contextlib import suppress
from math import inf
from typing import Protocol

from .._errors import Error, Invalid, LeaseLost, LimitReached, Unavailable
from .._net.keeper import keeper
from .._net.link import LONGEST_POLL, Attempt, Link, Retry, log
from .._records import Json, parse_run
from .acquire import collect, give_back, withdraw
from .ask import Ask
from .caller import Caller
from .hold import Hold, Id
from .release import release
from .report import Report

Work = Callable[[Hold], Awaitable[None]]
"""Does a run's work in a block on its lease."""

_NAMES_OF_UTC = ("", "UTC", "UTC0", "UCT", "GMT", "GMT0", "Universal", "Zulu")


class Flag(Protocol):
    def is_set(self) -> bool: ...


async def serve(link: Link, ask: Ask, work: Work, stop: Flag | None, caller: Caller) -> None:
    if stop is not None and not hasattr(stop, "is_set"):
        raise Invalid(f"stop must be an Event; it is {stop!r}")
    keeper().start()
    name, runner_id, lease_id = ask.keys[0], Id(), Id()
    retry, notices = Retry(link, limit=inf, patient=True), _Notices(ask)
    try:
        while not (stop and stop.is_set()):
            if runner_id.is_inherited:
                runner_id, lease_id = Id(), Id()
            attempt, request = Attempt(link), ask.request(lease_id) | {"runnerId": runner_id.text}
            try:
                answer = await attempt.call("NextRun", request, timeout=LONGEST_POLL)
                notices.answered(answer)
                leases = [answer["lease"]] if "lease" in answer else []
                holds = await collect(link, ask, caller, lease_id, attempt.started, answer, leases)
            except LeaseLost:
                # A run granted to an earlier call ended before it was collected.
                lease_id = Id()
                continue
            except (Unavailable, LimitReached) as error:
                notices.failed(error)
                await retry.pause(error)
                continue
            except Error as error:
                # What the service once accepted is refused only by a slip or a rollback there.
                if not notices.was_answered:
                    raise
                notices.failed(error)
                link.service.move_on(attempt.turn)
                await link.waiting.sleep(1)
                continue
            retry.reset()
            if leases:
                lease_id = Id()
            if stop and stop.is_set():
                give_back(link, holds)
            elif holds:
                holds[0].run = parse_run(answer["run"])
                holds[0].report = Report(keeps_output=bool(ask.terms["keepOutput"]))
                await _run(link, ask, holds[0], work)
    finally:
        try:
            # One round of the servers is enough, since the runner is soon forgotten anyway.
            with suppress(Error):
                if not runner_id.is_inherited:
                    leave = {"job": name, "runnerId": runner_id.text}
                    await link.call("LeaveJob", leave, Retry(link, until=0))
        finally:
            # A run that was on its way here goes to another runner.
            withdraw(link, ask.keys, lease_id)


async def _run(link: Link, ask: Ask, hold: Hold, work: Work) -> None:
    assert hold.run
    try:
        for name in (parameter["name"] for parameter in ask.terms["parameters"] or ()):
            if name not in hold.run.args:
                why = f"the run came without the argument {name}: a server is older than 0.1.2"
                await release(link, [hold], False, why)
                raise Error(why)
        keeper().attend(hold)
        await work(hold)
    except Exception:  # noqa: BLE001
        log.exception("a run of the job %r failed", hold.key)
    finally:
        # An interrupt came before the block on the lease began.
        if not hold.released:
            give_back(link, [hold])


class _Notices:
    """Logs what the service says to a runner, each thing once."""

    def __init__(self, ask: Ask) -> None:
        self.was_answered = False
        self._name, self._offer = ask.keys[0], ask.terms
        self._warnings: list[str] = []
        self._failure: type[Error] | None = None

    def answered(self, answer: Json) -> None:
        if not self.was_answered and self._offer["schedule"]:
            self._schedule(answer)
        self.was_answered, self._failure = True, None
        if (warnings := answer.get("warnings", [])) != self._warnings:
            self._warnings = warnings
            for warning in warnings:
                log.warning("the job %r: %s", self._name, warning)

    def failed(self, error: Error) -> None:
        if type(error) is not self._failure:
            log.warning("the job %r cannot ask for a run, and keeps trying: %s", self._name, error)
        self._failure = type(error)

    def _schedule(self, answer: Json) -> None:
        # An older server gives neither the zone nor the time.
        zone = answer.get("timeZone") or self._offer["timeZone"] or "UTC"
        next_run = f"; its next run is at {time}" if (time := answer.get("nextRunTime")) else ""
        log.info("the job %r is scheduled in %s%s", self._name, zone, next_run)
        local = os.environ.get("TZ", "").removeprefix(":")
        is_other = local != zone and local.rpartition("/")[2] not in _NAMES_OF_UTC
        if is_other and not self._offer["timeZone"]:
            advice = "the job %r is scheduled in %s, though TZ is %r: pass timezone= to choose"
            log.warning(advice, self._name, zone, local)
