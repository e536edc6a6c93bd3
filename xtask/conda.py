"""Installs packages of conda-forge. The arguments are a directory, and then the packages."""

import asyncio
import sys
from pathlib import Path

from rattler import Gateway, VirtualPackage, install, solve


async def main(home: Path, packages: list[str]) -> None:
    cache = home / "cache"
    records = await solve(
        ["conda-forge"],
        packages,
        gateway=Gateway(cache_dir=cache),
        virtual_packages=VirtualPackage.detect(),
    )
    await install(records, home, cache_dir=cache, show_progress=False)


if __name__ == "__main__":
    asyncio.run(main(Path(sys.argv[1]), sys.argv[2:]))
