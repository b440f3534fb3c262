"""What the frameworks' fences have in common. `leasehold fence-sql` prints the fence itself."""

from collections.abc import Iterator
from contextlib import contextmanager

from ._errors import Invalid, StaleToken
from ._guard import One

_STALE, _NO_SCHEMA = "LH001", "3F000"


@contextmanager
def enforcing(lease: One, vendor: str) -> Iterator[dict[str, str | int]]:
    """A block that calls the fence with the arguments that it is given. It names a refusal."""
    if not isinstance(lease, One):
        raise Invalid(f"a fence takes one lease; it was given {lease!r}")
    if lease._holds[0].seats > 1:
        raise Invalid(
            "a fence needs an exclusive lease: it would refuse all sharers but the newest"
        )
    if vendor != "postgresql":
        raise Invalid(f"a fence needs Postgres, and this database is {vendor}")
    try:
        yield {"namespace": lease.namespace, "key": lease.key, "token": lease.token}
    except Exception as error:
        # Both frameworks raise their own error from the driver's. psycopg2 has only `pgcode`.
        state = getattr(error.__cause__, "sqlstate", None) or getattr(error.__cause__, "pgcode", "")
        if state == _STALE:
            raise StaleToken(
                f"the token {lease.token} for {lease.key!r} is stale: a later holder has written"
            ) from error
        if state == _NO_SCHEMA:
            raise Invalid("this database has no fence: run `leasehold fence-sql` in it") from error
        raise
