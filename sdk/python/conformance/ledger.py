"""The work of the conformance driver: lines in a file, by which the suite judges who worked when."""

import os
from collections.abc import Iterable
from typing import Any

STEP = 0.02


class PlannedFailure(Exception):
    pass


class Ledger:
    """A block that writes `begin` and `end`. `held` is one lease, or several."""

    def __init__(self, work: dict[str, Any], held: Any) -> None:
        self.is_stubborn = bool(work.get("stubborn"))
        self._path, self._name, self._most = work["ledger"], work["name"], work.get("steps")
        self._leases = list(held) if isinstance(held, Iterable) else [held]
        self._steps, self._told = 0, False
        self._reports = bool(work.get("report"))

    def __enter__(self) -> "Ledger":  # noqa: PYI034
        self._write("begin")
        if self._reports:
            [lease] = self._leases
            for name, value in sorted(lease.run.args.items()):
                print(f"{name}={value}", file=lease.output)
            lease.progress(0.5, "halfway")
        return self

    def __exit__(self, *_: object) -> None:
        self._write("end")

    def tell(self) -> None:
        """Notes the client's signal to stop."""
        if not self._told:
            self._write("told")
        self._told = True

    def step(self) -> bool:
        """Takes a step, or says that the work is done."""
        orders = f"{self._path}.{self._leases[0].token}"
        if os.path.exists(f"{orders}.fail"):
            raise PlannedFailure("planned failure")
        if os.path.exists(f"{orders}.done") or self._steps == self._most:
            return False
        self._write("step")
        self._steps += 1
        return True

    def _write(self, mark: str) -> None:
        for lease in self._leases:
            with open(self._path, "ab", buffering=0) as file:
                file.write(f"{self._name} {lease.key} {lease.token} {mark}\n".encode())
