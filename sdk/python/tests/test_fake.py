"""The same tests on `FakeClient` and on the real service, so that the two cannot drift apart."""

import asyncio
from contextlib import suppress

import pytest
from support import PATIENCE, eventually, in_thread

import leasehold
from leasehold.testing import FakeAsyncClient, FakeClient


@pytest.fixture(params=["fake", "real"])
def locks(request):
    if request.param == "fake":
        return FakeClient()
    client = request.getfixturevalue("leasehold_client")

    def lose(key):
        for holder in client.get(key).holders:
            client.revoke(key, holder.token, immediate=True)

    client.lose = lose
    return client


def is_free(locks, key, **options):
    with suppress(leasehold.Held), locks.lock(key, wait=False, **options):
        return True
    return False


def test_a_held_key_is_shown_and_refused_until_it_is_released(locks):
    with locks.elect("a/1", owner="alice", metadata={"at": "here"}) as lease, locks.lock("b"):
        [lock] = locks.list("a/")
        [holder] = lock.holders
        assert (holder.owner, holder.token, holder.state) == ("alice", lease.token, "held")
        assert locks.leader("a/1").metadata == {"at": "here"} and locks.check("a/1", lease.token)
        for wait in (False, 0.05):
            held = in_thread(locks.lock("a/1", wait=wait).acquire).exception(PATIENCE)
            assert isinstance(held, leasehold.Held) and held.since < held.until
            assert (held.key, held.owner, held.token) == ("a/1", "alice", lease.token)
        with pytest.raises(leasehold.AlreadyHolding):
            locks.lock("a/1").acquire()
    assert not locks.check("a/1", lease.token) and locks.list() == []
    with locks.lock("a/1") as later:
        assert later.token > lease.token


def test_waiters_are_served_in_order_and_a_reader_does_not_pass_a_writer(locks):
    order = []

    def wait(name):
        with locks.lock("k", shared=name == "reader"):
            order.append(name)

    with locks.lock("k", shared=True):
        assert is_free(locks, "k", shared=True)
        waiters = []
        for name in ("first", "reader", "last"):
            waiters.append(in_thread(wait, name))
            eventually(lambda: locks.get("k").waiters == len(waiters))
        assert not is_free(locks, "k", shared=True)
    for waiter in waiters:
        waiter.result(PATIENCE)
    assert order == ["first", "reader", "last"]


def test_the_smallest_limit_of_a_semaphore_counts(locks):
    with locks.lock("k", limit=2):
        assert not is_free(locks, "k") and not is_free(locks, "k", limit=1)
        with locks.lock("k", limit=5):
            assert not is_free(locks, "k", limit=5)


def test_a_lost_lease_tells_its_holder_frees_its_key_and_marks_nothing(locks):
    with pytest.raises(leasehold.LeaseLost), locks.lock("k", ttl=3, once="v1") as lease:
        locks.lose("k")
        assert lease.wait_lost(PATIENCE) and not locks.check("k", lease.token)
        assert is_free(locks, "k")
    assert is_free(locks, "k", once="v1")


def test_only_a_success_marks_once_and_only_for_as_long_as_it_is_remembered(locks):
    with suppress(OSError), locks.lock("k", once="v1"):
        raise OSError
    with locks.lock("k", once="v1"):
        waiter = in_thread(locks.lock("k", once="v1").acquire)
        eventually(lambda: locks.get("k").waiters)
    assert isinstance(waiter.exception(PATIENCE), leasehold.AlreadyDone)
    assert is_free(locks, "k", once="v2", remember=0.2)
    eventually(lambda: locks.claim(["k"], once="v2").acquire()).release()


def test_several_keys_are_all_or_none_and_a_claim_takes_what_is_free(locks):
    assert is_free(locks, "done", once="sent")
    with locks.lock("b"):
        with pytest.raises(leasehold.Held):
            locks.lock_all(["a", "b"], wait=False).acquire()
        with locks.claim(["done", "d", "b", "a", "c"], count=2, once="sent") as batch:
            assert {lease.key for lease in batch} == {"d", "a"}
    with locks.lock_all(["a", "b"]):
        assert [lock.key for lock in locks.list()] == ["a", "b"]


def test_a_lease_is_renewed_until_its_max_hold_and_min_hold_outlasts_a_release(locks):
    with locks.lock("kept", ttl=3) as kept:
        brief = locks.lock("brief", max_hold=3).acquire()
        with locks.lock("cooling", min_hold=600) as cooling:
            pass
        assert brief.wait_lost(PATIENCE) and eventually(lambda: is_free(locks, "brief"))
        assert locks.check("kept", kept.token)
    assert [holder.state for holder in locks.get("cooling").holders] == ["cooling"]
    assert not is_free(locks, "cooling") and not locks.check("cooling", cooling.token)


def test_keys_and_terms_are_refused_just_past_their_limits(locks):
    for name, good, bad in [
        ("key", "k", ""),
        ("key", "é" * 256, "é" * 257),
        ("key", "a b", "a\nb"),
        ("ttl", 60, 0.01),
        ("ttl", 86400, 86401),
        ("owner", "o" * 256, "o" * 257),
        ("owner", "o\n", "o\0"),
        ("once", "v" * 256, "v" * 257),
        ("metadata", {"m": "x" * 1023}, {"m": "x" * 1024}),
        ("min_hold", 600, 601),
    ]:
        options = {"key": name, "max_hold": 600}
        with pytest.raises(leasehold.Invalid, match=name):
            locks.lock(**options | {name: bad}).acquire()
        assert is_free(locks, **options | {name: good})


def test_a_fake_tells_of_a_loss_at_once_and_says_what_it_lacks():
    fake = FakeClient()
    lease = fake.lock("k", ttl=600).acquire()
    fake.lose("k")
    assert lease.lost
    with pytest.raises(LookupError):
        fake.lose("k")
    for call in (fake.history, lambda: next(fake.watch()), lambda: fake.serve("job", print)):
        with pytest.raises(NotImplementedError, match="private server"):
            call()


def test_a_loss_cancels_an_async_block_and_a_cancelled_waiter_leaves_the_line():
    fake = FakeAsyncClient()

    async def main():
        async with fake.lock("k"):
            with suppress(asyncio.TimeoutError):
                await asyncio.wait_for(asyncio.ensure_future(fake.lock("k").acquire()), 0.05)
            assert (await fake.get("k")).waiters == 0
            fake.lose("k")
            await asyncio.sleep(PATIENCE)

    with pytest.raises(leasehold.LeaseLost):
        asyncio.run(main())


def test_a_patch_diverts_every_client_and_decorator_until_it_ends(client):
    @client.lock("k")
    def work():
        return fake.get("k").holders, asyncio.run(leasehold.AsyncClient().get("k")).holders

    with FakeClient().patch() as fake:
        assert all(work())
    assert not client.history("k")
    assert work()[0] == [] and client.history("k")
