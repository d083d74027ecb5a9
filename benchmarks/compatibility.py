"""Check that today's pywm keeps what each earlier release offered. Exit with 1 if not.

Each release is installed from this repository's history. Its public names, flags and JSON fields
must still exist, and its marks, ledgers and proofs must still be read.
"""

import json
import re
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

from benchmarks.common import download, sized, table, workspace
from tests.helpers.native import extension
from tests.helpers.support import ROOT, SAMPLES, SECRET, new_environment, python, run, write

RELEASES = {"1.0.0": "62f41af", "1.1.0": "f98c7f4", "1.2.0": "6c67836", "1.3.0": "6dfec3b"}
PRODUCT = sized("click", "itsdangerous")

SURFACE = """
import dataclasses, inspect, json, pywm, pywm.codec, pywm.pyinstaller
found = []
for module in (pywm, pywm.codec, pywm.pyinstaller):
    for name in getattr(module, "__all__", ["Marked", "mark"]):
        value, path = getattr(module, name), f"{module.__name__}.{name}"
        found.append(path)
        if inspect.isclass(value):
            found += [f"{path} < {base.__name__}" for base in value.__mro__]
            found += [f"{path}.{each}" for each in vars(value) if each[0] != "_"]
        if inspect.isfunction(value) or dataclasses.is_dataclass(value):
            for place, each in enumerate(inspect.signature(value).parameters.values()):
                position = place if each.kind == each.POSITIONAL_OR_KEYWORD else each.kind.name
                found.append(f"{path}({each.name} at {position})")
print(json.dumps(found))
"""
"""A script that lists the public names, base classes, attributes and parameters of pywm."""
COMMANDS = {
    "1.0.0": "embed,extract,verify,stress,stamp,trace,ledger list,ledger export,keygen,graph",
    "1.1.0": "ledger rename,fingerprint",
    "1.2.0": "check,ledger create,ledger merge,ledger checkpoint",
    "1.3.0": "prepare,show",
}
"""The commands that each release added."""


def fields(value: object, path: str) -> Iterator[str]:
    """Yield the path and the type of a JSON value and its parts, such as "trace.sites: int"."""
    yield f"{path}: {type(value).__name__}"
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from fields(inner, f"{path}.{name}")
    elif isinstance(value, list):
        for inner in value:
            yield from fields(inner, f"{path}[]")


class Pywm:
    """An installed pywm with a working folder. Calling it runs a command and returns the output.

    Only the commands that existed in `release` are tried, even if this pywm is newer.
    """

    def __init__(self, interpreter: object, work: Path, release: str) -> None:
        self.interpreter, self.work = interpreter, work
        known = [names for version, names in COMMANDS.items() if version <= release]
        self.commands = ",".join(known).split(",")
        work.mkdir()
        for name in ("invoice.py", "customers.csv"):
            shutil.copy(SAMPLES / name, work)

    def __call__(self, *words: object, status: int = 0) -> str:
        options = {"cwd": self.work, "env": {"PYWM_KEY": SECRET}, "status": status}
        return run(self.interpreter, "-m", "pywm", *words, **options).stdout

    def surface(self) -> set[str]:
        return set(json.loads(run(self.interpreter, "-c", SURFACE, cwd=self.work).stdout))

    def flags(self) -> set[str]:
        helps = {command: self(*command.split(), "--help") for command in self.commands}
        return {
            f"{command} {flag}"
            for command, text in helps.items()
            for flag in re.findall(r"(?<= )--?[a-z][a-z-]*", text.partition("Options:")[2])
        }

    def json_fields(self) -> set[str]:
        """Run a vendor's usual commands, and return the fields of their JSON.

        The marks and the ledger stay in the working folder, where `lost_marks` reads them.
        """
        ledger = ["--ledger", "ledger.db", "--json"]
        outputs = [
            ("embed", "invoice.py", "--w", 20, "--budget", 0, "--json"),
            ("extract", "invoice.pyc", "--json"),
            ("verify", "invoice.pyc", "--w", 20, "--json"),
            ("stress", "invoice.pyc", "--json"),
            ("stamp", download(PRODUCT), "--recipients", "customers.csv", "-o", "copies", *ledger),
            ("trace", "copies", "invoice.pyc", *ledger),
            ("ledger", "list", *ledger),
            ("graph", 20, "--format", "json"),
        ]
        if "check" in self.commands:
            outputs.append(("trace", "copies", "--proof", "proof.json", *ledger))
            outputs.append(("check", "proof.json", "copies", "--json"))
        if "prepare" in self.commands:
            outputs.append(("prepare", "invoice.py", "-o", "prepared", "--json"))
            outputs.append(("show", "invoice.pyc", "--format", "json"))
        return {field for words in outputs for field in fields(json.loads(self(*words)), words[0])}

    def compiled(self) -> Path:
        """Return a made-up native module that holds the blanks which `prepare` wrote."""
        blanks = re.findall(
            rb"pywm-blank-[^'\"]+", (self.work / "prepared/invoice.py").read_bytes()
        )
        assert blanks
        return write(self.work, {"core.so": extension(b"\0".join(blanks))}) / "core.so"


def lost_marks(old: Pywm, new: Pywm) -> tuple[int, set[str]]:
    """Compare what both releases read from the old release's marks, ledger and proof.

    The new release reads them twice: before and after it migrates the ledger by stamping. Return
    the number of facts that were checked, and the facts that the new release lost.
    """
    ledger = ["--ledger", old.work / "ledger.db", "--json"]
    copies = sorted((old.work / "copies").iterdir())

    def facts(pywm: Pywm) -> set[str]:
        rows = json.loads(pywm("ledger", "list", *ledger))
        found = {
            f"row {n} {name} {value}" for n, row in enumerate(rows) for name, value in row.items()
        }
        for copy in copies:
            for suspect in json.loads(pywm("trace", copy, *ledger))["suspects"]:
                found |= {f"{suspect['recipient']} {piece}" for piece in suspect["pieces"]}
        if "check" in pywm.commands:
            checked = json.loads(pywm("check", old.work / "proof.json", *copies, "--json"))
            found |= {f"proof {checked[name]}" for name in ("recipient", "evidence_bits", "pieces")}
        return found | {pywm("extract", old.work / "invoice.pyc")}

    expected = facts(old)
    lost = expected - facts(new)
    new("stamp", "invoice.py", "--to", "Newcomer", "-o", "later", *ledger)
    return len(expected), lost | expected - facts(new)


def lost_strings(old: Pywm, new: Pywm) -> tuple[int, set[str]]:
    """Check that the new release reads the old one's native marks, and fills in its blanks.

    Return the number of facts that were checked, and the facts that the new release lost.
    """
    built = old.compiled()

    def stamp(pywm: Pywm) -> list[object]:
        ledger = ["--ledger", pywm.work / "native.db"]
        pywm("stamp", built, "--to", "Ann", "-o", "native", *ledger)
        return [pywm.work / "native", *ledger, "--json"]

    def facts(pywm: Pywm) -> set[str]:
        (suspect,) = json.loads(pywm("trace", *old_copy))["suspects"]
        found = {f"{suspect['recipient']} {piece}" for piece in suspect["pieces"]}
        return found | {pywm("extract", old.work / "native")}

    old_copy = stamp(old)
    expected = facts(old)
    lost = expected - facts(new)
    suspects = json.loads(new("trace", *stamp(new)))["suspects"]
    if [suspect["recipient"] for suspect in suspects] != ["Ann"]:
        lost.add("a build with the old blanks can be stamped")
    return len(expected) + 1, lost


def compare(version: str, work: Path) -> Iterator[tuple[str, int, set[str]]]:
    """Install one release, and yield each promise's title, number of checks and losses."""
    interpreter = new_environment(work / "environment")
    commit = run("git", "rev-parse", RELEASES[version], cwd=ROOT).stdout.strip()
    requirement = f"pywm @ git+{ROOT.as_uri()}@{commit}"
    python("-m", "uv", "pip", "install", "--python", interpreter, requirement)
    old, new = Pywm(interpreter, work / "old", version), Pywm(sys.executable, work / "new", version)
    assert old("--version").split()[-1] == version
    for title, probe in [
        ("Names and parameters", Pywm.surface),
        ("Flags", Pywm.flags),
        ("JSON fields and their types", Pywm.json_fields),
    ]:
        before = probe(old)
        yield title, len(before), before - probe(new)
    yield "Pieces, ledger cells and proofs", *lost_marks(old, new)
    if "prepare" in old.commands:
        yield "Blanks and native strings", *lost_strings(old, new)


def main() -> None:
    with workspace() as work:
        rows = [
            [version, title, checked, sorted(lost) or 0]
            for version in sized(list(RELEASES), list(RELEASES)[-1:])
            for title, checked, lost in compare(version, work / version)
        ]
        table(["Release", "Promise", "Checked", "Lost"], rows)
        sys.exit(any(lost for *_, lost in rows))


if __name__ == "__main__":
    main()
