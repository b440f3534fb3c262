"""Locks with fencing tokens, elections and jobs: the client of the Leasehold service.

Start with `Client`, or with `AsyncClient` under asyncio.
"""

from pkgutil import extend_path

from ._async import AsyncClient, AsyncLease, AsyncLeases, AsyncLock
from ._errors import (
    AlreadyDone,
    AlreadyHolding,
    Denied,
    Disabled,
    Error,
    Held,
    HistoryIncomplete,
    Invalid,
    JobInUse,
    LeaseLost,
    LimitReached,
    NoRunner,
    NoSuchJob,
    NoSuchRun,
    StaleToken,
    Unavailable,
)
from ._guard import current_lease
from ._records import Event, Holder, Job, LockState, Mark, Progress, Run, RunUpdate, Snapshot
from ._sync import Client, Lease, Leases, Lock

# Stubs generated from the .proto files are the package `leasehold.v1`, which must stay importable.
__path__ = extend_path(__path__, __name__)

__all__ = [
    "AlreadyDone",
    "AlreadyHolding",
    "AsyncClient",
    "AsyncLease",
    "AsyncLeases",
    "AsyncLock",
    "Client",
    "Denied",
    "Disabled",
    "Error",
    "Event",
    "Held",
    "HistoryIncomplete",
    "Holder",
    "Invalid",
    "Job",
    "JobInUse",
    "Lease",
    "LeaseLost",
    "Leases",
    "LimitReached",
    "Lock",
    "LockState",
    "Mark",
    "NoRunner",
    "NoSuchJob",
    "NoSuchRun",
    "Progress",
    "Run",
    "RunUpdate",
    "Snapshot",
    "StaleToken",
    "Unavailable",
    "current_lease",
]

# Tracebacks then name `leasehold.Held`, as users write it.
for _error in (Error, StaleToken, *Error.__subclasses__()):
    _error.__module__ = __name__
