"""What operators do to keys that they do not hold."""

from .._net.link import Link
from .._records import Holder, LockState, parse_holder, parse_lock
from .._settings import check_flag, check_number, check_text


async def revoke(link: Link, key: str, token: int, reason: str, immediate: bool) -> Holder:
    check_number("token", token, least=1)
    check_flag("immediate", immediate)
    request = _request(key, reason) | {"token": token, "immediate": bool(immediate)}
    return parse_holder((await link.change("Revoke", request))["lease"])


async def disable(link: Link, key: str, reason: str) -> LockState:
    return parse_lock((await link.change("Disable", _request(key, reason)))["lock"])


async def enable(link: Link, key: str, reason: str) -> LockState:
    return parse_lock((await link.change("Enable", _request(key, reason)))["lock"])


async def forget(link: Link, key: str, once: str) -> bool:
    check_text("key", key)
    check_text("once", once)
    answer = await link.change("Forget", {"key": key, "once": once})
    return bool(answer["forgotten"])


def _request(key: str, reason: str) -> dict[str, object]:
    check_text("key", key)
    check_text("reason", reason)
    return {"key": key, "reason": reason}
