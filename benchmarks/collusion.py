"""Measure whom `trace` names when recipients combine their copies."""

from concurrent.futures import ProcessPoolExecutor
from functools import cache
from itertools import repeat
from pathlib import Path

import pywm
from benchmarks.common import package, sized, table, workspace
from tests.helpers import collusion

RECIPIENTS = 1000
SMALL_PRODUCT = Path(__file__).parent.parent / "sample_programs/wordstats/wordstats"


@cache
def market(source: Path, carrier: str) -> collusion.Market:
    return collusion.Market(source, pywm.Key("collusion benchmark key"), RECIPIENTS, carrier)


def trial(source: Path, strategy: str, seed: int) -> tuple[int, int]:
    """Return how many colluders and how many innocents one leak names.

    Half of the trials have five colluders, and the rest have two, three or four.
    """
    # Attacks on the edges of graphs need copies whose functions are laid out alike.
    carrier = "graphs" if strategy in collusion.DAMAGE else "both"
    return market(source, carrier).trial(strategy, (5, 2, 5, 3, 5, 4)[seed % 6], seed)


def main() -> None:
    with workspace() as work, ProcessPoolExecutor() as pool:

        def row(source: Path, strategy: str, trials: int) -> list[object]:
            results = pool.map(trial, repeat(source), repeat(strategy), range(trials), chunksize=3)
            guilty, innocent = zip(*results, strict=True)
            return [source.name, strategy, trials, sum(map(bool, guilty)), sum(innocent)]

        click = package(sized("click", "itsdangerous"), work)
        many, few = sized((300, 12), (1, 1))
        cases = [(SMALL_PRODUCT, strategy, many) for strategy in collusion.STRATEGIES]
        cases += [(click, strategy, few) for strategy in collusion.STRATEGIES]
        cases += [(SMALL_PRODUCT, strategy, few) for strategy in collusion.DAMAGE]
        header = ["Product", "Combined by", "Trials", "A colluder named", "Innocents named"]
        table(header, (row(*case) for case in sized(cases, cases[::5])))


if __name__ == "__main__":
    main()
