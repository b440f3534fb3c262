"""What a caller asks for, checked and put as the service takes it."""

import os
import socket
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from math import inf
from types import UnionType

from .._errors import Invalid
from .._records import Json, parse_seconds
from .._settings import Duration, check_flag, check_number, check_text, seconds
from .hold import Id


@dataclass(frozen=True)
class Ask:
    method: str
    keys: list[str]
    terms: Json
    wait: float = 0
    count: int | None = None
    persistent: bool = False
    """Whether it outlasts outages, a full server and a disabled key."""
    isolated: bool = False
    key_of: Callable[..., str] | None = None
    """Gives the key from a decorated call's arguments. Until then there are no `keys`."""

    def for_call(self, args: Iterable[object], kwargs: Mapping[str, object]) -> "Ask":
        if self.key_of is None:
            return self
        return replace(self, keys=distinct([self.key_of(*args, **kwargs)]), key_of=None)

    @property
    def max_hold(self) -> float:
        return parse_seconds(self.terms.get("maxHold") or "inf")

    @property
    def seats(self) -> float:
        """How many holders it allows on its keys, itself included."""
        return (self.terms["limit"] or inf) if self.terms["mode"] else 1

    @property
    def candidate(self) -> str:
        """Equal in all the terms of one campaign, though each calls `elect` afresh."""
        return repr((self.keys, self.terms))

    def request(self, lease_id: Id) -> Json:
        keys = {"Acquire": {"key": self.keys[0]}, "NextRun": {"job": self.keys[0]}}
        request: Json = {**self.terms, **keys.get(self.method, {"keys": self.keys})}
        # Always named: a server would use our address, which changes when a call is repeated.
        request["owner"] = request["owner"] or f"{socket.gethostname()}:{os.getpid()}"
        return request | {"leaseId": lease_id.text, "count": self.count}


def terms(
    owner: str | None,
    metadata: Mapping[str, str] | None,
    ttl: Duration | None,
    max_hold: Duration | None,
    *,
    min_hold: Duration | None = None,
    shared: bool = False,
    limit: int | None = None,
    once: str | None = None,
    remember: Duration | None = None,
) -> Json:
    check_text("owner", owner)
    check_text("once", once)
    check_flag("shared", shared)
    # The service would take 0 or "" for "not set", and so for no restriction at all.
    check_number("limit", limit, least=1)
    if once == "":
        raise Invalid("once must not be empty")
    return {
        "owner": owner,
        "metadata": entries("metadata", metadata),
        "ttl": _span("ttl", ttl),
        "maxHold": _span("max_hold", max_hold),
        "minHold": _span("min_hold", min_hold or None),
        "mode": "MODE_SHARED" if shared or limit else None,
        "limit": limit,
        "once": once,
        "remember": _span("remember", remember),
    }


def offer(
    cron: str | None,
    timezone: str | None,
    catch_up: Duration | None,
    retries: int,
    params: Mapping[str, str | None] | None,
    keep_output: bool,
    alert_after: Duration | None,
) -> Json:
    check_flag("keep_output", keep_output)
    defaults = entries("params", params, str | None) or {}
    check_text("cron", cron)
    check_text("timezone", timezone)
    check_number("retries", retries)
    # An older server refuses the fields that it does not know, so those that are off stay out.
    return {
        "schedule": cron,
        "timeZone": timezone,
        "catchUp": _span("catch_up", catch_up),
        "retries": retries or None,
        "parameters": [{"name": name, "defaultValue": defaults[name]} for name in defaults] or None,
        "keepOutput": bool(keep_output) or None,
        "alertAfter": _span("alert_after", alert_after),
    }


def entries(
    what: str, given: Mapping[str, object] | None, values: type | UnionType = str
) -> Json | None:
    """None if there are none, so that the field stays out of the request."""
    if given is None:
        return None
    if not isinstance(given, Mapping):
        raise Invalid(f"{what} must be a dict of strings; it is {given!r}")
    for name, value in given.items():
        if not (isinstance(name, str) and isinstance(value, values)):
            raise Invalid(f"{what} must hold only strings; it has {name!r}: {value!r}")
    return dict(given.items()) or None


def _span(name: str, value: Duration | None) -> str | None:
    if value is None:
        return None
    if not 1e-9 <= (number := seconds(name, value)) < inf:
        raise Invalid(f"{name} must be more than 0, and finite; it is {value!r}")
    return f"{number:.9f}s"


def wait_seconds(wait: Duration | bool) -> float:
    if isinstance(wait, bool):
        return inf if wait else 0
    return seconds("wait", wait)


def distinct(keys: Iterable[str]) -> list[str]:
    if isinstance(keys, str | bytes):
        raise Invalid(f"keys must be a collection of keys, not the one string {keys!r}")
    try:
        each = iter(keys)
    except TypeError:
        raise Invalid(f"keys must be a collection of keys; it is {keys!r}") from None
    listed = list(each)
    for key in listed:
        if not isinstance(key, str):
            raise Invalid(f"a key must be a string; it is {key!r}")
    return list(dict.fromkeys(listed))
