"""pytest fixtures on a private server. pytest finds them once the package is installed."""

import uuid
from collections.abc import Iterator

import pytest

from .. import AsyncClient, Client
from .._net.servers import Service
from .._stand_in import standing_in
from ._server import DevServer, dev_server

_CREDENTIALS = ("API_KEY", "API_KEY_FILE", "CA_CERT", "CLIENT_CERT", "CLIENT_KEY")


def _new_namespace(server: DevServer, monkeypatch: pytest.MonkeyPatch) -> Service:
    monkeypatch.setenv("LEASEHOLD_ENDPOINT", server.endpoint)
    monkeypatch.setenv("LEASEHOLD_NAMESPACE", f"test-{uuid.uuid4().hex}")
    for name in _CREDENTIALS:
        monkeypatch.delenv(f"LEASEHOLD_{name}", raising=False)
    return Client()._own_link.service


@pytest.fixture(scope="session")
def leasehold_server() -> Iterator[DevServer]:
    """One private server for the whole test session.

    From its start, clients that an import made use it, so that other fixtures' set-up and
    tear-down do not reach the real service either.
    """
    with dev_server() as server:
        with pytest.MonkeyPatch.context() as monkeypatch:
            service = _new_namespace(server, monkeypatch)
        with standing_in(service, spares_new=True):
            yield server


@pytest.fixture
def leasehold_namespace(
    leasehold_server: DevServer, monkeypatch: pytest.MonkeyPatch
) -> Iterator[str]:
    """A namespace of the test's own, on the private server.

    New clients and child processes use it by default. Clients that were made before the test, or
    by an import, use it whatever their settings.
    """
    service = _new_namespace(leasehold_server, monkeypatch)
    with standing_in(service, spares_new=True):
        yield service.namespace


@pytest.fixture
def leasehold_client(leasehold_namespace: str) -> Client:
    """A client in `leasehold_namespace`."""
    return Client(namespace=leasehold_namespace)


@pytest.fixture
def leasehold_async_client(leasehold_namespace: str) -> AsyncClient:
    """An asyncio client in `leasehold_namespace`."""
    return AsyncClient(namespace=leasehold_namespace)
