"""Reading a run's output, and following the run through all its attempts."""

import codecs
from base64 import b64decode
from collections.abc import AsyncGenerator
from math import inf

from .._errors import Denied, NoSuchRun
from .._net.link import Link, Retry
from .._records import Json, RunUpdate, parse_run
from .._settings import check_number, check_text

_POLL = 0.5
_Decoder = codecs.getincrementaldecoder("utf-8")


async def output(link: Link, job: str, run_id: str | None, attempt: int | None) -> str:
    check_text("run_id", run_id)
    check_number("attempt", attempt, least=1)
    answer = await link.call("ReadOutput", {"job": job, "runId": run_id, "attempt": attempt})
    return b64decode(answer["data"]).decode(errors="replace")


async def follow(link: Link, job: str, run_id: str | None) -> AsyncGenerator[RunUpdate, None]:
    check_text("run_id", run_id)
    attempt, offset, decoder, last = 1, 0, _Decoder("replace"), None
    read, retry = _read_output, Retry(link, patient=True)
    while True:
        request = {"job": job, "runId": run_id, "attempt": attempt, "offset": offset}
        try:
            answer = await read(link, request, retry)
        except Denied:
            if read is _read_run:
                raise
            read = _read_run
            continue
        # Once started, it outlasts any outage.
        retry = Retry(link, limit=inf, patient=True)
        run, data = parse_run(answer["run"]), b64decode(answer["data"])
        skipped = max(0, int(answer["offset"]) - offset)
        text = decoder.decode(data, final=answer["complete"])
        if text or run != last:
            yield RunUpdate(run, attempt, text, skipped)
        run_id, last, offset = run.id, run, offset + skipped + len(data)
        if answer["complete"] and attempt < run.attempt:
            attempt, offset = attempt + 1, 0
        elif answer["complete"] and run.has_ended:
            return
        else:
            await link.waiting.sleep(_POLL)


async def _read_output(link: Link, request: Json, retry: Retry) -> Json:
    return await link.call("ReadOutput", request, retry)


async def _read_run(link: Link, request: Json, retry: Retry) -> Json:
    """As `_read_output` for a run that wrote nothing. It is for roles that may not read output."""
    for run in (await link.call("GetJob", {"job": request["job"]}, retry))["job"]["runs"]:
        if run["runId"] == request["runId"] or (not request["runId"] and "startTime" in run):
            return {"run": run, "offset": 0, "data": "", "complete": True}
    raise NoSuchRun("the run is not among the job's recent runs")
