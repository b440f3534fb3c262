"""Fenced transactions for SQLAlchemy, on Postgres."""

from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from typing import TYPE_CHECKING

from sqlalchemy import Connection, text

from ._errors import Invalid
from ._fence import enforcing
from ._guard import One

if TYPE_CHECKING:
    from sqlalchemy.ext.asyncio import AsyncConnection, AsyncSession
    from sqlalchemy.orm import Session

__all__ = ["async_fenced", "fenced"]


@contextmanager
def fenced(lease: One, database: "Session | Connection") -> Iterator[None]:
    """As `database.begin()`, but raises `StaleToken` if a later holder of the key has written."""
    _check(database)
    with database.begin():
        _enforce(database, lease)
        yield


@asynccontextmanager
async def async_fenced(
    lease: One, database: "AsyncSession | AsyncConnection"
) -> AsyncIterator[None]:
    """As `fenced`, for asyncio."""
    _check(database)
    async with database.begin():
        await database.run_sync(_enforce, lease)
        yield


def _check(database: object) -> None:
    # An engine and a sessionmaker have `begin` too, but the block's queries would go elsewhere.
    if not hasattr(database, "execute"):
        raise Invalid(f"a fence takes a session or a connection, not {type(database).__name__}")


def _enforce(database: "Session | Connection", lease: One) -> None:
    connection = database if isinstance(database, Connection) else database.connection()
    if getattr(connection.connection.dbapi_connection, "autocommit", False):
        raise Invalid("a fence needs a transaction, and this connection is in AUTOCOMMIT")
    with enforcing(lease, connection.dialect.name) as arguments:
        connection.execute(
            text("SELECT leasehold_fence.enforce(:namespace, :key, :token)"), arguments
        )
