"""A private `leasehold dev`."""

import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from time import monotonic, sleep

_PATIENCE = 120


@dataclass(frozen=True)
class DevServer:
    endpoint: str
    process: "subprocess.Popen[bytes]"


@contextmanager
def dev_server(settings: Mapping[str, str] | None = None) -> Iterator[DevServer]:
    """Runs `leasehold dev` on a free port, with an empty database and these variables."""
    program = shutil.which(os.environ.get("LEASEHOLD_TEST_BINARY") or "leasehold")
    if program is None:
        raise RuntimeError("cannot find `leasehold`: put it on PATH, or set LEASEHOLD_TEST_BINARY")
    # The developer's own settings may be those of a real service.
    inherited = {name: value for name, value in os.environ.items() if "LEASEHOLD_" not in name}
    with tempfile.TemporaryDirectory(prefix="leasehold-") as directory:
        # Under root, Postgres runs as another user, who must reach its directory.
        os.chmod(directory, 0o711)
        log = Path(directory, "log")
        with log.open("wb") as output:
            process = subprocess.Popen(
                [program, "dev", "--listen", "127.0.0.1:0", "--data-dir", f"{directory}/data"],
                env={**inherited, **(settings or {})},
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
            )
        try:
            end = monotonic() + _PATIENCE
            while not (found := re.search(rb"leasehold listening on (\S+)\n", log.read_bytes())):
                if process.poll() is not None or monotonic() > end:
                    raise RuntimeError(f"`leasehold dev` did not start:\n{log.read_text()}")
                sleep(0.02)
            yield DevServer(found[1].decode(), process)
        finally:
            process.terminate()
            process.wait(_PATIENCE)
