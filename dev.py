"""Run pywm from a clone, in a virtual environment that this script makes.

python dev.py demo             mark a sample program, run it and read the mark back
python dev.py test [ARGS]      run the quick tests, passing ARGS to pytest
python dev.py test --all ...   run every test; some install from the package index
python dev.py lint             run ruff and mypy
python dev.py bench NAME ...   run benchmarks/NAME.py
"""

import hashlib
import importlib.util
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
HOME = ROOT / ".venv-{}.{}".format(*sys.version_info)
PYTHON = HOME / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def run(*command: object, cwd: Path = ROOT) -> None:
    if status := subprocess.call([str(word) for word in command], cwd=cwd):
        sys.exit(status)


def install(extra: str = "") -> None:
    """Install pywm with `extra`, unless that was done since pyproject.toml last changed."""
    recipe = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()
    receipt = HOME / f"installed-{extra}-{recipe[:12]}"
    if receipt.exists():
        return
    print(f"Installing into {HOME.name} ...", file=sys.stderr, flush=True)
    uv = shutil.which("uv")
    if not uv and not importlib.util.find_spec("ensurepip"):
        sys.exit("This Python cannot install packages. Install python3-venv, or uv.")
    if uv:
        run(uv, "venv", "--quiet", "--allow-existing", "--python", sys.executable, HOME)
    else:
        venv.create(HOME, with_pip=True, symlinks=os.name != "nt")
    pip = [uv, "pip", "install", "--python", PYTHON] if uv else [PYTHON, "-m", "pip", "install"]
    run(*pip, "--quiet", "--editable", f".[{extra}]" if extra else ".")
    receipt.touch()


def demo() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        shutil.copy(ROOT / "sample_programs" / "invoice.py", scratch)
        for line in (
            "pywm keygen -o vendor.key",
            "pywm embed invoice.py --w 20 --key-file vendor.key",
            "python invoice.pyc",
            "pywm extract invoice.pyc --key-file vendor.key",
        ):
            print(f"\n$ {line}", flush=True)
            program, *arguments = shlex.split(line)
            run(
                PYTHON,
                *(["-m", "pywm"] if program == "pywm" else []),
                *arguments,
                cwd=Path(scratch),
            )


def test(arguments: list[str]) -> None:
    if "--all" in arguments:
        arguments.remove("--all")
        install("test-all")
    else:
        arguments = ["-m", "not slow and not exhaustive", *arguments]
        install("test")
    # The tests start Python hundreds of times, and each start would compile its imports again.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    run(PYTHON, "-m", "pytest", "-n", "auto", *arguments)


def main() -> None:
    match sys.argv[1:]:
        case ["demo"]:
            install()
            demo()
        case ["test", *arguments]:
            test(arguments)
        case ["lint"]:
            install("lint")
            run(PYTHON, "-m", "ruff", "check", ".")
            run(PYTHON, "-m", "ruff", "format", "--check", ".")
            run(PYTHON, "-m", "mypy", "--strict", "pywm")
        case ["bench", name, *arguments]:
            install(f"test,{name}" if name in ("applications", "fuzz") else "bench")
            run(PYTHON, "-m", f"benchmarks.{name}", *arguments)
        case _:
            sys.exit(__doc__)


if __name__ == "__main__":
    main()
