"""What the service shows of locks, events and jobs. Times are the database's, and for display."""

import re
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

Json = dict[str, Any]


@dataclass(frozen=True)
class Holder:
    """A lease as anyone may see it."""

    key: str
    owner: str
    token: int
    shared: bool
    state: str
    """`held`, `revoked`, `cooling` or `ended`. All but the last keep the key taken."""
    metadata: dict[str, str]
    since: datetime | None
    until: datetime | None


@dataclass(frozen=True)
class LockState:
    """A key, and who holds and awaits it."""

    key: str
    holders: list[Holder]
    waiters: int
    disabled: bool
    disabled_reason: str


@dataclass(frozen=True)
class Snapshot:
    """Every watched key that is not simply free. It replaces all that the watcher knew."""

    revision: int
    locks: list[LockState]


@dataclass(frozen=True)
class Event:
    """One change to one key."""

    revision: int
    kind: str
    """In lower case, such as `acquired`, `released`, `expired` or `rescheduled`."""
    key: str
    time: datetime | None
    holder: Holder | None
    outcome: str | None
    """`succeeded` or `failed`, if a release said so."""
    message: str
    actor: str
    run_id: str
    waited: float | None = None
    """For a grant, the seconds that its caller stood in line, if it did."""
    on_behalf_of: str = ""
    """For a trigger, the person for whom its `actor` said that it acted."""


@dataclass(frozen=True)
class Mark:
    """A `once` mark that is done."""

    key: str
    once: str
    until: datetime | None
    """None if it stays done until it is forgotten."""


@dataclass(frozen=True)
class Progress:
    """What a run's work last reported."""

    fraction: float | None
    """From 0 to 1, if the work can tell."""
    message: str


@dataclass(frozen=True)
class Run:
    """One run of a job."""

    id: str
    state: str = "pending"
    """`pending`, `running`, `succeeded`, `failed`, `lost`, `skipped` or `lapsed`."""
    scheduled: bool = False
    triggered_by: str = ""
    runner: str = ""
    token: int = 0
    message: str = ""
    triggered: datetime | None = None
    """For a scheduled run, the time that it is for, even if it catches up later."""
    started: datetime | None = None
    ended: datetime | None = None
    attempt: int = 1
    stopped_by: str = ""
    stopping: bool = False
    """It was told to stop and its work goes on, so it is still `running` and keeps its key."""
    stop_time: datetime | None = None
    timed_out: bool = False
    """It reached its `max_hold`."""
    args: dict[str, str] = field(default_factory=dict, hash=False)
    """A value for each parameter. Empty for a viewer."""
    on_behalf_of: str = ""
    progress: Progress | None = None
    too_long: bool = False
    """It has been under way for longer than its runner's `alert_after`."""

    @property
    def has_ended(self) -> bool:
        return self.state not in ("pending", "running")


@dataclass(frozen=True)
class RunUpdate:
    """A run as it stands, and what it has written since the last update."""

    run: Run
    attempt: int
    """The attempt that wrote `output`."""
    output: str
    skipped: int
    """How many bytes before `output` were not kept."""


@dataclass(frozen=True)
class Job:
    """A job, with its runners' names and its last 20 runs, newest first."""

    name: str
    cron: str
    timezone: str
    next_run: datetime | None
    runners: list[str]
    runs: list[Run]
    runners_disagree: bool = False
    """Its runners offer different schedules."""
    warnings: list[str] = field(default_factory=list)
    params: dict[str, str | None] = field(default_factory=dict)
    """Each parameter's default, or None if it is required. Empty for a viewer."""


def parse_time(text: str | None) -> datetime | None:
    if not text:
        return None
    # Python 3.10 reads neither a Z nor any number of decimals.
    text = re.sub(r"\.\d+", lambda decimals: decimals[0].ljust(7, "0")[:7], text)
    return datetime.fromisoformat(text.replace("Z", "+00:00"))


def parse_seconds(text: str) -> float:
    return float(text.removesuffix("s"))


def _word(value: object, prefix: str) -> str:
    return str(value).removeprefix(prefix).lower()


def parse_holder(lease: Json) -> Holder:
    return Holder(
        key=lease["key"],
        owner=lease["owner"],
        token=int(lease["token"]),
        shared=lease["mode"] == "MODE_SHARED",
        state=_word(lease["state"], "LEASE_STATE_"),
        metadata=lease.get("metadata", {}),
        since=parse_time(lease.get("acquireTime")),
        until=parse_time(lease.get("expireTime")),
    )


def parse_lock(lock: Json) -> LockState:
    return LockState(
        key=lock["key"],
        holders=[parse_holder(lease) for lease in lock["holders"]],
        waiters=lock["waiterCount"],
        disabled=lock["disabled"],
        disabled_reason=lock["disabledReason"],
    )


def parse_event(event: Json) -> Event:
    outcome = _word(event["outcome"], "OUTCOME_")
    return Event(
        revision=int(event["revision"]),
        kind=_word(event["kind"], "EVENT_KIND_"),
        key=event["key"],
        time=parse_time(event.get("eventTime")),
        holder=parse_holder(event["lease"]) if "lease" in event else None,
        outcome=None if outcome == "unspecified" else outcome,
        message=event["message"],
        actor=event["actor"],
        run_id=event["runId"],
        waited=parse_seconds(event["waited"]) if "waited" in event else None,
        on_behalf_of=event.get("onBehalfOf", ""),
    )


def parse_run(run: Json) -> Run:
    progress = run.get("progress")
    return Run(
        id=run["runId"],
        state=_word(run["state"], "RUN_STATE_"),
        scheduled=run["scheduled"],
        triggered_by=run["triggeredBy"],
        runner=run["runner"],
        token=int(run["token"]),
        message=run["message"],
        triggered=parse_time(run.get("triggerTime")),
        started=parse_time(run.get("startTime")),
        ended=parse_time(run.get("endTime")),
        attempt=run.get("attempt", 1),
        stopped_by=run.get("stoppedBy", ""),
        stopping=run.get("stopping", False),
        stop_time=parse_time(run.get("stopTime")),
        timed_out=run.get("timedOut", False),
        args=run.get("args", {}),
        on_behalf_of=run.get("onBehalfOf", ""),
        progress=Progress(progress.get("fraction"), progress["message"]) if progress else None,
        too_long=run.get("tooLong", False),
    )


def parse_job(job: Json) -> Job:
    return Job(
        name=job["name"],
        cron=job["schedule"],
        timezone=job["timeZone"],
        next_run=parse_time(job.get("nextRunTime")),
        runners=[runner["owner"] for runner in job["runners"]],
        runs=[parse_run(run) for run in job["runs"]],
        runners_disagree=job.get("runnersDisagree", False),
        warnings=job.get("warnings", []),
        params={each["name"]: each.get("defaultValue") for each in job.get("parameters", [])},
    )
