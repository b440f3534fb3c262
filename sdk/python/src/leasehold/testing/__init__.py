"""Test code that uses Leasehold: with no server on `FakeClient`, or with pytest's fixtures."""

from importlib.util import find_spec

from ._fake import FakeAsyncClient, FakeClient
from ._server import DevServer, dev_server

if find_spec("pytest"):
    from ._fixtures import (  # noqa: F401
        leasehold_async_client,
        leasehold_client,
        leasehold_namespace,
        leasehold_server,
    )

__all__ = ["DevServer", "FakeAsyncClient", "FakeClient", "dev_server"]
