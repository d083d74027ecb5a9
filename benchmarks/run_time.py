"""Count the bytecode instructions that the branch mark adds to parsers: `run_time [KEYS]`."""

import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.common import sized, table, workspace
from tests.helpers import instructions
from tests.helpers.instructions import WORKLOADS
from tests.helpers.support import installed

KEYS = sized(10, 1)
PACKAGES = sized(list(WORKLOADS), ["tomllib"])


def measure(name: str, work: Path, keys: int) -> list[str]:
    """Return one package's range of growth and its sites, without a profile and then with one."""
    source = installed(name, work / name / "source")
    row = [name]
    for profile in None, instructions.profile(source, WORKLOADS[name]):
        growths, sites = instructions.growth(source, WORKLOADS[name], keys, profile)
        row += [f"{min(growths):+.2%} to {max(growths):+.2%}", f"{sites:,}"]
    return row


def main() -> None:
    keys = int(sys.argv[1]) if sys.argv[1:] else KEYS
    with workspace() as work, ProcessPoolExecutor() as pool:
        rows = [pool.submit(measure, name, work, keys) for name in PACKAGES]
        header = ["Package", "Without a profile", "Sites", "With one", "Sites"]
        table(header, (row.result() for row in rows))


if __name__ == "__main__":
    main()
