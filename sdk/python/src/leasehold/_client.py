"""What the two clients have in common: their settings, and the ways to ask for a lock."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from math import inf
from typing import ClassVar, Generic, TypeVar

from ._api_key import ApiKey
from ._core.ask import Ask, distinct, terms, wait_seconds
from ._errors import Invalid
from ._net.affinity import Affinity
from ._net.keeper import keeper
from ._net.link import Link
from ._net.servers import Server, Service
from ._net.waiting import Waiting
from ._records import Json
from ._settings import (
    Duration,
    File,
    Tls,
    check_number,
    check_text,
    read_endpoints,
    read_timeout,
    variable,
)
from ._stand_in import divert, sparing

OneKey = TypeVar("OneKey")
SeveralKeys = TypeVar("SeveralKeys")


class BaseClient(ABC, Generic[OneKey, SeveralKeys]):
    _waiting: ClassVar[Waiting]

    def __init__(
        self,
        endpoint: str | None = None,
        *,
        namespace: str | None = None,
        owner: str | None = None,
        api_key: str | None = None,
        ca_cert: File | None = None,
        client_cert: File | None = None,
        client_key: File | None = None,
        timeout: Duration | None = None,
    ) -> None:
        """Connects at the first call. Each setting defaults to its `LEASEHOLD_` variable.

        Args:
            endpoint: Servers, separated by commas. Calls move to the next when one fails.
            namespace: The namespace of every key.
            owner: The name that leases show; by default `host:pid`.
            api_key: Sent with every call.
            ca_cert: Turns on TLS, and trusts the authorities in this PEM file.
            client_cert: A PEM certificate, for mutual TLS.
            client_key: Its private key, unless that is in the same file.
            timeout: How long to try a service that does not answer; by default 10 s.
        """
        check_text("namespace", namespace)
        check_text("owner", owner)
        check_text("api_key", api_key)
        tls = Tls(
            ca_cert or variable("CA_CERT"),
            client_cert or variable("CLIENT_CERT"),
            client_key or variable("CLIENT_KEY"),
        )
        if tls.is_set:
            tls.load()
        if endpoint is None:
            endpoint = variable("ENDPOINT") or "127.0.0.1:7420"
        namespace = namespace or variable("NAMESPACE") or "default"
        affinity = Affinity(namespace)
        service = Service(
            [Server(each, tls, affinity) for each in read_endpoints(endpoint, tls)],
            namespace,
            read_timeout(timeout),
            ApiKey(api_key),
            affinity,
            start_review=lambda service: keeper().review(service),
        )
        self._own_link, self._spared_by = Link(service, self._waiting), sparing()
        self._owner = owner or variable("OWNER")

    @property
    def _link(self) -> Link:
        return divert(self._own_link, self._spared_by)

    def lock(
        self,
        key: str | Callable[..., str],
        *,
        wait: Duration | bool = True,
        ttl: Duration | None = None,
        shared: bool = False,
        limit: int | None = None,
        once: str | None = None,
        remember: Duration | None = None,
        min_hold: Duration | None = None,
        max_hold: Duration | None = None,
        owner: str | None = None,
        metadata: Mapping[str, str] | None = None,
    ) -> OneKey:
        """A lock on one key, to use as a block or a decorator, or to `acquire`.

        Args:
            key: The lock's name. For a decorator, it may be a function of each call's arguments.
            wait: How long to wait in line before raising `Held`. True is for ever; False only tries.
            ttl: How long the lease outlives its last renewal; by default 15 s.
            shared: Shares the key with other shared holders.
            limit: Shares the key among at most this many: a semaphore.
            once: A mark. After a block with it succeeds, others with it raise `AlreadyDone`.
            remember: How long that mark stays done; by default for ever.
            min_hold: Keeps the key taken for this long, even if it is released sooner.
            max_hold: Ends the lease this long after its grant, in case the work hangs.
            owner: The name that the lease shows.
            metadata: Shown with the lease.
        """
        fields = terms(
            owner or self._owner,
            metadata,
            ttl,
            max_hold,
            min_hold=min_hold,
            shared=shared,
            limit=limit,
            once=once,
            remember=remember,
        )
        if callable(key):
            return self._one(Ask("Acquire", [], fields, wait_seconds(wait), key_of=key))
        return self._one(Ask("Acquire", distinct([key]), fields, wait_seconds(wait)))

    def lock_all(
        self,
        keys: Iterable[str],
        *,
        wait: Duration | bool = True,
        ttl: Duration | None = None,
        shared: bool = False,
        max_hold: Duration | None = None,
        owner: str | None = None,
        metadata: Mapping[str, str] | None = None,
    ) -> SeveralKeys:
        """As `lock`, for all of up to 1,000 keys or none. Their order cannot cause a deadlock."""
        if not (keys := distinct(keys)):
            raise Invalid("keys must not be empty")
        fields = terms(owner or self._owner, metadata, ttl, max_hold, shared=shared)
        return self._several(Ask("AcquireAll", keys, fields, wait_seconds(wait)))

    def claim(
        self,
        keys: Iterable[str],
        *,
        count: int | None = None,
        ttl: Duration | None = None,
        once: str | None = None,
        remember: Duration | None = None,
        max_hold: Duration | None = None,
        owner: str | None = None,
        metadata: Mapping[str, str] | None = None,
    ) -> SeveralKeys:
        """Takes up to `count` of the keys that are free, which may be none. It never waits.

        Finish each item in a block on its own lease, or all of them in a block on the batch. The
        block on the claim itself only gives back what is unfinished, and marks nothing as done.
        """
        check_number("count", count)
        fields = terms(owner or self._owner, metadata, ttl, max_hold, once=once, remember=remember)
        return self._several(Ask("Claim", distinct(keys), fields, count=count))

    def elect(
        self,
        key: str,
        *,
        ttl: Duration | None = None,
        max_hold: Duration | None = None,
        owner: str | None = None,
        metadata: Mapping[str, str] | None = None,
    ) -> OneKey:
        """A lock for one term as leader. Its wait outlasts outages and a disabled key."""
        fields = terms(owner or self._owner, metadata, ttl, max_hold)
        return self._one(Ask("Acquire", distinct([key]), fields, inf, persistent=True))

    def _runner(
        self,
        job: str,
        offer: Json,
        ttl: Duration | None,
        max_hold: Duration | None,
        metadata: Mapping[str, str] | None,
    ) -> Ask:
        fields = terms(self._owner, metadata, ttl, max_hold)
        return Ask("NextRun", distinct([job]), fields | offer)

    @abstractmethod
    def _one(self, ask: Ask) -> OneKey: ...

    @abstractmethod
    def _several(self, ask: Ask) -> SeveralKeys: ...

    def __repr__(self) -> str:
        service = self._link.service
        endpoint = ",".join(server.endpoint.authority for server in service.servers)
        return f"{type(self).__name__}({endpoint!r}, namespace={service.namespace!r})"
