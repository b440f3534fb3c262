"""Makes a release's VERSION.sql, unless it is there, and VERSION.jsonl. See scripts/record-release."""

import asyncio
import contextlib
import http.client
import json
import os
import subprocess
import sys
import threading
import time
import urllib.error
import urllib.parse
import urllib.request
import uuid
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

from wiretap import Wiretap

VERSION, BINARY = sys.argv[1:]
HERE = Path(__file__).parent
POSTGRES = urllib.parse.urlsplit(os.environ["LEASEHOLD_TEST_DATABASE_URL"])
JSON = {"content-type": "application/json"}
TEN_YEARS = "315000000s"
HOLDER, WAITER = (f"00000000-0000-4000-8000-00000000000{number}" for number in (1, 2))
BACKGROUND = ThreadPoolExecutor(16)


class Server:
    def __init__(self, address: str) -> None:
        self.address = address

    def send(self, method: str, **fields: Any) -> Any:
        """Takes SERVICE/METHOD, without the word Service."""
        url = f"http://{self.address}/leasehold.v1.{method.replace('/', 'Service/')}"
        return urllib.request.urlopen(
            urllib.request.Request(url, json.dumps(fields).encode(), JSON)
        )

    def call(self, method: str, **fields: Any) -> Any:
        """Repeats the call while the server is unavailable."""
        for _ in range(100):
            try:
                return json.load(self.send(method, **fields))
            except urllib.error.HTTPError as error:
                if error.code != 503:
                    raise
            time.sleep(0.1)
        sys.exit(f"{method} was never answered")

    def take(self, key: str, **fields: Any) -> dict[str, str]:
        """Gives the fields that name the lease."""
        lease = {"key": key, "lease_id": fields.pop("lease_id", str(uuid.uuid4()))}
        self.call("Lock/Acquire", **lease, **{"ttl": TEN_YEARS, **fields})
        return lease

    def line_up(self, key: str, **fields: Any) -> Future[dict[str, str]]:
        waiter = BACKGROUND.submit(self.take, key, wait="600s", **fields)
        while not self.call("Lock/Get", key=key)["lock"]["waiterCount"]:
            time.sleep(0.1)
        return waiter

    def start_run(self, job: str, trigger: bool = True) -> dict[str, str]:
        lease = {"job": job, "lease_id": str(uuid.uuid4())}
        terms = {"owner": "runner", "ttl": TEN_YEARS, "runner_id": HOLDER}
        options = {} if VERSION == "0.1.0" else {"retries": 1, "keep_output": True}
        while "run" not in self.call("Job/NextRun", **lease, **terms, **options):
            if trigger:
                self.call("Job/Trigger", job=job, request_id=str(uuid.uuid4()))
                trigger = False
        return lease


def url(database: str, port: int | None = POSTGRES.port) -> str:
    return f"postgres://{POSTGRES.netloc.rpartition(':')[0]}:{port}/{database}?sslmode=disable"


def psql(database: str, sql: str) -> None:
    command = ["psql", "--quiet", "--no-psqlrc", "--set=ON_ERROR_STOP=1", url(database)]
    subprocess.run(command, input=sql, text=True, check=True, stdout=subprocess.DEVNULL)


@contextlib.contextmanager
def serve(database_url: str, **settings: str) -> Iterator[Server]:
    settings |= {
        "database_url": database_url,
        "listen": "127.0.0.1:0",
        "max_ttl": "3650d",
    }
    variables = {f"LEASEHOLD_{name.upper()}": value for name, value in settings.items()}
    process = subprocess.Popen(
        [BINARY, "serve"], env=variables, stdout=subprocess.PIPE, text=True
    )
    try:
        assert process.stdout
        yield Server(process.stdout.readline().split()[-1])
    finally:
        process.kill()
        process.wait()


def fill(server: Server) -> None:
    """Leaves something in each table, as upgrade.rs expects it."""
    server.take(
        "leader", owner="first", lease_id=HOLDER, metadata={"address": "10.0.0.1:80"}
    )
    server.line_up("leader", owner="next", lease_id=WAITER)
    for owner in "abcde":
        reader = server.take("रिपोर्ट/it's", owner=owner, mode="MODE_SHARED")
    # The second renewal of a key with many holders is stored beside its state.
    for _ in range(2):
        server.call("Lock/Renew", **reader)
    server.take("ledger", namespace="billing", owner="c")
    migration = server.take("migration", owner="d", once="v1")
    server.call("Lock/Release", **migration, outcome="OUTCOME_SUCCEEDED")
    server.call("Admin/Disable", key="closed", reason="maintenance")
    run = server.start_run("report")
    server.call("Job/AppendOutput", **run, data="ZGlzayBmdWxsCg==")
    server.call(
        "Lock/Release", key="report", lease_id=run["lease_id"], outcome="OUTCOME_FAILED"
    )
    server.start_run("report", trigger=False)


def dump() -> str:
    psql("postgres", "CREATE DATABASE filled")
    with serve(url("filled")) as server:
        fill(server)
    command = [
        "pg_dump",
        "--inserts",
        "--no-owner",
        "--schema=leasehold",
        url("filled"),
    ]
    lines = subprocess.check_output(command, text=True).splitlines(keepends=True)
    kept = (
        line for line in lines if line.strip() and not line.startswith(("--", "\\"))
    )
    return (
        f"-- As {VERSION} wrote it and pg_dump saved it. Never change it.\n"
        + "".join(kept)
    )


def exercise(one: Server, other: Server, tap: Wiretap) -> None:
    """Has the servers send every statement that they know, with every kind of argument."""
    one.call("Admin/StartRecovery", pause="60s", reason="a drill")
    other.call("Admin/EndRecovery")
    one.call("Admin/GetRecovery")
    watches = [server.send("Lock/Watch") for server in (one, other)]
    for name, here, there in ("a", one, other), ("b", other, one):
        holder = here.take(f"{name}/queue", metadata={"it's": "a \\ and a ü"})
        waiter = there.line_up(holder["key"], once="today", remember="5s")
        there.call("Lock/Renew", **holder)
        here.call("Lock/List", prefix=f"{name}/")
        here.call("Lock/Release", **holder)
        there.call("Lock/Release", **waiter.result(), outcome="OUTCOME_SUCCEEDED")
        here.call("Admin/Forget", key=holder["key"], once="today")
        here.call("Lock/Release", key=holder["key"], lease_id=str(uuid.uuid4()))

        readers = [here.take(f"{name}/shared", mode="MODE_SHARED") for _ in range(5)]
        for _ in range(2):
            here.call("Lock/BatchRenew", requests=readers[:2])
        there.call("Lock/Get", key=readers[0]["key"])
        there.call("Lock/BatchRelease", requests=readers[1:])
        keys = [f"{name}/item/{number}" for number in range(4)]
        here.call("Lock/AcquireAll", keys=keys[:2], ttl="2s")
        (claimed,) = there.call("Lock/Claim", keys=keys[2:], count=1, once="v1")[
            "leases"
        ]
        here.call("Lock/Check", key=claimed["key"], token=claimed["token"])
        here.call("Admin/Revoke", key=claimed["key"], token=claimed["token"])
        here.call("Admin/Disable", key=keys[0], reason="maintenance")
        there.call("Admin/Enable", key=keys[0])
        here.take("k", namespace=name)
        here.call("Admin/ListNamespaces")
        here.call("Lock/History", page_size=5)
        here.call("Lock/History", key=holder["key"])

        run = here.start_run(job := f"{name}/job")
        run_id = here.call("Job/GetJob", job=job)["job"]["runs"][0]["runId"]
        here.call("Job/ListJobs")
        if VERSION != "0.1.0":
            here.call("Job/AppendOutput", **run, data="ZG9uZQo=")
            here.call("Job/ReadOutput", job=job, run_id=run_id)
        here.call(
            "Lock/Release",
            key=job,
            lease_id=run["lease_id"],
            outcome="OUTCOME_SUCCEEDED",
        )
        here.call("Job/LeaveJob", job=job, runner_id=HOLDER)
        if VERSION != "0.1.0":
            here.call("Job/DeleteJob", job=job)

    # Calls that race for one key conflict, and the losers reserve it.
    racers = [
        BACKGROUND.submit(share_briefly, server)
        for server in (one, other)
        for _ in range(3)
    ]
    for racer in racers:
        racer.result()
    # Leases expire, idle keys are deleted and the history is trimmed.
    tap.seconds_skipped = 70
    time.sleep(7)
    for watch in watches:
        watch.close()
    if VERSION != "0.1.0":
        hang_up_in_a_crowd(one)


def hang_up_in_a_crowd(server: Server) -> None:
    """More waiters leave at once than one commit can delete."""
    keys = ["leader", *map(str, range(999))]
    crowd = [http.client.HTTPConnection(server.address) for _ in range(4)]
    for caller in crowd:
        body = json.dumps({"keys": keys, "wait": "600s"})
        caller.request("POST", "/leasehold.v1.LockService/AcquireAll", body, JSON)
    while server.call("Lock/Get", key="0")["lock"]["waiterCount"] < len(crowd):
        time.sleep(0.5)
    for caller in crowd:
        caller.close()
    time.sleep(2)


def share_briefly(server: Server) -> None:
    for _ in range(3):
        server.call("Lock/Release", **server.take("busy", mode="MODE_SHARED"))


def record(dumped: str) -> str:
    psql("postgres", "CREATE DATABASE restored")
    psql("restored", dumped + (HERE / "clock.sql").read_text())
    # The replay is on another Postgres than the dump came from, so this must look like one too.
    psql("restored", "UPDATE leasehold.cluster SET postmaster_start = 'epoch'")
    tap, loop = (
        Wiretap(POSTGRES.hostname or "", POSTGRES.port or 0),
        asyncio.new_event_loop(),
    )
    listener = loop.run_until_complete(asyncio.start_server(tap.serve, "127.0.0.1", 0))
    threading.Thread(target=loop.run_forever, daemon=True).start()
    tapped = url("restored", listener.sockets[0].getsockname()[1])
    # Another isolation level makes a server send text, as it does to a pooler.
    as_text = tapped + "&options=-c%20default_transaction_isolation%3Dserializable"
    with serve(tapped, history_events="40") as one, serve(as_text) as other:
        exercise(one, other, tap)
    lines, seen = [], Counter[str]()
    for clock, sql in list(tap.statements):
        seen[sql] += 1
        # Polls come ten times a second, and the crowd's commits would be most of the file.
        if seen[sql] <= 2 and len(sql) < 5000:
            lines.append(
                json.dumps({"clock": clock, "sql": sql}, ensure_ascii=False) + "\n"
            )
    return "".join(lines)


dump_file = HERE / f"{VERSION}.sql"
if not dump_file.exists():
    dump_file.write_text(dump())
(HERE / f"{VERSION}.jsonl").write_text(record(dump_file.read_text()))
