"""Recipients who combine their copies. The tracing benchmark uses this too."""

import random

from pywm.api.stamping import stamp_demand
from pywm.api.tracing import identify
from pywm.arguments import quiet
from pywm.artifacts import open_release
from pywm.carriers.graphs.pieces import split
from pywm.cpython import pyc
from pywm.cpython.editable import Routine
from pywm.ledger import Entry
from pywm.marking.build import Build
from pywm.marking.options import Options
from tests.attacks import force
from tests.support import scan_code

STRATEGIES = [f"{unit}, {how}" for unit in ("file", "function") for how in ("random", "shortest")]
DAMAGE = [f"function, {how}" for how in ("cut 3%", "cut half", "mix edges")]


class Market:
    """A product and its recipients. Copies are made in memory, as `stamp` makes them on disk."""

    def __init__(self, source, key, recipients):
        options = Options()
        build = Build(open_release(source), stamp_demand(options), key, options, 1, quiet)
        self.templates = [template for _, template in build.make_templates() if template.slots]
        self.key = key
        chooser = random.Random(0)
        ws = [chooser.getrandbits(63) | 1 << 63 for _ in range(recipients)]
        self.entries = [Entry(f"r{n}", w, {}, [], key.fingerprint) for n, w in enumerate(ws)]

    def trial(self, strategy, colluders, seed):
        """Return how many colluders and how many innocents are named."""
        chooser = random.Random(seed)
        guilty = chooser.sample(self.entries, colluders)
        numbers = [split(entry.w, self.key) for entry in guilty]
        leak = [
            combine(strategy, [template.fill(each) for each in numbers], chooser)
            for template in self.templates
        ]
        named = set(identify(scan_code(*leak), self.entries, self.key).names)
        names = {entry.recipient for entry in guilty}
        return len(named & names), len(named - names)


def combine(strategy, files, chooser):
    unit, how = strategy.split(", ")

    def pick(versions, size):
        # Ties are broken at random. Taking the first would make the tracer's work easy.
        shuffled = chooser.sample(versions, len(versions))
        return min(shuffled, key=size) if how == "shortest" else shuffled[0]

    if unit == "file":
        return pyc.load(pick(files, len))
    copies = [dict(pyc.walk(pyc.load(data))) for data in files]

    def merge(path, code):
        rivals = [copy[path].co_code for copy in copies]
        if len(set(rivals)) == 1:
            return code
        code = code.replace(co_code=pick(rivals, len))
        return code if how in ("random", "shortest") else damage(code, rivals, how, chooser)

    return pyc.transform(copies[0][()], merge)


def damage(code, rivals, how, chooser):
    """Attack a function in which the copies differ, with no regard for whether it still runs."""
    routine = Routine(code)
    if how == "mix edges":
        others = [Routine(code.replace(co_code=rival)) for rival in rivals]
        donors = [branches(other) for other in others]
        own = branches(routine)
        for index, block in enumerate(own):
            donor = chooser.choice(donors)
            for side in ("next", "target"):
                if (to := next_branch(getattr(donor[index], side))) in donor:
                    setattr(block, side, own[donor.index(to)])
        return routine.to_code()
    for block in branches(routine):
        if block.branch.condition and chooser.random() < {"cut 3%": 0.03, "cut half": 0.5}[how]:
            force(block, jump=chooser.random() < 0.5)
    return routine.to_code()


def branches(routine):
    return [block for block in routine.blocks if block.branch]


def next_branch(block):
    for _ in range(10):
        if block and not block.branch:
            block = block.next
    return block
