"""A run's arguments, output and progress."""

import asyncio
import os
import signal
import threading
import time
from decimal import Decimal
from functools import partial
from math import nan

import pytest
from support import PATIENCE, eventually, runner

import leasehold
from leasehold import Progress
from leasehold._net.link import Attempt
from leasehold.testing import dev_server

pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")


@pytest.fixture(params=["blocking", "isolated", "asyncio"])
def serve(request, client, async_client):
    """A block during which `work` is served. Under asyncio the work blocks its event loop."""

    def under_asyncio(job, work, **options):
        async def awaited(lease):
            work(lease)

        asyncio.run(async_client.serve(job, awaited, **options))

    if request.param == "asyncio":
        return partial(runner, client, serve=under_asyncio)
    return partial(runner, client, isolated=request.param == "isolated")


def test_blocked_work_is_followed_and_its_traceback_is_kept(client, serve, tmp_path):
    def rebuild(lease):
        print("é", sorted(lease.run.args.items()), file=lease.output)
        lease.progress(0.25, "reading")
        eventually((tmp_path / "proceed").exists)
        lease.progress(Decimal(7), "x" + "é" * 200)
        raise OSError("no disk")

    params = {"depth": "", "customer": None}
    with serve(rebuild, params=params, keep_output=True, alert_after=1):
        [job] = client.jobs()
        assert list(job.params.items()) == list(params.items())
        for cause, args in [("customer", None), ("only strings", {"customer": 42})]:
            with pytest.raises(leasehold.Invalid, match=cause):
                client.trigger("job", args=args)
        started, text = client.trigger("job", args={"customer": "42"}, on_behalf_of="alice"), ""
        for update in client.follow("job", started.id):
            run, text = update.run, text + update.output
            if text and run.progress == Progress(0.25, "reading") and run.too_long:
                (tmp_path / "proceed").touch()
    assert text.startswith("é [('customer', '42'), ('depth', '')]\nTraceback")
    assert "in rebuild" in text and text.endswith("OSError: no disk\n")
    assert (run.state, run.progress) == ("failed", Progress(1, "x" + "é" * 99))
    assert run in {run} and client.output("job", run.id) == text
    assert run.on_behalf_of == client.history("job", kind="triggered")[0].on_behalf_of == "alice"


def test_the_end_of_a_flood_is_kept_and_the_gap_is_told(client, async_client):
    lines = [f"{number:09}\n" for number in range(50_000)]

    def work(lease):
        lease.output.write("".join(lines))
        lease.output.writelines(lines)
        lease.progress(nan, "\0\ud800")

    async def read():
        updates = [update async for update in async_client.follow("job")]
        return updates, await async_client.output("job"), await async_client.jobs()

    with runner(client, work, keep_output=True):
        assert client.trigger("job", wait=True).progress == Progress(None, " ?")
        [update], output, [job] = asyncio.run(read())
    assert update.output == output == "".join(lines)[-65536:] and job.name == "job"
    assert update.skipped == 1_000_000 - 65536
    for read in (client.output, lambda *run: next(client.follow(*run))):
        with pytest.raises(leasehold.NoSuchRun):
            read("job", "none")


def test_without_keep_output_or_a_run_reports_do_no_harm(client):
    def work(lease):
        print("secret", file=lease.output)
        lease.progress("far", 3)
        raise OSError

    with runner(client, work):
        run = client.trigger("job", wait=True)
    assert (run.message, run.progress, client.output("job")) == ("OSError", Progress(None, "3"), "")
    with pytest.raises(OSError), client.lock("k") as lease:
        work(lease)


def test_the_last_words_of_stopped_and_of_killed_work_are_kept(client):
    def work(lease):
        print("working", file=lease.output)
        while lease.run.args["end"] == "stop":
            time.sleep(0.02)
        os.kill(os.getpid(), signal.SIGKILL)

    with runner(client, work, params={"end": "kill"}, keep_output=True, isolated=True):
        assert client.trigger("job", wait=True).state == "failed"
        assert client.output("job") == "working\n"
        run = client.trigger("job", args={"end": "stop"})
        eventually(lambda: client.output("job", run.id))
        client.stop_run("job")
        assert "LeaseLost" in "".join(update.output for update in client.follow("job"))


def test_the_end_of_the_output_sits_out_an_outage(client, frozen):
    began, proceed, ended = threading.Event(), threading.Event(), threading.Event()

    def work(lease):
        began.set()
        proceed.wait(PATIENCE)
        print("last", file=lease.output)
        lease.progress(1)
        ended.set()

    with runner(client, work, keep_output=True, ttl=600):
        run = client.trigger("job")
        assert began.wait(PATIENCE)
        with frozen():
            proceed.set()
            assert ended.wait(PATIENCE)
            with pytest.raises(leasehold.Unavailable):
                leasehold.Client(timeout=1).get("job")
        *_, last = client.follow("job", run.id)
    assert (last.run.state, client.output("job")) == ("succeeded", "last\n")


def test_a_viewer_follows_a_run_without_its_output(cli, tmp_path):
    callers = tmp_path / "callers.toml"
    keys = [
        cli("api-key", role, "--role", role, "--callers-file", str(callers))
        for role in ("operator", "viewer")
    ]
    with dev_server({"LEASEHOLD_CALLERS_FILE": str(callers)}) as server:
        client, viewer = (leasehold.Client(server.endpoint, api_key=key) for key in keys)

        def work(lease):
            print("secret", file=lease.output)
            lease.progress(0.5)

        with runner(client, work, keep_output=True):
            updates = list(viewer.follow("job", client.trigger("job").id))
        assert list(viewer.follow("job")) == updates[-1:]
        assert (updates[-1].run.state, updates[-1].run.progress) == ("succeeded", Progress(0.5, ""))
        assert not any(update.output for update in updates)
        with pytest.raises(leasehold.Denied):
            viewer.output("job")


def test_a_run_that_an_older_server_stripped_of_its_arguments_fails_undone(client, monkeypatch):
    call, done = Attempt.call, []

    async def as_an_older_server(*arguments, **options):
        answer = await call(*arguments, **options)
        answer.get("run", {}).pop("args", None)
        return answer

    monkeypatch.setattr(Attempt, "call", as_an_older_server)
    with runner(client, done.append, params={"depth": "1"}):
        run = client.trigger("job", wait=True)
    assert (run.state, done) == ("failed", [])
    assert run.message == "the run came without the argument depth: a server is older than 0.1.2"
