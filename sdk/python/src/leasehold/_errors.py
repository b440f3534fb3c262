"""What can go wrong, and how the service's answers map to it."""

from datetime import datetime
from typing import Any

from ._records import parse_time


class Error(Exception):
    """The base of every error of this package."""


class Held(Error):
    """Others hold the key, or are ahead in line. An outage is never reported as this."""

    key: str = ""
    owner: str | None = None
    """The oldest holder. It is None, as are the next three, while the key is between holders."""
    token: int | None = None
    since: datetime | None = None
    until: datetime | None = None
    waiters: int = 0


class LeaseLost(Error):
    """The lease is no longer yours, so stop the work. It never comes back."""


class StaleToken(LeaseLost):
    """A fence refused the transaction, since a later holder of the key has written."""


class AlreadyDone(Error):
    """The work with this `once` mark has been done."""


class AlreadyHolding(Error):
    """This thread or task holds the key, so it would wait for itself."""


class Disabled(Error):
    """An operator disabled the key."""


class NoRunner(Error):
    """No runner of the job is connected."""


class JobInUse(Error):
    """The job cannot be deleted while a runner is connected."""


class NoSuchJob(Error):
    """No runner has offered the job."""


class NoSuchRun(Error):
    """The run is not among its job's last 20."""


class HistoryIncomplete(Error):
    """The history cannot tell who held the key at that time."""


class Unavailable(Error):
    """No server gave an answer in time. The call may have taken effect."""

    reason: str | None = None
    """A server's own reason, such as `RECOVERING`."""


class Denied(Error):
    """The service, or a proxy before it, does not accept the caller for this call."""


class LimitReached(Error):
    """The service is at one of its limits."""


class Invalid(Error, ValueError):
    """An argument or a setting is wrong."""


_BY_REASON: dict[str | None, type[Error]] = {
    "ALREADY_DONE": AlreadyDone,
    "DISABLED": Disabled,
    "HISTORY_INCOMPLETE": HistoryIncomplete,
    "JOB_IN_USE": JobInUse,
    "LEASE_LOST": LeaseLost,
    "NO_RUNNER": NoRunner,
    "NO_SUCH_JOB": NoSuchJob,
    "NO_SUCH_RUN": NoSuchRun,
}
_BY_GRPC_CODE: dict[int, type[Error]] = {
    **dict.fromkeys((1, 2, 4, 13, 14), Unavailable),
    **dict.fromkeys((3, 11), Invalid),
    **dict.fromkeys((7, 16), Denied),
    8: LimitReached,
}


def from_status(status: Any, http_status: int, server: str) -> Error:
    """The error for an answer that is no success. A proxy's body can be anything."""
    match status:
        case {"code": int(code), "message": str(message), "details": list(details)}:
            pass
        case _:
            return _from_proxy(http_status, server)
    reason, facts = None, {}
    for detail in details:
        if isinstance(detail, dict) and detail.get("domain") == "leasehold":
            reason, facts = detail.get("reason"), detail.get("metadata", {})
    if reason == "HELD":
        return held(message, facts)
    kind = _BY_REASON.get(reason) or _BY_GRPC_CODE.get(code)
    if kind is None:
        return Error(message) if reason else _from_proxy(http_status, server, f": {message}")
    error = kind(message)
    if isinstance(error, Unavailable):
        error.reason = reason
    return error


def _from_proxy(http_status: int, server: str, detail: str = "") -> Error:
    message = f"{server} answered with HTTP {http_status}{detail}"
    if http_status in (401, 403):
        return Denied(message)
    if http_status in (408, 429, 499) or http_status >= 500:
        return Unavailable(message)
    return Error(f"{message}; is it a Leasehold server?")


def held(message: str, facts: dict[str, str]) -> Held:
    error = Held(message)
    error.key, error.owner = facts.get("key", ""), facts.get("owner")
    error.token = int(facts["token"]) if "token" in facts else None
    error.since = parse_time(facts.get("acquire_time"))
    error.until = parse_time(facts.get("expire_time"))
    error.waiters = int(facts.get("waiters", 0))
    return error
