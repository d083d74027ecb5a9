"""Recipients who combine their copies to hide who leaked. The benchmarks use this module too."""

import random
from pathlib import Path

from pywm.base.arguments import quiet
from pywm.base.threshold import DEFAULT_THRESHOLD
from pywm.containers.releases import open_release
from pywm.cpython import pyc
from pywm.cpython.editable import Routine
from pywm.tracing.joined_ledgers import JoinedLedgers
from pywm.tracing.ledger.records import Contents, Entry
from pywm.tracing.stamp_run import stamp_quota
from pywm.tracing.suspects import Identification
from pywm.watermark.build import plan_build
from pywm.watermark.copies import mark_copies
from pywm.watermark.options import checked
from tests.helpers.attacks import force
from tests.helpers.support import scan_code

STRATEGIES = [f"{unit}, {how}" for unit in ("file", "function") for how in ("random", "shortest")]
"""The ways to combine copies: take each file or function from a random copy, or the shortest."""
DAMAGE = [f"function, {how}" for how in ("cut 3%", "cut half", "mix edges")]
"""The strategies that also damage every function in which the copies differ."""


class Market:
    """A product and its recipients. Copies are made in memory, as `stamp` makes them on disk."""

    def __init__(self, source, key, recipients, carrier="graphs"):
        options = checked({"carrier": carrier})
        self.build = plan_build(open_release(source), stamp_quota(options), key, options, 1, quiet)
        chooser = random.Random(0)
        ws = [chooser.getrandbits(63) | 1 << 63 for _ in range(recipients)]
        self.entries = [Entry(f"r{n}", w, {}, [], key.fingerprint) for n, w in enumerate(ws)]
        self.ledgers = JoinedLedgers([Contents(Path(), key.fingerprint, "", self.entries)], key)

    def trial(self, strategy, colluders, seed):
        """Trace a leak that random recipients made together by `strategy`.

        Return how many of the colluders are named, and how many innocent recipients.
        """
        chooser = random.Random(seed)
        guilty = chooser.sample(self.entries, colluders)
        copies = mark_copies(self.build, [entry.w for entry in guilty], 1, quiet)
        leak = [
            combine(strategy, [copy.drafts[name].render() for copy in copies], chooser)
            for name, draft in copies[0].drafts.items()
            if draft.pieces or draft.sites
        ]
        suspects = Identification(scan_code(*leak), [self.ledgers], DEFAULT_THRESHOLD).suspects
        named = {suspect.entry.recipient for suspect in suspects}
        names = {entry.recipient for entry in guilty}
        return len(named & names), len(named - names)


def combine(strategy, files, chooser):
    """Return one module's code, made by `strategy` from each colluder's .pyc of that module."""
    unit, how = strategy.split(", ")

    def pick(versions, size):
        # Break ties at random. Always taking the first copy would make tracing too easy.
        shuffled = chooser.sample(versions, len(versions))
        return min(shuffled, key=size) if how == "shortest" else shuffled[0]

    def merge(rivals):
        code = pick(rivals, lambda each: len(each.co_code))
        inner = ([c for c in each.co_consts if type(c) is type(code)] for each in rivals)
        merged = map(merge, zip(*inner, strict=True))
        consts = tuple(next(merged) if type(c) is type(code) else c for c in code.co_consts)
        code, bodies = code.replace(co_consts=consts), [each.co_code for each in rivals]
        is_spared = how in ("random", "shortest") or len(set(bodies)) == 1
        return code if is_spared else damage(code, bodies, how, chooser)

    return pyc.load(pick(files, len)) if unit == "file" else merge(list(map(pyc.load, files)))


def damage(code, rivals, how, chooser):
    """Damage a function in which the copies differ, without caring whether it still runs.

    `rivals` holds the function's bytecode from each copy. "mix edges" gives each branch the edges
    that it has in a random copy. "cut 3%" and "cut half" make that share of the branches
    unconditional.
    """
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
    """Return the first block from `block` on that ends in a branch. Give up after ten steps."""
    for _ in range(10):
        if block and not block.branch:
            block = block.next
    return block
