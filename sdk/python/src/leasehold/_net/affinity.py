"""What brings a namespace's calls to one server. It is only a preference, for speed."""

import re
from collections.abc import Iterable
from hashlib import sha256
from ipaddress import ip_address

from .waiting import Address


class Affinity:
    """The namespace by which addresses are ranked, and on which a proxy hashes."""

    def __init__(self, namespace: object) -> None:
        # One that no header can carry counts as the default, so that a server gets to refuse it.
        text = str(namespace)
        self._namespace = text if re.fullmatch("[!-~]{1,63}", text) else "default"
        self.header = {"leasehold-namespace": self._namespace}

    def rank(self, addresses: Iterable[Address]) -> list[Address]:
        """The first choice first. Clients must agree, so docs/writing-a-client.md fixes the order."""

        def score(address: Address) -> tuple[bool, bytes]:
            ip = ip_address(address[4][0])
            ip = getattr(ip, "ipv4_mapped", None) or ip
            return ip.version == 4, sha256(self._namespace.encode() + ip.packed).digest()

        return sorted(addresses, key=score, reverse=True)
