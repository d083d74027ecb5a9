"""Stamp a real release for several Pythons with one command: `matrix RECIPIENTS PYTHON...`.

The release is Black, whose wheels have native modules: one Linux wheel for each Python that has
one, and the pure wheel for the others. If PYWM_TEST_WINDOWS names a command that runs a Windows
Python 3.13, a Windows wheel is stamped too, and run with that.

The smallest size stamps MarkupSafe instead, which has such wheels too.
"""

import json
import os
import shutil
import sys
import time
from pathlib import Path

import pywm
from benchmarks.common import sized, table, workspace
from tests.helpers.support import KEY, cli, python, run, tree

APPLICATION = sized("black==25.9.0", "markupsafe==3.0.4")
PROGRAM = sized(
    ["-m", "black", "--quiet", "--code", "print( 'a' )"],
    ["-c", "import markupsafe; print(markupsafe.Markup('print(&quot;a&quot;)').unescape())"],
)
FORMATTED = 'print("a")'


def version_of(interpreter: str) -> str:
    return run(
        interpreter, "-c", "import sys; print(*sys.version_info[:2], sep='.')"
    ).stdout.strip()


def download(version: str, platform: str, folder: Path) -> Path:
    wanted = ["--python-version", version, "--platform", platform, "--only-binary", ":all:"]
    python("-m", "pip", "download", "--no-deps", *wanted, "--dest", folder, APPLICATION)
    (wheel,) = folder.iterdir()
    return wheel


def stamp(work: Path, output: str, *words: object) -> tuple[float, list[dict[str, str]]]:
    """Run `pywm stamp`, and return its time in seconds and its JSON."""
    options = ["--recipients", "names", "--ledger", f"{output}.db", "-o", output, "--json"]
    started = time.perf_counter()
    done = cli("stamp", *words, *options, cwd=work)
    return time.perf_counter() - started, json.loads(done.stdout)


def check_copy(copy: Path, interpreter: str, work: Path) -> str:
    """Install a copy and run it. Return the recipients that `trace` names from the install."""
    target = work / "installed" / copy.stem
    install = ["-m", "uv", "pip", "install", "--target", target]
    if "win_amd64" in copy.name:
        python(*install, "--python-platform", "windows", "--python-version", "3.13", copy)
        script = "import sys; sys.path.insert(0, '.'); import black; black.patched_main()"
        done = run(os.environ["PYWM_TEST_WINDOWS"], "-c", script, *PROGRAM[2:], cwd=target)
    else:
        python(*install, "--python", interpreter, copy)
        done = run(interpreter, *PROGRAM, cwd=target)
    assert done.stdout.strip() == FORMATTED, done.stdout
    return ", ".join(pywm.trace(target, ledger=work / "together.db", key=KEY).names)


def main() -> None:
    recipients = [f"Customer {number}" for number in range(int(sys.argv[1]))]
    pythons = {version_of(path): path for path in sys.argv[2:] or [sys.executable]}
    platforms = [(version, "manylinux_2_28_x86_64") for version in pythons]
    if "3.13" in pythons and os.environ.get("PYWM_TEST_WINDOWS"):
        platforms.append(("3.13", "win_amd64"))
    with workspace() as work:
        (work / "names").write_text("\n".join(recipients))
        (work / "wheelhouse").mkdir()
        inputs = []
        for version, platform in platforms:
            wheel = download(version, platform, work / f"{version}-{platform}")
            inputs.append((shutil.copy(wheel, work / "wheelhouse"), version))
        # Only the pure wheel needs --python. For the other wheels, pywm finds the Python on PATH.
        folders = [str(work / "tools"), os.environ["PATH"]]
        os.environ["PATH"] = os.pathsep.join(folders)
        (work / "tools").mkdir()
        for version, path in pythons.items():
            (work / "tools" / f"python{version}").symlink_to(os.path.realpath(path))
        pure = [f"--python={version}" for wheel, version in inputs if wheel.endswith("any.whl")]
        cli("ledger", "create", "--ledger", "together.db", cwd=work)
        shutil.copy(work / "together.db", work / "apart.db")

        together, rows = stamp(work, "together", "wheelhouse", *pure)
        apart = sum(stamp(work, "apart", wheel, "--python", each)[0] for wheel, each in inputs)
        assert tree(work / "together") == tree(work / "apart")
        print(
            f"{len(rows)} copies: {together:.1f} s in one command, {apart:.1f} s in separate ones"
        )

        results = []
        for row in rows[-len(inputs) :]:
            copy = work / row["output"]
            named = check_copy(copy, pythons[row["python"]], work)
            assert named == row["recipient"] == recipients[-1], named
            results.append([copy.name, "yes", named])
        table(["Copy", "Installs and runs", "Traced to"], results)


if __name__ == "__main__":
    main()
