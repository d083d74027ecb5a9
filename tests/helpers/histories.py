"""Random histories of a vendor, for testing that `trace` never names the wrong recipient.

In a history, the vendor stamps releases, takes files back from customers, resells copies, forks and
merges ledgers, and changes keys. Then some copies leak. `trace` may name only the recipient of the
leaked copy, or an earlier recipient from whose copy it was made. Anybody else is called a
*stranger*. Start at `History.play`.
"""

import random
import shutil
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import pywm
from pywm.base.folders import sha256
from pywm.tracing.ledger.store import Ledger
from tests.helpers.hiding import HIDING_PLACES, extension, frozen_project
from tests.helpers.programs import module
from tests.helpers.support import KEY, OTHER_KEY, sql, tree, write

NAMES = ["Alice", "Bob", "Carol"]
KEYS = [KEY, OTHER_KEY]
THIN = ["thin1.py", "thin2.py"]
"""Two modules that name a recipient together, but not alone. `stamp` does not refuse them."""
LEAKING_COPIES = 2
"""How many copies leak at the end of a history."""
EDITS = [
    ["UPDATE copies SET version = 'edited' WHERE recipient = '{name}'"],
    ["UPDATE recipients SET added = '' WHERE name = '{name}'"],
    ["DELETE FROM copies WHERE recipient = '{name}'"],
    ["DELETE FROM copies WHERE output_sha256 = '{copy}'"],
    ["DELETE FROM copies WHERE recipient = '{name}'", "DELETE FROM recipients WHERE w = '{w}'"],
    ["UPDATE releases SET fixed_sites = x'', fixed_pieces = x'' WHERE id = {release}"],
    ["DELETE FROM releases WHERE id = {release}", "DELETE FROM copies WHERE release = {release}"],
]
"""The SQL with which somebody without the key might tamper with the rows of one copy."""


class Delivery(NamedTuple):
    """One stamped copy, and the recipient who got it."""

    recipient: str
    w: int
    folder: Path
    stamping: pywm.Stamping
    hidden: dict
    """The value of `History.hidden` when the copy was stamped."""


class History:
    """One vendor's random history.

    Everything is drawn from the seed, even the ledgers' ids, so that a failure can be replayed.
    """

    def __init__(self, seed, work, freezes=False):
        """Set up an empty history. `freezes` adds a real PyInstaller release, which is slow."""
        self._freezes = freezes
        self.random, self.work = random.Random(seed), work
        self.project, self.returned = {}, set()
        self.ledgers, self.deliveries = {}, []
        self.log, self.counts = [f"seed {seed}"], Counter()
        self.retired = set()
        self.hidden = {}
        """The files hidden inside each project file, keyed by that file's name without suffix."""
        self._serial = 0

    def play(self):
        """Play the history and trace its leaks. Return how often each kind of event happened."""
        self.new_ledger(KEY)
        self.project["main.py"] = module("main", 70).encode()
        self.project |= {name: module(name[:-3], 35).encode() for name in THIN}
        self.add_modules()
        self.release(as_source=["*"])
        steps = [self.release] * 3 + [self.take_back] * 4 + [self.resell] * 2 + [self.ship_variants]
        steps += [self.add_modules, self.fork, self.new_ledger, self.change_key, self.merge]
        steps += [self.hide] * 3 + [self.add_extension]
        for step in self.random.choices(steps, k=self.random.randint(1, 5)):
            step()
        if self._freezes:
            self.freeze()
        self.release()
        latest = self.deliveries[-1:]
        for delivery in latest + self.some(self.deliveries[:-1], LEAKING_COPIES - 1):
            self.leak_from(delivery)
        return self.counts

    def new_ledger(self, key=None):
        path, key = self.new_path("ledger"), key or self.random.choice(KEYS)
        with Ledger(path, key, new_id=self.random.randbytes(16).hex()):
            self.ledgers[path] = key

    def change_key(self):
        """Switch to the other key, and stamp no more copies into the ledgers of the old key."""
        old = self.ledgers[self.random.choice(self.ledgers_in_use())]
        new = KEYS[1 - KEYS.index(old)]
        self.retired = {path for path, key in self.ledgers.items() if key is old}
        self.new_ledger(new)

    def ledgers_in_use(self):
        return [path for path in self.ledgers if path not in self.retired]

    def fork(self):
        original = self.random.choice(list(self.ledgers))
        self.ledgers[shutil.copy(original, self.new_path("fork"))] = self.ledgers[original]

    def merge(self):
        one, other = self.random.choices(list(self.ledgers), k=2)
        with suppress(pywm.LedgerError):  # Unrelated ledgers refuse.
            pywm.merge_ledgers(other, ledger=one, key=self.ledgers[one])

    def add_modules(self):
        for _ in range(self.random.randint(1, 3)):
            name, sites = (
                self.new_path("m").name,
                self.random.choice([2, 6, 12, 20, 35, 35, 35, 60]),
            )
            self.project[f"{name}.py"] = module(name, sites, self.random.randint(0, 3)).encode()

    def add_extension(self):
        name = self.new_path("native").name
        self.project[f"{name}.so"] = extension(name)

    def some_files_of_a_copy(self):
        delivery = self.random.choice(self.deliveries)
        files = tree(delivery.folder)
        thin = [name for name in THIN if name in files]
        names = self.random.choice([thin, sorted(files), self.some(sorted(files), 2)])
        self.log.append(f"{delivery.folder} gives {names}")
        return {name: files[name] for name in names}

    def hide(self):
        """Put files from a customer's copy into the project, hidden inside another file."""
        if self.deliveries and (files := self.some_files_of_a_copy()):
            way = self.random.choice(list(HIDING_PLACES))
            name, self.project[name] = HIDING_PLACES[way](files)
            self.returned.add(stem := name.rpartition(".")[0])
            self.hidden[stem] = files
            self.log.append(f"they are hidden in {name}")
            self.counts["files hidden"] += 1

    def freeze(self):
        """Stamp a PyInstaller program that ships files from a customer's copy, and trace it."""
        if not (self.deliveries and (files := self.some_files_of_a_copy())):
            return
        table = self.random.choice(["DATA", "BINARY"])
        spec = write(self.new_path("source"), frozen_project(files, table)) / "app.spec"
        self.counts["frozen programs"] += 1
        for delivery in self.stamp(spec, {}, allow_marked=False)[:1]:
            for leak in delivery.folder, delivery.folder / "_internal/old":
                self.trace(leak, self.ledgers, self.rightful_values(delivery))

    def take_back(self):
        """Commit files, or parts of files, that a customer sent back from their copy."""
        if not self.deliveries:
            return
        delivery = self.random.choice(self.deliveries)
        files = tree(delivery.folder)
        folder = self.random.choice(["", "", self.new_path("contrib").name + "/"])
        names = self.some(sorted(files), self.random.choice([1, 2, 4, 50]))
        for name in self.random.choice([names, [name for name in THIN if name in files]]):
            data = files[name]
            if name.endswith(".py") and name in self.project and self.random.random() < 0.2:
                data = self.mixed(data, self.project[name])
            stem = folder + name.rpartition(".")[0]
            for old in (f"{stem}.py", f"{stem}.pyc"):
                self.project.pop(old, None)
            self.project[folder + name] = data
            self.returned.add(stem)
            self.hidden.pop(stem, None)
            self.log.append(f"{delivery.folder} returns {name} as {folder + name}")

    def ship_variants(self):
        """Stamp a product that ships testers' versions of a module untouched, and trace one.

        The traced version is partly a tester's and partly the original. `trace` must not name the
        tester.
        """
        original = module(self.new_path("engine").name, 180).encode()
        source = write(self.new_path("source") / "engine", {"engine.py": original})
        ledger, output = self.random.choice(self.ledgers_in_use()), self.new_path("copies")
        place = {"ledger": ledger, "output": output, "key": self.ledgers[ledger]}
        testers = [f"Tester {n}" for n in range(self.random.randint(3, 5))]
        done = pywm.stamp(source, testers, as_source=["*"], **place)
        variants = [(copy.output / "engine.py").read_bytes() for copy in done.copies]
        variants[0] = self.mixed(variants[0], original)
        files = {f"variants/v{n}.py": data for n, data in enumerate(variants)}
        self.log.append(f"{source} gets variants from {output}")
        self.change_key()
        source = write(self.new_path("source") / "engine", files | {"engine.py": original})
        for delivery in self.stamp(source, {"keep_source": ["variants"]}, allow_marked=False)[:1]:
            leak = delivery.folder / "variants/v0.py"
            found = self.trace(
                leak, self.ledgers, self.rightful_values(delivery), "a variant accuses"
            )
            self.counts[f"variants {found.finding}"] += 1

    def mixed(self, theirs, ours):
        """Return a module with most of its functions from `theirs`, and the rest from `ours`."""
        theirs, ours = theirs.split(b"\n\n"), ours.split(b"\n\n")
        cut = round(len(theirs) * self.random.uniform(0.6, 0.8))
        return b"\n\n".join(theirs[:cut] + ours[cut:])

    def release(self, **options):
        source = write(self.new_path("source") / "tool", self.project)
        options = options or self.options(self.project)
        self.stamp(source, options, self.random.random() < 0.3, dict(self.hidden))

    def resell(self):
        """Stamp an earlier copy again, for new recipients."""
        if self.deliveries:
            source = self.random.choice(self.deliveries).folder
            self.stamp(source, self.options(tree(source)), allow_marked=True)

    def options(self, files):
        """Return random options for `stamp`. They often leave the returned files untouched."""
        sources = [f"/{name}" for name in sorted(files) if name.endswith(".py")]
        returned = [name for name in sources if name[1:-3] in self.returned]
        ways = [{}, {"carrier": "graphs"}, {"carrier": "branches"}]
        ways += [{"as_source": globs} for globs in (["*"], ["*"], self.some(sources, 3))]
        options = self.random.choice(ways)
        untouched = self.random.choice([[], returned, returned, returned, self.some(sources, 4)])
        return options | {self.random.choice(["keep_source", "exclude"]): untouched}

    def stamp(self, source, options, allow_marked, hidden=None):
        """Stamp `source` for random recipients. Return the deliveries, or [] if pywm refuses."""
        ledger = self.random.choice(self.ledgers_in_use())
        names, output = self.some(NAMES, self.random.choice([1, 2, 2])), self.new_path("copies")
        place = {"ledger": ledger, "output": output, "key": self.ledgers[ledger]}
        try:
            done = pywm.stamp(source, names, allow_marked=allow_marked, **place, **options)
        except (pywm.InputError, pywm.UsageError) as error:
            self.log.append(f"refused: {error}")
            self.counts["stamps refused"] += 1
            return []
        self.log.append(f"{source} to {names} in {output}, {ledger.name}, {options}")
        self.counts["stamps"] += 1
        made = [Delivery(c.recipient, c.w, c.output, done, hidden or {}) for c in done.copies]
        self.deliveries += made
        return made

    def leak_from(self, delivery):
        """Trace a whole copy and parts of it, and check who is named.

        The whole copy must name its recipient, unless its evidence is shared or `stamp` warned that
        it is too weak. The parts are also traced against ledgers that were tampered with.
        """
        files, rightful = tree(delivery.folder), self.rightful_values(delivery)
        whole = self.trace(delivery.folder, self.ledgers, rightful)
        if delivery.recipient in whole.names:
            self.counts["whole copies named"] += 1
        elif any(shared.w == delivery.w for shared in whole.shared):
            self.counts["whole copies shared"] += 1
        else:
            strength, notes = delivery.stamping.strength, delivery.stamping.notes
            # Other ledgers add recipients to try, so `trace` may need more sites than the copy has.
            is_outgrown = strength.sites < whole.sites_needed and "each doubling" in " ".join(notes)
            assert is_outgrown or not strength.is_traceable, self.story("a leaker is missed", whole)
            self.counts["whole copies that stamp warned of"] += 1

        returned = [name for name in files if name.rpartition(".")[0] in self.returned]
        parts = [returned, self.some(sorted(files), self.random.randint(1, len(files)))]
        for name in returned:
            # Whoever holds the copy can extract the files hidden in it, and leak only those files.
            if (hidden := delivery.hidden.get(name.rpartition(".")[0])) is not None:
                self.trace(write(self.new_path("leak"), hidden), self.ledgers, rightful)
                self.counts["hidden files leaked"] += 1
        edited = self.edited_ledgers(delivery)
        for names in parts:
            part = {name: self.some_functions(name, files[name]) for name in names}
            if any(part.values()):
                leak = write(self.new_path("leak"), part)
                before = self.trace(leak, self.ledgers, rightful)
                self.counts[f"parts {before.finding}"] += 1
                self.trace_after_edit(leak, edited, rightful, before)

    def edited_ledgers(self, delivery):
        """Return copies of the ledgers, with one of `EDITS` made in each."""
        statements, copy = self.random.choice(EDITS), sha256(delivery.folder)
        self.log.append(f"for {delivery.folder}: {statements}")
        edited = [shutil.copy(ledger, self.new_path("edited")) for ledger in self.ledgers]
        for ledger in edited:
            query = f"SELECT release FROM copies WHERE output_sha256 = '{copy}'"
            for (release,) in sql(ledger, query):
                row = {"name": delivery.recipient, "w": delivery.w, "release": release}
                for statement in statements:
                    sql(ledger, statement.format(copy=copy, **row))
        return edited

    def trace_after_edit(self, leak, edited, rightful, before):
        """Trace a leak against tampered ledgers, and compare with the result `before`.

        Tampering must not name a stranger, turn shared evidence against anybody, or hide a resale.
        """
        after = self.trace(leak, edited, rightful, "an edit names a stranger")
        self.counts[f"parts after an edit {after.finding}"] += 1
        earlier = {suspect.entry.w: suspect for suspect in before.suspects}
        for suspect in after.suspects:
            w = suspect.entry.w
            assert w not in {shared.w for shared in before.shared}, self.story("a new name", after)
            if w in earlier and earlier[w].passed_on_to:
                assert suspect.passed_on_to, self.story('an edit drops "passed on to"', after)

    def trace(self, leak, ledgers, rightful, fault="a stranger is named"):
        """Trace a leak, and fail with the message `fault` if a suspect's w is not in `rightful`."""
        found = pywm.trace(leak, ledger=list(ledgers), key=KEYS)
        assert {suspect.entry.w for suspect in found.suspects} <= rightful, self.story(fault, found)
        return found

    def rightful_values(self, delivery):
        """Return the values of w that a leak of this copy may rightly name.

        They belong to the copy's recipient, and to any earlier recipient that the ledger records.
        """
        entries = [entry for ledger in self.ledgers for entry in pywm.read_ledger(ledger)]
        copies = {copy.output_sha256: copy for entry in entries for copy in entry.copies}
        ws = {entry.w for entry in entries if entry.recipient == delivery.recipient}
        copy = copies[sha256(delivery.folder)]
        while copy:
            ws.update(copy.made_from)
            copy = copies.pop(copy.input_sha256, None)
        return ws

    def some_functions(self, name, data):
        """Return a file's content. One time in five, cut a .py file to its first few functions."""
        if not name.endswith(".py") or self.random.random() < 0.8:
            return data
        functions = data.split(b"\n\n")
        return b"\n\n".join(functions[: self.random.randint(1, len(functions))])

    def some(self, items, most):
        return self.random.sample(items, min(most, len(items)))

    def new_path(self, kind):
        self._serial += 1
        return self.work / f"{kind}{self._serial}"

    def story(self, fault, found):
        """Return a failure message with the whole history and the verdict of `trace`."""
        verdict = f"{found.scan.inputs}: {found.finding} {found.names} {found.shared}"
        return "\n".join([fault, *self.log, verdict])
