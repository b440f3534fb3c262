import asyncio
import socket
import ssl
import subprocess
import threading
from contextlib import closing
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler

import pytest
import trustme
from support import EVENTLET, PATIENCE, eventually, in_thread, serving

import leasehold
from leasehold import _api_key
from leasehold._core import reads
from leasehold._net import link
from leasehold._net.affinity import Affinity
from leasehold.testing import dev_server


def proxy_that_answers(status, body=b"<html>no</html>", address=("127.0.0.1", 0)):
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers["content-length"]))
            self.send_response(status)
            self.end_headers()
            self.wfile.write(body)

    return serving(Handler, address)


@pytest.mark.parametrize(
    ("status", "body", "kind"),
    [
        *[(status, b"<html>", leasehold.Denied) for status in (401, 403)],
        *[(status, b"<html>", leasehold.Unavailable) for status in (200, 429, 502, 503, 504)],
        (403, b'{"message": "Forbidden"}', leasehold.Denied),
        (404, b'{"code": 5, "message": "no route", "details": []}', leasehold.Error),
        (409, b'{"code": 10, "message": "conflict", "details": [1]}', leasehold.Error),
    ],
)
def test_a_proxys_answer_is_never_busy_or_lost(status, body, kind):
    with proxy_that_answers(status, body) as endpoint, pytest.raises(leasehold.Error) as raised:
        leasehold.Client(endpoint, timeout=2).lock("k").acquire()
    assert raised.type is kind
    assert status == 200 or str(status) in str(raised.value)


def test_an_outage_is_unavailable_however_the_lock_waits(dead_endpoint):
    client = leasehold.Client(dead_endpoint, timeout=0.2)
    for wait in (False, 0.1, True):
        with pytest.raises(leasehold.Unavailable, match=f"{dead_endpoint}.*refused"):
            client.lock("k", wait=wait).acquire()


def test_calls_move_on_past_a_dead_a_failing_and_a_silent_server(
    client, leasehold_server, dead_endpoint
):
    with proxy_that_answers(503) as failing, socket.create_server(("127.0.0.1", 0)) as silent:
        bad = f"{dead_endpoint},{failing},127.0.0.1:{silent.getsockname()[1]}"
        with leasehold.Client(f"{bad},{leasehold_server.endpoint}").lock("k") as lease:
            assert client.check("k", lease.token)


def test_calls_move_on_among_a_names_addresses_and_outlast_its_dns(leasehold_server, monkeypatch):
    port, look_up = int(leasehold_server.endpoint.split(":")[1]), socket.getaddrinfo
    hosts = ["127.0.0.3", "127.0.0.2", "127.0.0.1"]

    def resolve(_, *arguments, **options):
        if not hosts:
            raise socket.gaierror("DNS is down")
        return [look_up(host, *arguments, **options)[0] for host in hosts]

    with proxy_that_answers(503, address=("127.0.0.2", port)):
        monkeypatch.setattr(socket, "getaddrinfo", resolve)
        # This namespace ranks the one server that works last.
        client = leasehold.Client(leasehold_server.endpoint, namespace="orders")
        by_name = leasehold.Client(f"localhost:{port}", namespace="orders")
        with client.lock("k"):
            assert by_name.get("k").holders
            hosts.clear()
            # Its one connection is taken, so the second call must make another.
            waiter = in_thread(by_name.lock("k").acquire)
            eventually(lambda: client.get("k").waiters)
            assert by_name.get("k").waiters == 1
        waiter.result(PATIENCE).release()


@pytest.mark.parametrize(
    ("namespace", "order"),
    [
        ("billing", "127.0.0.3 127.0.0.1 127.0.0.2 fd00::1 fd00::2"),
        ("reports", "127.0.0.1 127.0.0.3 127.0.0.2 fd00::1 fd00::2"),
        ("shop", "127.0.0.1 127.0.0.2 127.0.0.3 fd00::2 fd00::1"),
    ],
)
def test_addresses_are_ranked_as_documented(namespace, order):
    found = [socket.getaddrinfo(ip, 7420)[0] for ip in sorted(order.split(), reverse=True)]
    assert [address[4][0] for address in Affinity(namespace).rank(found)] == order.split()


@pytest.mark.parametrize("namespace", ["a\n", "é", " a", "a" * 64])
def test_a_namespace_that_no_header_can_carry_is_refused_by_the_server(leasehold_server, namespace):
    with pytest.raises(leasehold.Invalid, match="namespace"):
        leasehold.Client(leasehold_server.endpoint, namespace=namespace).get("k")


def test_a_waiter_gets_past_a_frozen_server_that_a_balancer_hides(
    client, leasehold_server, monkeypatch
):
    stalled = threading.Event()

    class Balancer(BaseHTTPRequestHandler):
        """Sends the first Acquire to a server that never answers, and the rest to the real one."""

        def do_POST(self):
            body = self.rfile.read(int(self.headers["content-length"]))
            if self.path.endswith("/Acquire") and not stalled.is_set():
                stalled.set()
                self.rfile.read()
                return
            with closing(HTTPConnection(leasehold_server.endpoint)) as backend:
                backend.request("POST", self.path, body, {"content-type": "application/json"})
                answer = backend.getresponse()
                self.send_response(answer.status)
                self.end_headers()
                self.wfile.write(answer.read())

    monkeypatch.setattr(link, "_LONGEST_STAND", 1)
    with serving(Balancer) as endpoint:
        lease = in_thread(leasehold.Client(endpoint).lock("k").acquire).result(PATIENCE)
        assert stalled.is_set() and client.check("k", lease.token)
        lease.release()


def test_a_watch_leaves_a_frozen_server_once_a_heartbeat_is_late(leasehold_server, monkeypatch):
    class Freezing(BaseHTTPRequestHandler):
        """Begins a watch, and then answers nothing."""

        def do_POST(self):
            if self.path.endswith("/Watch"):
                self.send_response(200)
                self.end_headers()
                self.wfile.write(
                    b'{"revision": "0", "snapshot": {"locks": [], "complete": true}, "events": []}\n'
                )
            self.rfile.read()

    monkeypatch.setattr(link, "_LATE_HEARTBEAT", 0)
    monkeypatch.setattr(reads, "_LONGEST_SILENCE", 2 * PATIENCE)
    with serving(Freezing) as frozen:
        client = leasehold.Client(f"{frozen},{leasehold_server.endpoint}")
        with closing(client.watch("k")) as updates:
            assert next(updates).revision == 0
            assert isinstance(in_thread(next, updates).result(PATIENCE), leasehold.Snapshot)


def test_a_grant_that_runs_out_before_it_can_be_renewed_is_asked_for_afresh(client, monkeypatch):
    call, slow = link.Attempt.call, []

    async def stalling(attempt, method, request, **options):
        if method == "BatchRenew" and request["requests"][0]["leaseId"] in slow:
            raise leasehold.Unavailable("no answer in time")
        answer = await call(attempt, method, request, **options)
        if method == "Acquire" and not slow:
            slow.append(request["leaseId"])
            eventually(lambda: not client.get("k").holders)
        return answer

    monkeypatch.setattr(link.Attempt, "call", stalling)
    with leasehold.Client(timeout=PATIENCE).lock("k", ttl=5) as lease:
        assert client.history("k")[-1].holder.token < lease.token


def test_a_long_wait_keeps_its_place_as_it_is_repeated(client, monkeypatch):
    asked, start = [], link.Attempt.start

    def counting(attempt, method, request, until):
        asked.append(request.get("owner"))
        return start(attempt, method, request, until)

    monkeypatch.setattr(link, "_LONGEST_STAND", 1)
    monkeypatch.setattr(link.Attempt, "start", counting)
    with client.lock("k"):
        first = in_thread(client.lock("k", owner="first").acquire)
        eventually(lambda: client.get("k").waiters == 1)
        second = subprocess.Popen(["leasehold", "run", "k", "--", "true"])
        eventually(lambda: client.get("k").waiters == 2)
        asked.clear()
        eventually(lambda: asked.count("first") >= 3)
    lease = first.result(PATIENCE)
    lease.release()
    assert second.wait(PATIENCE) == 0
    assert client.history("k")[0].holder.token > lease.token


def test_a_server_with_no_settings_is_reached_by_any_name(leasehold_server, monkeypatch):
    host, port = leasehold_server.endpoint.split(":")
    addresses = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: addresses)
    assert leasehold.Client(f"locks.test:{port}").get("k").holders == []


def test_a_block_that_ended_under_its_lease_survives_an_unconfirmed_release(client, frozen, caplog):
    lease = leasehold.Client().lock("k", ttl=600, once="v1").acquire()
    lease._link.service.timeout = 0.2
    with frozen(), lease:
        pass
    assert "not confirmed" in caplog.text
    eventually(lambda: client.history("k")[0].outcome == "succeeded")


@pytest.mark.parametrize(
    "endpoint",
    ["", " , ", "ftp://a", "a:99999", "a:0", "a:b", ":1", "a:1/path", "a b", "a..b", "u:secret@a"],
)
def test_a_bad_endpoint_is_refused_without_showing_a_password(endpoint):
    with pytest.raises(leasehold.Invalid, match="endpoint") as raised:
        leasehold.Client(endpoint)
    assert "secret" not in str(raised.value)


def test_the_scheme_and_the_port_are_optional():
    client = leasehold.Client("a, [::1],https://b/,c:1", namespace="n", api_key="secret")
    assert repr(client) == "Client('a:7420,[::1]:7420,b,c:1', namespace='n')"


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("TIMEOUT", "5 parsecs", "LEASEHOLD_TIMEOUT"),
        ("TIMEOUT", "0", "more than 0"),
        ("API_KEY", "secret\nkey", "one word"),
        ("API_KEY_FILE", "/no/such/file", "/no/such/file"),
        ("CA_CERT", __file__, "test_connecting.py"),
        ("CLIENT_KEY", __file__, "client_cert"),
    ],
)
def test_a_bad_variable_is_named(monkeypatch, name, value, cause):
    monkeypatch.setenv(f"LEASEHOLD_{name}", value)
    with pytest.raises(leasehold.Invalid, match=cause) as raised:
        leasehold.Client()
    assert "secret" not in str(raised.value)


@pytest.mark.parametrize(("text", "seconds"), [("500ms", 0.5), ("1h 30m", 5400), (" 2.5 ", 2.5)])
def test_the_timeout_is_read_as_the_command_line_reads_it(monkeypatch, text, seconds):
    monkeypatch.setenv("LEASEHOLD_TIMEOUT", text)
    assert leasehold.Client()._link.service.timeout == seconds


def test_a_replaced_key_file_is_followed_and_costs_no_call(cli, tmp_path, monkeypatch):
    callers, file = tmp_path / "callers.toml", tmp_path / "key"
    old, new = (
        cli("api-key", name, "--role", "client", "--callers-file", str(callers))
        for name in ("old", "new")
    )

    def actor_with(key):
        file.write_text(key)
        client.lock("k").acquire().release()
        return client.history("k")[0].actor

    monkeypatch.setattr(_api_key, "_REREAD_AFTER", 0)
    monkeypatch.setenv("LEASEHOLD_API_KEY_FILE", str(file))
    file.write_text(old)
    with dev_server({"LEASEHOLD_CALLERS_FILE": callers}) as server:
        client = leasehold.Client(server.endpoint)
        actors = [actor_with(key) for key in (old, "", "not-known-yet", new)]
    assert actors == ["old", "old", "old", "new"]


def test_tls_api_keys_and_client_certificates(cli, script, tmp_path, monkeypatch):
    authority, files = trustme.CA(), {name: tmp_path / name for name in ("ca", "server", "client")}
    authority.cert_pem.write_to_path(files["ca"])
    for name, subject in [("server", "localhost"), ("client", "reports.example.com")]:
        authority.issue_cert(subject).private_key_and_cert_chain_pem.write_to_path(files[name])
    callers = tmp_path / "callers.toml"
    key = cli("api-key", "billing", "--role", "client", "--callers-file", str(callers)).strip()
    with callers.open("a") as file:
        file.write('\n[[caller]]\nname = "reports"\ncertificate = "reports.example.com"\n')
        file.write('roles = { "*" = "client" }\n')
    settings = {
        "LEASEHOLD_TLS_CERT_FILE": files["server"],
        "LEASEHOLD_TLS_KEY_FILE": files["server"],
        "LEASEHOLD_TLS_CLIENT_CA_FILE": files["ca"],
        "LEASEHOLD_CALLERS_FILE": callers,
    }
    with dev_server(settings) as server:
        endpoint = server.endpoint.replace("127.0.0.1", "localhost")
        for untrusted in [
            leasehold.Client(f"https://{endpoint}", api_key=key, timeout=2),
            leasehold.Client(server.endpoint, ca_cert=files["ca"], api_key=key, timeout=2),
        ]:
            with pytest.raises(leasehold.Unavailable, match="CERTIFICATE_VERIFY_FAILED"):
                untrusted.get("k")
        monkeypatch.setenv("LEASEHOLD_ENDPOINT", endpoint)
        monkeypatch.setenv("LEASEHOLD_CA_CERT", str(files["ca"]))
        with pytest.raises(leasehold.Denied):
            leasehold.Client(api_key="wrong").lock("k").acquire()

        async def by_certificate():
            client = leasehold.AsyncClient(client_cert=files["client"])
            async with client.claim([f"{number:0500}" for number in range(200)]):
                return (await client.history())[0].actor

        assert asyncio.run(by_certificate()) == "reports"
        (tmp_path / "key").write_text(key + "\r\n", encoding="utf-16")
        source = """
            import os; exec(os.environ["PATCH"])
            import leasehold
            client = leasehold.Client()
            with client.lock("k", ttl=3) as lease:
                print(lease.wait_lost(3), client.history("k")[0].actor)
        """
        for patch in ("from gevent import monkey; monkey.patch_all()", EVENTLET):
            by_key = script(source, PATCH=patch, LEASEHOLD_API_KEY_FILE=str(tmp_path / "key"))
            assert by_key.finish() == "False billing\n"


def test_the_refusal_of_an_authority_from_plain_openssl_says_what_to_do(tmp_path, monkeypatch):
    def as_in_python_3_13(**options):
        context = default_context(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    make = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    signed = "-CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE"
    for options in (
        "-subj /CN=authority -keyout ca.key -out ca.pem",
        f"-subj /CN=a -keyout server.key -out server.pem -addext subjectAltName=IP:127.0.0.1 {signed}",
    ):
        subprocess.check_call(f"{make} {options}".split(), cwd=tmp_path)
    settings = {
        "LEASEHOLD_TLS_CERT_FILE": tmp_path / "server.pem",
        "LEASEHOLD_TLS_KEY_FILE": tmp_path / "server.key",
    }
    default_context = ssl.create_default_context
    monkeypatch.setattr(ssl, "create_default_context", as_in_python_3_13)
    with dev_server(settings) as server:
        client = leasehold.Client(server.endpoint, ca_cert=tmp_path / "ca.pem", timeout=2)
        with pytest.raises(leasehold.Unavailable, match=r"key usage.*again.*docs/security\.md"):
            client.get("k")
