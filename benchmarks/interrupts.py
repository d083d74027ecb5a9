"""Check that swapping sites adds no jump at which CPython mishandles an interrupt.

Every site of the standard library is swapped. `interrupts [PYTHON...]` also compiles the marked
source with each PYTHON, and checks the result. The exit status is 1 if any function got worse.
"""

import sys
from collections import Counter
from pathlib import Path

from benchmarks.common import sized, table, workspace
from tests.helpers import jumps, oracle
from tests.helpers.cpython_suite import STDLIB
from tests.helpers.support import run, write
from tests.helpers.swapping import encoder_of

COLUMNS = ["Modules", "Sites swapped", "Warnings", "Functions made worse"]


def swap_library(texts: Path) -> dict[str, Counter[str]]:
    """Swap every site, as bytecode and as source. Return the counts of `COLUMNS` for each form.

    The marked source is written to the folder `texts`.
    """
    counts = {"Bytecode": Counter(), "Source": Counter()}
    for path, original in oracle.stdlib_code(every=sized(1, 400)):
        source = (STDLIB / path).read_bytes()
        for shipped_as, count in counts.items():
            encoder = encoder_of(source, as_source=shipped_as == "Source", filename=str(path))
            variant = encoder.swap(encoder.switches)
            worse = list(jumps.made_worse(original, variant.code))
            for line in (*variant.notes, *worse):
                print(f"{shipped_as}, {path}: {line}", file=sys.stderr)
            found = 1, len(encoder.switches), len(variant.notes), len(worse)
            count.update(dict(zip(COLUMNS, found, strict=True)))
            if shipped_as == "Source" and variant.text != source:
                write(texts, {path: variant.text})
    return counts


def main() -> None:
    with workspace() as work:
        counts = swap_library(work)
        table(["As", *COLUMNS], ([name, *count.values()] for name, count in counts.items()))
        worse = sum(count[COLUMNS[-1]] for count in counts.values())
        rows = []
        for interpreter in sys.argv[1:]:
            done = run(interpreter, "-I", jumps.__file__, STDLIB, work)
            print(done.stdout, end="", file=sys.stderr)
            version = run(interpreter, "--version").stdout.strip()
            rows.append([version, done.stderr.count("\n"), done.stdout.count("\n")])
        table(["That source, compiled by", "Modules that it never compiled", COLUMNS[-1]], rows)
        sys.exit(1 if worse + sum(row[-1] for row in rows) else 0)


if __name__ == "__main__":
    main()
