"""The client under libraries that pool threads, or patch threads, sockets and clocks."""

import textwrap
from contextlib import contextmanager
from contextvars import copy_context

import pytest
from support import EVENTLET, PATIENCE, fetch, in_thread

import leasehold

FASTAPI_APP = """
    import leasehold
    from fastapi import Depends, FastAPI

    app, client, working = FastAPI(), leasehold.Client(), []
    # Every request inherits the context in which this was taken.
    with client.lock("start-up"):
        pass

    def report_lock():
        with client.lock("report") as lease:
            yield lease

    @app.get("/")
    def report(lease=Depends(report_lock)):
        working.append(lease.token)
        lease.wait_lost(0.1)
        seen = list(working)
        working.remove(lease.token)
        return len(seen)

    @app.get("/twice")
    def twice():
        try:
            with client.lock("twice"), client.lock("twice"):
                pass
        except leasehold.AlreadyHolding:
            return "refused"
"""


def test_overlapping_requests_queue_in_a_plain_fastapi_dependency(client, start, tmp_path):
    (tmp_path / "app.py").write_text(textwrap.dedent(FASTAPI_APP))
    server = start("-m", "uvicorn", "--app-dir", str(tmp_path), "--port", "0", "app:app")
    url = server.expect(r"running on (\S+)")[1]

    def visit():
        return [fetch(url) for _ in range(3)]

    for visitor in [in_thread(visit) for _ in range(8)]:
        assert visitor.result(PATIENCE) == [(200, "1")] * 3
    assert fetch(f"{url}/twice") == (200, '"refused"')


def test_a_generators_block_releases_its_own_lease_on_whichever_thread_resumes_it(client):
    lock = client.lock("k", limit=2)

    def dependency():
        with lock as lease:
            yield lease

    steps = dependency()
    theirs = in_thread(next, steps).result(PATIENCE)
    with lock as mine:
        next(steps, None)
        assert (theirs.lost, mine.lost) == (True, False)


def test_a_wait_for_oneself_is_found_through_a_generator_and_a_copied_context(client):
    @contextmanager
    def locked():
        with client.lock("k"):
            yield

    with locked(), pytest.raises(leasehold.AlreadyHolding):
        copy_context().run(client.lock("k", wait=PATIENCE).acquire)


@pytest.mark.parametrize(
    "imports",
    [f"{EVENTLET}; import leasehold", f"import leasehold; {EVENTLET}"],
    ids=["first", "last"],
)
def test_under_eventlet_django_queries_and_computing_costs_no_lease(
    script, leasehold_server, imports
):
    source = f"""
        {imports}
        import time
        from django.conf import settings
        from django.db import connection
        database = dict(ENGINE="django.db.backends.sqlite3", NAME=":memory:")
        settings.configure(DATABASES=dict(default=database))
        client, order = leasehold.Client(), []
        def work(name, seconds):
            with client.lock("k", ttl=3) as lease:
                eventlet.sleep(0.2)
                connection.cursor().execute("SELECT 1")
                end = time.monotonic() + seconds
                while time.monotonic() < end:
                    pass
                assert client.check("k", lease.token)
                order.append(name)
        first = eventlet.spawn(work, "first", 4)
        while not (first.dead or client.get("k").holders):
            eventlet.sleep(0.01)
        second = eventlet.spawn(work, "second", 0)
        first.wait(), second.wait()
        print(*order)
    """
    by_name = leasehold_server.endpoint.replace("127.0.0.1", "localhost")
    assert script(source, LEASEHOLD_ENDPOINT=by_name).finish().endswith("first second\n")


def test_under_eventlet_a_busy_log_handler_does_not_stop_the_renewals(script):
    program = script(f"""
        {EVENTLET}
        import leasehold, logging
        logging.basicConfig()
        client = leasehold.Client()
        kept = client.lock("kept", ttl=3).acquire()
        with logging.root.handlers[0].lock:
            client.lock("brief", max_hold=2).acquire()
            print("lost:", kept.wait_lost(6))
        eventlet.sleep(0.1)
    """)
    assert "lost: False" in program.finish()
    assert "the lease on 'brief' was lost" in program.output


def test_a_frozen_clock_stops_neither_renewals_nor_deadlines(script):
    program = script("""
        import freezegun, leasehold
        client = leasehold.Client()
        with freezegun.freeze_time("2020-01-01"):
            with client.lock("k", ttl=3) as lease:
                print(f"kept: {lease.wait_lost(4)} {client.check('k', lease.token)}")
            print(f"ended: {client.lock('brief', max_hold=2).acquire().wait_lost()}")
    """)
    assert "kept: False True" in program.finish() and "ended: True" in program.output


def test_a_lease_that_an_ended_thread_left_out_of_reach_is_warned_of(client, script):
    program = script("""
        import leasehold, threading
        client, kept = leasehold.Client(), []
        client.lock("for life", ttl=3).acquire()
        threading.Thread(target=lambda: kept.append(client.lock("handed over", ttl=3).acquire())).start()
        threading.Thread(target=client.lock("abandoned", ttl=9).acquire).start()
        input()
    """)
    program.expect("'abandoned' can no longer be released")
    assert client.get("abandoned").holders
    program.proceed()
    assert program.finish().count("no longer") == 1
