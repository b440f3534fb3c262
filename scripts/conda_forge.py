"""Installs packages from conda-forge, as conda would: conda_forge.py CACHE PREFIX PACKAGE=VERSION..."""

import asyncio
import sys
from pathlib import Path

from rattler import Gateway, VirtualPackage, install, solve


async def main(cache: Path, prefix: str, packages: list[str]) -> None:
    gateway = Gateway(cache_dir=cache / "index")
    records = await solve(
        ["conda-forge"], packages, gateway, virtual_packages=VirtualPackage.detect()
    )
    await install(records, prefix, cache_dir=cache / "packages", show_progress=False)


asyncio.run(main(Path(sys.argv[1]), sys.argv[2], sys.argv[3:]))
