"""Jobs and fenced transactions for Django. Add `leasehold.django` to `INSTALLED_APPS`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from django.db import transaction

from .._errors import Invalid
from .._fence import enforcing
from .._guard import One
from .._sync import Lease, _require_plain

__all__ = ["fenced", "job"]

_Work = Callable[[Lease], object]
_W = TypeVar("_W", bound=_Work)
_jobs: dict[str, tuple[_Work, dict[str, Any]]] = {}


def job(name: str, **options: Any) -> Callable[[_W], _W]:
    """Declares a job for `manage.py servejobs`, in an app's `jobs.py`. It takes `serve`'s options."""
    if not isinstance(name, str):
        raise Invalid('a job needs a name, as in @job("report")')

    def declare(work: _W) -> _W:
        _require_plain(work)
        if name in _jobs:
            raise Invalid(f"the job {name!r} is declared twice")
        _jobs[name] = work, options
        return work

    return declare


@contextmanager
def fenced(lease: One, using: str | None = None) -> Iterator[None]:
    """As `transaction.atomic`, but raises `StaleToken` if a later holder of the key has written."""
    connection = transaction.get_connection(using)
    with transaction.atomic(using):
        with enforcing(lease, connection.vendor) as arguments, connection.cursor() as cursor:
            fence = "SELECT leasehold_fence.enforce(%(namespace)s, %(key)s, %(token)s)"
            cursor.execute(fence, arguments)
        yield
