"""The operators' calls."""

import asyncio
from contextlib import closing
from datetime import datetime, timedelta
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler

import pytest
from support import serving

import leasehold


@pytest.fixture(params=["blocking", "asyncio"])
def operate(request, client, async_client):
    def call(method, *arguments, **options):
        if request.param == "blocking":
            return getattr(client, method)(*arguments, **options)
        return asyncio.run(getattr(async_client, method)(*arguments, **options))

    return call


def test_a_revoked_lease_keeps_its_key_until_it_is_freed_at_once(client, operate):
    lease = client.lock("k", ttl=600).acquire()
    assert operate("revoke", "k", lease.token, reason="stuck").state == "revoked"
    assert client.history("k")[0].message == "stuck" and client.get("k").holders
    assert operate("revoke", "k", lease.token, immediate=True).state == "ended"
    assert not client.get("k").holders
    with pytest.raises(leasehold.LeaseLost):
        operate("revoke", "k", lease.token)


def test_a_disabled_key_is_refused_until_it_is_enabled(client, operate):
    assert operate("disable", "k", reason="repairs").disabled_reason == "repairs"
    with pytest.raises(leasehold.Disabled):
        client.lock("k").acquire()
    assert not operate("enable", "k").disabled
    client.lock("k").acquire().release()


def test_the_history_tells_who_held_a_key_and_what_is_done(client, operate, caplog):
    client.lock("other").acquire().release()
    client.lock("a/k", once="v1", owner="ada").acquire().release(succeeded=True)
    released, acquired = operate("history", prefix="a/")
    assert operate("history", since=acquired.time, until=released.time) == [acquired]
    assert operate("history", "a/k", kind="released") == [released]
    assert operate("history", kind=["acquired", "released"], actor="nobody") == []
    assert [holder.owner for holder in operate("holders_at", "a/k", acquired.time)] == ["ada"]
    assert operate("holders_at", "a/k", released.time) == []
    assert operate("marks", "a/") == [leasehold.Mark("a/k", "v1", None)]

    long_ago = acquired.time - timedelta(days=30)
    with pytest.raises(leasehold.HistoryIncomplete):
        operate("holders_at", "a/k", long_ago)
    assert operate("history", until=long_ago) == [] and "reaches back only" in caplog.text
    with pytest.raises(leasehold.Invalid, match="time zone"):
        operate("history", since=datetime.fromisoformat("2027-01-02 03:12"))


def test_work_runs_again_once_its_mark_is_forgotten(client, operate):
    for _ in range(2):
        client.lock("k", once="v1").acquire().release(succeeded=True)
        assert operate("forget", "k", "v1")
    assert not operate("forget", "k", "v1")


@pytest.fixture
def unheard(leasehold_server):
    """A client whose first server passes each call on and loses the answer."""

    class Deaf(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["content-length"]))
            with closing(HTTPConnection(leasehold_server.endpoint)) as backend:
                backend.request("POST", self.path, body, {"content-type": "application/json"})
                backend.getresponse().read()

    with serving(Deaf) as deaf:
        yield lambda: leasehold.Client(f"{deaf},{leasehold_server.endpoint}")


def test_an_unanswered_forget_is_not_repeated_but_an_unsent_one_is(
    client, unheard, dead_endpoint, leasehold_server
):
    client.lock("k", once="v1").acquire().release(succeeded=True)
    with pytest.raises(leasehold.Unavailable):
        unheard().forget("k", "v1")
    assert not leasehold.Client(f"{dead_endpoint},{leasehold_server.endpoint}").forget("k", "v1")


def test_a_repeated_revoke_that_finds_the_lease_gone_is_in_doubt(client, unheard):
    lease = client.lock("k", ttl=600).acquire()
    with pytest.raises(leasehold.Unavailable, match="may have taken effect"):
        unheard().revoke("k", lease.token, immediate=True)
