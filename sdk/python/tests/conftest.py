import os
import signal
import socket
import subprocess
import sys
import textwrap
import uuid
from contextlib import ExitStack, contextmanager

import psycopg
import pytest
from support import Program


@pytest.fixture
def client(leasehold_client):
    return leasehold_client


@pytest.fixture
def async_client(leasehold_async_client):
    return leasehold_async_client


@pytest.fixture
def start(leasehold_namespace):
    """Starts Python with these arguments, on the test's server, and ends it with the test."""
    with ExitStack() as programs:
        yield lambda *arguments, **variables: programs.enter_context(
            Program([sys.executable, "-u", *arguments], variables)
        )


@pytest.fixture
def script(start):
    def run(source, **variables):
        return start("-W", "error::ResourceWarning", "-c", textwrap.dedent(source), **variables)

    return run


@pytest.fixture
def cli(leasehold_namespace):
    return lambda *arguments: subprocess.check_output(["leasehold", *arguments], text=True)


@pytest.fixture
def revoke(client, cli):
    return lambda key: cli("revoke", key, str(client.get(key).holders[0].token))


@pytest.fixture
def frozen(leasehold_server):
    """A block during which the server answers nothing, and closes nothing."""

    @contextmanager
    def freeze():
        leasehold_server.process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            leasehold_server.process.send_signal(signal.SIGCONT)

    return freeze


@pytest.fixture
def dead_endpoint():
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{reserved.getsockname()[1]}"


@pytest.fixture
def database(monkeypatch):
    """An application's database, on the Postgres that scripts/test starts."""
    url, name = os.environ["LEASEHOLD_TEST_DATABASE_URL"], f"python_{uuid.uuid4().hex}"
    with psycopg.connect(url, autocommit=True) as superuser:
        superuser.execute(f"CREATE DATABASE {name}")
        monkeypatch.setenv("APP_DATABASE_URL", psycopg.conninfo.make_conninfo(url, dbname=name))
        with psycopg.connect(os.environ["APP_DATABASE_URL"], autocommit=True) as connection:
            yield connection
        superuser.execute(f"DROP DATABASE {name} WITH (FORCE)")
