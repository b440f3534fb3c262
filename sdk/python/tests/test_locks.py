import asyncio
import gc
import pickle
import sys
import threading
import time
from contextlib import contextmanager, suppress
from datetime import timedelta
from functools import wraps

import pytest
from support import PATIENCE, eventually, has_runners, in_thread

import leasehold


def test_a_block_holds_the_key_and_reports_success(client):
    with client.lock("k", ttl=timedelta(seconds=30), owner="ada", metadata={"a": "b"}) as lease:
        lease.check()
        [holder] = client.get("k").holders
        assert (holder.owner, holder.token, holder.metadata) == ("ada", lease.token, {"a": "b"})
        assert holder.until - holder.since == timedelta(seconds=30)
        assert client.check("k", lease.token)
        assert 0 < lease.remaining < 29
    assert not client.check("k", lease.token)
    assert client.history("k")[0].outcome == "succeeded"
    with pytest.raises(leasehold.LeaseLost, match="released"):
        lease.check()


def test_a_try_and_a_timeout_say_who_holds_the_key(client):
    with client.lock("k", owner="ada") as lease:
        for wait in (False, 0.3):
            started = time.monotonic()
            held = in_thread(client.lock("k", wait=wait).acquire).exception(PATIENCE)
            assert time.monotonic() - started >= wait
            held = pickle.loads(pickle.dumps(held))
            assert isinstance(held, leasehold.Held)
            assert (held.key, held.owner, held.token) == ("k", "ada", lease.token)


def test_one_lock_object_serves_many_threads_in_turn(client):
    lock, tokens = client.lock("k"), []

    def work():
        for _ in range(5):
            with lock as lease:
                tokens.append(lease.token)
                time.sleep(0.001)
                assert tokens[-1] == lease.token

    for worker in [in_thread(work) for _ in range(4)]:
        worker.result(PATIENCE)
    assert len(tokens) == 20 and tokens == sorted(set(tokens))


def test_a_block_may_be_left_on_another_thread(client):
    lock = client.lock("k")
    in_thread(lock.__enter__).result(PATIENCE)
    lock.__exit__(None, None, None)
    assert not client.get("k").holders


def test_waiting_for_a_key_of_ones_own_is_an_error_through_any_client(client):
    with client.lock("k"):
        for again in (client.lock("k"), leasehold.Client().lock_all(["a", "k"], wait=5)):
            with pytest.raises(leasehold.AlreadyHolding, match="'k'"):
                again.acquire()
        with leasehold.Client(namespace="elsewhere").lock("k"):
            pass
    with client.lock("k"):
        pass


def test_shared_locks_nest_while_ones_own_leases_leave_room(client):
    def refused(key, **options):
        with pytest.raises(leasehold.AlreadyHolding):
            client.lock(key, **options).acquire()

    with client.lock("r", shared=True), client.lock_all(["r", "other"], shared=True):
        assert len(client.get("r").holders) == 2
        refused("r")
        refused("r", limit=2)
    with client.lock("s", limit=2), client.lock("s", shared=True):
        refused("s", shared=True)
    with client.lock("w"):
        refused("w", shared=True)


def test_a_nested_reader_does_not_wait_behind_a_writer_that_waits_for_it(client):
    with client.lock("k", shared=True):
        writer = in_thread(client.lock("k").acquire)
        eventually(lambda: client.get("k").waiters == 1)
        with pytest.raises(leasehold.AlreadyHolding, match="a writer waits"):
            client.lock("k", shared=True).acquire()
    writer.result(PATIENCE).release()


def test_a_nested_reader_waits_for_a_key_that_others_hold(client):
    def read():
        with client.lock("a", shared=True), client.lock_all(["a", "b"], shared=True):
            pass

    with client.lock("b"):
        reader = in_thread(read)
        eventually(lambda: client.get("b").waiters == 1)
    reader.result(PATIENCE)


def test_readers_share_and_a_semaphore_has_a_limit(client):
    with client.lock("r", shared=True), client.lock("r", shared=True, wait=False):
        assert [holder.shared for holder in client.get("r").holders] == [True, True]
        with pytest.raises(leasehold.Held):
            client.lock("r", wait=False).acquire()
    seat = client.lock("s", limit=2, wait=False)
    with seat, seat, pytest.raises(leasehold.Held):
        seat.acquire()
    assert client.list() == []


def test_once_is_marked_only_by_a_block_that_succeeds(client):
    with pytest.raises(OSError, match="disk"), client.lock("k", once="v1"):
        raise OSError("disk \0 \udcff" + "é" * 2000)
    failure = client.history("k")[0]
    assert failure.outcome == "failed" and failure.message.startswith("OSError: disk")
    client.lock("k", once="v1").acquire().release()
    runs = 0
    for _ in range(2):
        with suppress(leasehold.AlreadyDone), client.lock("k", once="v1"):
            runs += 1
    assert runs == 1


def test_leaving_a_lost_lease_raises_and_marks_nothing(client, revoke):
    with (
        pytest.raises(leasehold.LeaseLost, match="revoked"),
        client.lock("k", ttl=6, once="v1") as lease,
    ):
        revoke("k")
        assert lease.wait_lost(PATIENCE) and lease.remaining == 0
    client.lock("k", once="v1").acquire().release()


def test_a_loss_that_only_the_release_finds_raises_too(client, revoke):
    with pytest.raises(leasehold.LeaseLost), client.lock("k", ttl=600):
        revoke("k")


def test_a_loss_never_hides_the_blocks_own_exception(client):
    with pytest.raises(ZeroDivisionError), client.lock("k", max_hold=2) as lease:
        lease.wait_lost()
        raise ZeroDivisionError
    with pytest.raises(leasehold.LeaseLost, match="max_hold"):
        lease.check()


def test_min_hold_keeps_the_key_after_the_block(client):
    with client.lock("k", min_hold=60):
        pass
    assert [holder.state for holder in client.get("k").holders] == ["cooling"]


def test_a_decorated_function_holds_the_lock_for_each_call(client):
    @client.lock("k")
    def report(name):
        """Its own words."""
        assert client.check("k", leasehold.current_lease().token)
        return name, leasehold.current_lease().token

    (name, first), (_, second) = report("a"), report(name="b")
    assert name == "a" and first < second and report.__doc__ == "Its own words."
    with pytest.raises(LookupError):
        leasehold.current_lease()


def test_a_decorator_takes_its_key_from_each_calls_arguments(client, async_client):
    def key(customer, **_):
        return f"customer/{customer}"

    @client.lock(key)
    def blocking(customer, depth=0):
        inner = blocking(customer + 1, depth=depth - 1) if depth else []
        return [leasehold.current_lease().key, *inner]

    @async_client.lock(key)
    async def awaited(customer):
        return leasehold.current_lease().key

    assert blocking(1, depth=1) == ["customer/1", "customer/2"]
    assert asyncio.run(awaited(customer=3)) == "customer/3"
    for misuse in (client.lock(key).acquire, client.lock(lambda: 42)(print)):
        with pytest.raises(leasehold.Invalid, match="must be a string"):
            misuse()


def test_a_function_that_would_run_after_the_release_cannot_be_decorated(client, async_client):
    def generator():
        yield

    async def coroutine():
        pass

    for each, function in [(client, generator), (client, coroutine), (async_client, print)]:
        with pytest.raises(leasehold.Invalid):
            each.lock("k")(function)


def test_work_that_a_wrapper_leaves_unrun_is_not_marked_as_done(client):
    def generator():
        yield "ran"

    async def coroutine():
        return ["ran"]

    def wrapped(function, finish=lambda result: result):
        return wraps(function)(lambda: finish(function()))

    for function in (wrapped(coroutine), wrapped(generator), contextmanager(generator)):
        with pytest.raises(leasehold.Invalid):
            client.lock("k", once="v1")(function)()
    assert client.lock("k", once="v1")(wrapped(coroutine, asyncio.run))() == ["ran"]
    assert client.lock("k")(wrapped(generator, list))() == ["ran"]


def test_a_run_whose_work_only_made_a_coroutine_fails(client):
    stop = threading.Event()
    runner = in_thread(lambda: client.serve("j", lambda _: asyncio.sleep(0), stop=stop))
    try:
        eventually(lambda: has_runners(client, "j"))
        run = client.trigger("j", wait=True)
    finally:
        stop.set()
    runner.result(PATIENCE)
    assert run.state == "failed" and "AsyncClient" in run.message


def test_several_keys_are_taken_all_or_none(client):
    with client.lock("b"), pytest.raises(leasehold.Held):
        client.lock_all(["a", "b"], wait=False).acquire()
    assert client.list() == []
    with client.lock_all(["b", "a", "b"]) as leases:
        assert len(leases) == 2 and client.check("a", leases["a"].token)
    assert client.list() == []


def test_a_claim_marks_only_the_items_that_were_finished(client):
    claim = client.claim(["a", "b", "c", "d"], count=3, once="sent")
    with client.lock("a"), claim as batch:
        assert [lease.key for lease in batch] == ["b", "c", "d"]
        with batch["b"]:
            pass
        with suppress(OSError), batch["c"]:
            raise OSError
        batch.check()
    with claim as batch, batch:
        assert [lease.key for lease in batch] == ["a", "c", "d"]
    with claim as batch:
        assert not batch


def test_a_block_that_releases_its_own_lease_is_warned_that_its_mark_is_not_done(client, caplog):
    for succeeded in (None, True):
        with client.lock("k", once="v1") as lease:
            lease.release(succeeded=succeeded)
    assert caplog.text.count("is not done") == 1
    with pytest.raises(leasehold.AlreadyDone):
        client.lock("k", once="v1").acquire()


def test_an_outer_lease_does_not_pass_for_that_of_several_keys(client):
    inner = client.lock_all(["a", "b"])(leasehold.current_lease)
    with pytest.raises(LookupError):
        client.lock("outer")(inner)()


@pytest.mark.parametrize("blocking", [True, False])
def test_a_claim_that_is_refused_midway_leaves_nothing_held(client, async_client, blocking):
    keys = [f"k/{number:04}" for number in range(1000)] + ["z" * 600]
    with pytest.raises(leasehold.Invalid):
        if blocking:
            client.claim(keys, ttl=600).acquire()
        else:
            asyncio.run(async_client.claim(keys, ttl=600).acquire())
    assert client.history(keys[0])
    eventually(lambda: client.list() == [])


def test_one_thread_keeps_more_leases_than_a_call_takes(client):
    keys = [f"k/{number:04}" for number in range(1200)]
    client.lock("warm-up").acquire().release()
    threads = threading.active_count()
    with suppress(OSError), client.claim(keys, ttl=120) as batch:
        assert len(batch) == 1200 and threading.active_count() <= threads
        granted = {lock.key: lock.holders[0].until for lock in client.list("k/")}
        assert list(granted) == keys
        for key in (keys[0], keys[-1]):
            eventually(lambda key=key: client.get(key).holders[0].until > granted[key])
        batch.check()
        raise OSError("\x1b" * 2000)
    assert client.list() == []
    assert len(client.history(limit=1100)) == 1100


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"ttl": 0}, "ttl"),
        ({"ttl": "30s"}, "ttl"),
        ({"ttl": 0.001}, "ttl"),
        ({"ttl": float("inf")}, "ttl"),
        ({"wait": -1}, "wait"),
        ({"wait": None}, "wait"),
        ({"wait": float("nan")}, "wait"),
        ({"limit": 0}, "limit"),
        ({"once": ""}, "once"),
        ({"key": ""}, "key"),
        ({"key": b"k"}, "key"),
        ({"key": "\udcff"}, "key cannot be sent"),
        ({"ttl": True}, "ttl"),
        ({"limit": "3"}, "limit"),
        ({"limit": True}, "limit"),
        ({"shared": "no"}, "shared"),
        ({"once": True}, "once"),
        ({"owner": 7}, "owner"),
        ({"metadata": "x"}, "metadata"),
        ({"metadata": {"dump": "x" * (10 << 20)}}, "metadata is too large"),
        ({"metadata": {"port": 80}}, "metadata"),
    ],
)
def test_a_bad_argument_is_named(client, options, cause):
    with pytest.raises(leasehold.Invalid, match=cause):
        client.lock(**{"key": "k", **options}).acquire()


@pytest.mark.parametrize(
    ("cause", "call"),
    [
        ("endpoint", lambda _: leasehold.Client(["a:7420", "b:7420"])),
        ("namespace", lambda _: leasehold.Client(namespace=7)),
        ("api_key", lambda _: leasehold.Client(api_key=b"secret")),
        ("ca_cert", lambda _: leasehold.Client(ca_cert=True)),
        ("client_key", lambda _: leasehold.Client(client_key="-----BEGIN secret")),
        ("keys", lambda client: client.lock_all(None)),
        ("count", lambda client: client.claim(["a"], count="3")),
        ("key", lambda client: client.get(b"k")),
        ("limit", lambda client: client.history(limit="3")),
        ("after", lambda client: next(client.watch("k", after="x"))),
        ("function", lambda client: client.lock("k")("work")),
        ("work", lambda client: client.serve("j", None)),
        ("work", lambda _: asyncio.run(leasehold.AsyncClient().serve("j", None))),
        ("cron", lambda client: client.serve("j", print, cron=5)),
        ("retries", lambda client: client.serve("j", print, retries="3")),
        ("stop", lambda client: client.serve("j", print, stop=True)),
        ("wait", lambda client: client.trigger("j", wait=30)),
    ],
)
def test_an_argument_of_the_wrong_type_is_named(client, cause, call):
    with pytest.raises(leasehold.Invalid, match=cause) as raised:
        call(client)
    assert "secret" not in str(raised.value)


def test_a_release_with_a_bad_argument_leaves_the_lease_held(client):
    with client.lock("k") as lease:
        for cause, value in [("succeeded", "no"), ("message", OSError())]:
            with pytest.raises(leasehold.Invalid, match=cause):
                lease.release(**{cause: value})
        lease.check()


def test_one_string_is_not_taken_for_many_keys(client):
    for method in (client.claim, client.lock_all):
        with pytest.raises(leasehold.Invalid, match="one string"):
            method("abc")


# An interrupt may come between the making of a coroutine and its start.
@pytest.mark.filterwarnings("ignore:coroutine .* was never awaited")
@pytest.mark.parametrize("method", ["acquire", "__enter__"])
def test_an_interrupt_at_any_call_after_the_grant_leaves_nothing_held(client, method):
    def take(key, calls_left):
        """Whether it got the lease, with an interrupt so many calls after the answer came."""
        answered = False

        def trace(frame, *_):
            nonlocal answered, calls_left
            answered |= frame.f_code.co_name == "collect"
            calls_left -= answered
            if calls_left < 0 and frame.f_globals["__name__"].startswith("leasehold"):
                raise KeyboardInterrupt

        lock = client.lock(key, ttl=600)
        # A finaliser would swallow the interrupt, so none may run meanwhile.
        gc.disable()
        sys.settrace(trace)
        try:
            return getattr(lock, method)()
        except KeyboardInterrupt:
            return None
        finally:
            sys.settrace(None)
            gc.enable()

    steps = 0
    while not (lease := take(f"k/{steps}", steps)):
        steps += 1
    lease.release()
    gc.collect()
    assert steps > 10
    eventually(lambda: client.list() == [])
    for step in range(steps):
        client.lock(f"k/{step}").acquire().release()
