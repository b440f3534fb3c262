"""Watches, elections and jobs."""

import threading
from contextlib import closing

import pytest
from support import PATIENCE, eventually, in_thread, runner

import leasehold


def test_a_watch_gives_a_snapshot_then_events_and_can_start_after_a_revision(client):
    with client.lock("a/1") as lease, closing(client.watch(prefix="a/")) as updates:
        snapshot = next(updates)
        assert [lock.holders[0].token for lock in snapshot.locks] == [lease.token]
        for key in ("b/1", "a/2"):
            client.lock(key).acquire().release(succeeded=False, message="why")
        events = [next(updates), next(updates)]
    assert [(event.kind, event.key) for event in events] == [
        ("acquired", "a/2"),
        ("released", "a/2"),
    ]
    assert (events[1].outcome, events[1].message) == ("failed", "why")
    assert next(client.watch("a/2", after=snapshot.revision)) == events[0]


def test_an_observer_sees_each_leader_in_turn(client, revoke):
    leaders = client.observe("k")
    assert next(leaders) is None
    with client.elect("k", metadata={"address": "one"}):
        standby = in_thread(client.elect("k", metadata={"address": "two"}).acquire)
        assert client.leader("k").metadata == {"address": "one"}
    second = standby.result(PATIENCE)
    revoke("k")
    seen = [next(leaders) for _ in range(4)]
    assert [leader and leader.metadata["address"] for leader in seen] == ["one", None, "two", None]
    assert client.leader("k") is None
    with pytest.raises(leasehold.LeaseLost):
        second.release()


def test_a_candidate_outlasts_an_outage_and_a_disabled_key(cli, frozen, caplog):
    cli("disable", "k")
    with frozen():
        candidate = in_thread(leasehold.Client(timeout=0.1).elect("k").acquire)
        eventually(lambda: "cannot reach" in caplog.text)
    eventually(lambda: "disabled" in caplog.text)
    cli("enable", "k")
    assert candidate.result(PATIENCE).token > 0


def test_a_runner_goes_on_after_a_failed_run_and_refuses_a_second_at_once(client, caplog):
    proceed, runs = threading.Event(), []

    def work(lease):
        runs.append(lease.run.id)
        if len(runs) == 1:
            raise OSError("no disk")
        proceed.wait(PATIENCE)

    with runner(client, work):
        failed = client.trigger("job", wait=True)
        assert (failed.state, failed.message) == ("failed", "OSError: no disk")
        second = client.trigger("job")
        with pytest.raises(leasehold.Held):
            client.trigger("job")
        eventually(lambda: runs == [failed.id, second.id])
        proceed.set()
    assert [run.state for run in client.job("job").runs] == ["succeeded", "failed"]
    assert "no disk" in caplog.text
    with pytest.raises(leasehold.NoRunner):
        client.trigger("job")


def test_a_schedule_starts_runs(client):
    runs = []
    with runner(client, lambda lease: runs.append(lease.run), cron="* * * * * *", timezone="Japan"):
        eventually(lambda: len(runs) >= 2)
        assert client.job("job").timezone == "Japan"
    assert runs[0].scheduled and runs[0].token < runs[1].token


def test_a_bad_schedule_stops_the_runner_with_its_cause(client):
    with pytest.raises(leasehold.Invalid, match="schedule"):
        client.serve("job", print, cron="often")


def test_a_failed_run_is_tried_again_until_it_is_stopped_and_its_job_can_be_deleted(client, cli):
    attempts = []

    def work(lease):
        attempts.append(lease.run.attempt)
        raise OSError("no disk")

    with runner(client, work, cron="0 0 1 1 *", catch_up=90, retries=9):
        assert client.stop_run("job") is None
        run = client.trigger("job")
        eventually(lambda: attempts[:2] == [1, 2])
        assert client.stop_run("job", reason="hopeless").id == run.id
        assert "catches up within 1m 30s" in cli("jobs", "job")
        with pytest.raises(leasehold.JobInUse):
            client.delete_job("job")
    assert [client.delete_job("job") for _ in range(2)] == [True, False]
