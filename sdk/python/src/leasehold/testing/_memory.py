"""The service's rules for locks, in memory. tests/test_fake.py holds both to the same tests."""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from datetime import datetime, timedelta, timezone
from itertools import count, takewhile
from math import inf

from .._errors import AlreadyDone, Invalid, held
from .._native import monotonic, thread
from .._net.waiting import Waiting
from .._records import Json, parse_seconds

_KEY_BYTES, _NAME_BYTES, _METADATA_BYTES = 512, 256, 1024
_SHORTEST_TTL, _LONGEST_TTL = 0.1, 24 * 3600
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")


def _span(request: Json, name: str, default: float) -> float:
    return parse_seconds(request[name]) if name in request else default


def _seats(request: Json) -> float:
    return request.get("limit", inf) if "mode" in request else 1


def _timestamp(time: float) -> str:
    return (datetime.now(timezone.utc) + timedelta(seconds=time - monotonic())).isoformat()


@dataclass
class _Lease:
    key: str
    token: int
    request: Json
    since: float = field(default_factory=monotonic)
    until: float = 0

    @property
    def is_held(self) -> bool:
        return monotonic() < self.until

    @property
    def blocks_until(self) -> float:
        return max(self.until, self.since + _span(self.request, "minHold", 0))

    def renew(self, sent: float) -> Json:
        limit = self.since + _span(self.request, "maxHold", inf)
        self.until = min(monotonic() + _span(self.request, "ttl", 15), limit)
        return {"lease": self.show(), "validFor": f"{self.until - sent}s"}

    def show(self) -> Json:
        return {
            "key": self.key,
            "owner": self.request["owner"],
            "token": self.token,
            "mode": self.request.get("mode", "MODE_EXCLUSIVE"),
            "state": "LEASE_STATE_HELD" if self.is_held else "LEASE_STATE_COOLING",
            "metadata": self.request.get("metadata", {}),
            "ttl": self.request.get("ttl", "15s"),
            "acquireTime": _timestamp(self.since),
            "expireTime": _timestamp(self.blocks_until),
        }


class Memory:
    """Answers the JSON API's calls, from any thread."""

    def __init__(self) -> None:
        self._lock, self._tokens = thread.RLock(), count(1)
        self._leases: defaultdict[str, list[_Lease]] = defaultdict(list)
        self._line: dict[str, list[str]] = {}
        """The keys that each waiter wants, by its lease id, in order of arrival."""
        self._done_until: dict[tuple[str, str | None], float] = {}

    async def call(self, method: str, request: Json, waiting: Waiting) -> Json:
        if method in ("Acquire", "AcquireAll"):
            return await self._acquire(request, waiting)
        with self._lock:
            match method:
                case "Claim":
                    keys = [
                        key
                        for key in _checked_keys(request)
                        if self._is_open(key, request) and not self._is_done(key, request)
                    ]
                    return self._grant(keys[: request["count"]], request, monotonic())
                case "BatchRenew":
                    leases = map(self._find, request["requests"])
                    return {
                        "responses": [each.renew(monotonic()) if each else {} for each in leases]
                    }
                case "BatchRelease":
                    return {"responses": [self._release(each) for each in request["requests"]]}
                case "Check":
                    live = [each.token for each in self.holders(request["key"]) if each.is_held]
                    return {"valid": request["token"] in live}
                case "Get":
                    return {"lock": self._show(request["key"])}
                case "List":
                    keys = sorted(set(self._leases).union(*self._line.values()))
                    locks = [self._show(key) for key in keys if key.startswith(request["prefix"])]
                    in_use = [lock for lock in locks if lock["holders"] or lock["waiterCount"]]
                    return {"locks": in_use, "nextPageToken": ""}
        raise NotImplementedError(f"a fake client has no {method}: test this on a private server")

    def holders(self, key: str) -> list[_Lease]:
        with self._lock:
            now = monotonic()
            self._leases[key] = [each for each in self._leases[key] if now < each.blocks_until]
            return self._leases[key]

    def free(self, key: str, tokens: list[int]) -> None:
        with self._lock:
            self._leases[key] = [each for each in self._leases[key] if each.token not in tokens]

    async def _acquire(self, request: Json, waiting: Waiting) -> Json:
        keys, sent = _checked_keys(request), monotonic()
        try:
            while True:
                with self._lock:
                    if self._is_done(keys[0], request):
                        raise AlreadyDone(f"{request['once']!r} is done on {keys[0]!r}")
                    if not (busy := [key for key in keys if not self._is_open(key, request)]):
                        return self._grant(keys, request, sent)
                    if monotonic() >= sent + _span(request, "wait", 0):
                        self._line.pop(request["leaseId"], None)
                        raise self._refusal(busy[0])
                    self._line[request["leaseId"]] = keys
                # It polls, since a waiter may be a thread, a task or a greenlet.
                await waiting.sleep(0.005)
        finally:
            with self._lock:
                self._line.pop(request["leaseId"], None)

    def _is_done(self, key: str, request: Json) -> bool:
        return monotonic() < self._done_until.get((key, request.get("once")), -inf)

    def _is_open(self, key: str, request: Json) -> bool:
        ahead = takewhile(lambda waiter: waiter != request["leaseId"], self._line)
        seats = [_seats(each.request) for each in self.holders(key)]
        has_room = len(seats) < min([_seats(request), *seats])
        return has_room and not any(key in self._line[waiter] for waiter in ahead)

    def _grant(self, keys: list[str], request: Json, sent: float) -> Json:
        answer: Json = {"leases": []}
        for key in keys:
            self._leases[key].append(lease := _Lease(key, next(self._tokens), request))
            renewal = lease.renew(sent)
            answer["leases"].append(renewal["lease"])
            answer.setdefault("validFor", renewal["validFor"])
        return answer

    def _find(self, request: Json) -> _Lease | None:
        live = (each for each in self.holders(request["key"]) if each.is_held)
        return next((each for each in live if each.request["leaseId"] == request["leaseId"]), None)

    def _release(self, request: Json) -> Json:
        if lease := self._find(request):
            lease.until = 0
            if request.get("unused"):
                self.free(lease.key, [lease.token])
            elif request.get("outcome") == "OUTCOME_SUCCEEDED" and "once" in lease.request:
                until = monotonic() + _span(lease.request, "remember", inf)
                self._done_until[lease.key, lease.request["once"]] = until
        return {"released": bool(lease)}

    def _show(self, key: str) -> Json:
        return {
            "key": key,
            "holders": [each.show() for each in self.holders(key)],
            "waiterCount": sum(key in keys for keys in self._line.values()),
            "disabled": False,
            "disabledReason": "",
        }

    def _refusal(self, key: str) -> Exception:
        lock = self._show(key)
        facts = {"key": key, "waiters": lock["waiterCount"]}
        for oldest in lock["holders"][:1]:
            facts |= {name: oldest[name] for name in ("owner", "token")}
            facts |= {"acquire_time": oldest["acquireTime"], "expire_time": oldest["expireTime"]}
        return held(f"{key!r} is held or awaited by others", facts)


def _checked_keys(request: Json) -> list[str]:
    keys: list[str] = request.get("keys") or [request["key"]]
    if not all(0 < len(key.encode()) <= _KEY_BYTES for key in keys):
        raise Invalid(f"a key must have 1 to {_KEY_BYTES} bytes")
    if any(map(_CONTROL.search, keys)):
        raise Invalid("a key must not contain control characters")
    if not _SHORTEST_TTL <= _span(request, "ttl", _SHORTEST_TTL) <= _LONGEST_TTL:
        raise Invalid(f"ttl must be between {_SHORTEST_TTL} and {_LONGEST_TTL} s")
    if _span(request, "minHold", 0) > _span(request, "maxHold", inf):
        raise Invalid("min_hold must be at most max_hold")
    metadata = "".join(name + value for name, value in request.get("metadata", {}).items())
    for name, text, limit in [
        ("owner", request["owner"], _NAME_BYTES),
        ("once", request.get("once", ""), _NAME_BYTES),
        ("metadata", metadata, _METADATA_BYTES),
    ]:
        if len(text.encode()) > limit or "\0" in text:
            raise Invalid(f"{name} must have at most {limit} bytes, and no NUL")
    return keys
