"""Selling a copy, and what a thief might then do to it. The benchmarks use this module too.

Each attack reads the modules in `folder`, writes the result to `output`, and returns `output`.
"""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pywm
from pywm.cpython import pyc, versions
from pywm.tracing.ledger.store import Ledger
from pywm.watermark import rewrites

DECOMPILERS = {
    (3, 11): ("depyo", ["-m", "depyo", "--out"]),
    (3, 12): ("pycrefine", ["-m", "pycrefine"]),
}
"""The name and the arguments of the decompiler that is used for each Python version."""


def sell(source, work, key, names=("Leaker",), recipients=1000, **options):
    """Stamp copies for `names`, and fill the ledger up to `recipients` with innocent ones.

    Return the path of the ledger and the paths of the copies.
    """
    ledger = work / "ledger.db"
    done = pywm.stamp(source, names, ledger=ledger, output=work / "copies", key=key, **options)
    add_innocents(ledger, key, recipients - len(names))
    return ledger, [copy.output for copy in done.copies]


def add_innocents(path, key, number):
    """Record that `number` more recipients got the ledger's last release.

    No copies are made, so this is far quicker than stamping.
    """
    with Ledger(path, key) as ledger:
        contents = ledger.read()
        copy = contents.entries[-1].copies[-1]
        people = ledger.enrol(pywm.Recipient(f"Innocent {n}") for n in range(number))
        copies = (
            (w, replace(copy, made_for=person.name, output_sha256=f"{w:064x}"))
            for w, person in people.items()
        )
        ledger.record(copies, contents.releases[copy.release_sha256])


def each_module(folder, pattern, output, suffix, change):
    """Write `change(path)` to `output` for each file that matches `pattern`, with a new suffix."""
    for path in sorted(folder.rglob(pattern)):
        target = (output / path.relative_to(folder)).with_suffix(suffix)
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_bytes(change(path))
    return output


def without_graphs(module):
    """Apply the rewrite "cut graphs" to each function with enough branches to hold a graph."""

    def cut(_, code):
        has_room = versions.running().count_branches(code.co_code) > 35
        return rewrites.apply(rewrites.REWRITES["cut graphs"], code) if has_room else code

    return pyc.transform(module, cut)


def cut_graphs(folder, output):
    def change(path):
        return pyc.dump(without_graphs(pyc.load(path.read_bytes())))

    return each_module(folder, "*.pyc", output, ".pyc", change)


def decompile(folder, output):
    """Decompile each module, and keep whatever is printed, even if it is not valid source.

    A module that takes more than 20 seconds becomes an empty file.
    """
    command = [sys.executable, *DECOMPILERS[sys.version_info[:2]][1]]

    def change(path):
        try:
            return subprocess.run([*command, path], capture_output=True, timeout=20).stdout
        except subprocess.TimeoutExpired:
            return b""

    return each_module(folder, "*.pyc", output, ".py", change)


def minify(folder, output):
    import python_minifier

    def change(path):
        options = {"rename_globals": True, "remove_literal_statements": True}
        return python_minifier.minify(path.read_bytes(), **options).encode()

    return each_module(folder, "*.py", output, ".py", change)


def tidy(folder, output):
    """Apply every fix that ruff has, the unsafe ones too, and format the result."""
    each_module(folder, "*.py", output, ".py", Path.read_bytes)
    ruff = [sys.executable, "-m", "ruff", "--isolated", "--quiet"]
    fix = ["check", "--select", "ALL", "--fix-only", "--unsafe-fixes", "--no-cache"]
    for words in (fix, ["format", "--no-cache"]):
        subprocess.run([*ruff, *words, output], check=True, capture_output=True)
    return output


def recompile(folder, output, interpreter):
    """Compile source with another Python, and keep only the bytecode."""
    each_module(folder, "*.py", output, ".py", Path.read_bytes)
    subprocess.run([interpreter, "-m", "compileall", "-b", "-qq", output], check=True)
    for path in output.rglob("*.py"):
        path.unlink()
    return output


def hide(folder, host, output):
    """Put the modules of `folder`, under new names, among those of `host` in one flat folder."""
    output.mkdir()
    modules = [*host.rglob("*.py"), *folder.rglob("*.py")]
    for number, path in enumerate(sorted(modules, key=lambda path: path.stat().st_size)):
        text = path.read_bytes().replace(b"click", b"tool").replace(b"jinja2", b"tool")
        (output / f"part{number}.py").write_bytes(text)
    return output
