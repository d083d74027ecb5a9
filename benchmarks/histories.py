"""Check that `trace` names no wrong recipient in random vendor histories: `histories [COUNT]`.

tests/helpers/histories.py says what happens in a history.
"""

import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

import pywm
from benchmarks.common import sized, table
from tests.helpers.histories import History

COUNT = sized(1000, 2)
FREEZING = 50
"""One history in every `FREEZING` builds a real PyInstaller program."""


def play(seed: int) -> Counter[str]:
    with TemporaryDirectory() as work:
        try:
            return History(seed, Path(work), freezes=seed % FREEZING == FREEZING - 1).play()
        except (AssertionError, pywm.PywmError) as error:
            print(f"seed {seed}: {error}", file=sys.stderr, flush=True)
            return Counter({"FAILED histories": 1})


def main() -> None:
    seeds = range(int(sys.argv[1]) if sys.argv[1:] else COUNT)
    with ProcessPoolExecutor() as pool:
        counts = sum(pool.map(play, seeds), Counter({"histories": len(seeds)}))
    table(["What", "How many"], sorted(counts.items()))
    sys.exit(bool(counts["FAILED histories"]))


if __name__ == "__main__":
    main()
