"""Starting, following and stopping a job's runs."""

import uuid
from collections.abc import Mapping
from contextlib import aclosing
from dataclasses import replace
from math import inf

from .._errors import NoSuchRun
from .._net.link import Link, Retry
from .._records import Event, Job, Run, parse_job, parse_run
from .._settings import check_flag, check_text
from .ask import entries
from .reads import pages, watch

_ENDINGS = {"expired": "lost", "revoked": "lost", "lapsed": "lapsed", "skipped": "skipped"}


async def get(link: Link, name: str, retry: Retry | None = None) -> Job:
    return parse_job((await link.call("GetJob", {"job": name}, retry))["job"])


async def every(link: Link) -> list[Job]:
    return [parse_job(job) for job in await pages(link, "ListJobs", {}, "jobs")]


async def trigger(
    link: Link, name: str, wait: bool, args: Mapping[str, str] | None, on_behalf_of: str | None
) -> Run:
    check_flag("wait", wait)
    check_text("on_behalf_of", on_behalf_of)
    request = {"job": name, "args": entries("args", args), "onBehalfOf": on_behalf_of or None}
    answer = await link.change("Trigger", request | {"requestId": str(uuid.uuid4())})
    run = Run(answer["runId"])
    if not wait:
        return run
    # Events say when to look, and the job's record says what happened: a lease that never reached
    # its runner ends like any other, but its run is pending again. A stopped run's work may go on.
    async with aclosing(watch(link, name, None, int(answer["revision"]))) as updates:
        while not run.has_ended:
            update = await anext(updates)
            if isinstance(update, Event) and update.run_id != run.id:
                continue
            job = await get(link, name, Retry(link, limit=inf, patient=True))
            if listed := [each for each in job.runs if each.id == run.id]:
                run = listed[0]
            elif isinstance(update, Event):
                run = _after(run, update)
            else:
                raise NoSuchRun("the run is no longer among the job's recent runs")
    return run


async def stop_run(link: Link, name: str, reason: str) -> Run | None:
    for run in (await get(link, name)).runs:
        if not run.has_ended:
            answer = await link.change("StopRun", {"job": name, "runId": run.id, "reason": reason})
            stopped = parse_run(answer["run"])
            return stopped if stopped.stopped_by else None
    return None


async def delete(link: Link, name: str, reason: str) -> bool:
    return bool((await link.change("DeleteJob", {"job": name, "reason": reason}))["deleted"])


def _after(run: Run, event: Event) -> Run:
    """Follows a run that later ones have pushed out of the job's record."""
    if event.kind == "acquired" and (holder := event.holder):
        return replace(
            run, state="running", runner=holder.owner, token=holder.token, started=event.time
        )
    state = (event.outcome or "failed") if event.kind == "released" else _ENDINGS.get(event.kind)
    return replace(run, state=state, message=event.message, ended=event.time) if state else run
