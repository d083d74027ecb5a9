"""The keys, paths and helper functions that tests of every package use."""

import base64
import hashlib
import io
import os
import shutil
import sqlite3
import subprocess
import sys
import sysconfig
import tarfile
import zipfile
from contextlib import closing
from importlib.util import find_spec
from pathlib import Path
from textwrap import dedent

import pytest

import pywm
from pywm.carriers.protocol import ScanOptions
from pywm.containers.unpacking import Bytecode
from pywm.cpython import pyc
from pywm.watermark.extract import open_marks
from pywm.watermark.scan import scan_found
from tests.helpers.verifier import check_hosts

ROOT = Path(__file__).parents[2]
SAMPLES = ROOT / "sample_programs"
PROGRAMS = sorted(SAMPLES.glob("*.py"))
SECRET = "correct horse battery staple"
KEY = pywm.Key(SECRET)
OTHER_KEY = pywm.Key("quite another vendor's key")
PYTHONS = os.environ.get("PYWM_TEST_PYTHONS", sys.executable).split(os.pathsep)
FROZEN = ROOT / "tests/frozen"
FROZEN_SECRET = "format 1, frozen"
FROZEN_KEY = pywm.Key(FROZEN_SECRET)
HUGE = 1e6
"""A budget that is large enough to put a graph into every function."""
LEAN = "excludes=['argparse', 'doctest', 'inspect', 'subprocess', 'tracemalloc', 'typing']"
"""An argument for `Analysis` that leaves out most of the standard library, for a quicker build."""
TAG = "cp{}{}".format(*sys.version_info)
"""The running Python's tag in the name of a wheel, such as cp311."""


def _has_shared_libpython():
    return Path(*sysconfig.get_config_vars("LIBDIR", "INSTSONAME")).with_suffix(".0").exists()


posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX")
can_freeze = pytest.mark.skipif(
    os.name == "posix" and not (_has_shared_libpython() and shutil.which("objdump")),
    reason="PyInstaller needs a shared libpython, and objdump",
)


def slow(value):
    """Mark one case of a parametrized test as slow, so that only `dev.py test --all` runs it."""
    return pytest.param(value, marks=pytest.mark.slow)


def exhaustive(value):
    """Mark one case of a parametrized test as exhaustive, so that even `.ci/run` leaves it out."""
    return pytest.param(value, marks=pytest.mark.exhaustive)


def run(*command, status=0, env=None, **options):
    """Run a process, and assert that it exits with `status`, unless `status` is None.

    The process gets no PYWM_ variables except those in `env`.
    """
    clean = {name: value for name, value in os.environ.items() if not name.startswith("PYWM_")}
    done = subprocess.run(
        [str(word) for word in command],
        env=clean | {name: str(value) for name, value in (env or {}).items()},
        capture_output=True,
        encoding="utf-8",
        **options,
    )
    assert status is None or done.returncode == status, done.stdout + done.stderr
    return done


def python(*arguments, **options):
    return run(sys.executable, *arguments, **options)


def cli(*arguments, env=None, **options):
    """Run the pywm command, and assert that it prints neither a traceback nor the key.

    The test key is in PYWM_KEY unless `env` is given.
    """
    done = python(
        "-m", "pywm", *arguments, env={"PYWM_KEY": SECRET} if env is None else env, **options
    )
    assert "Traceback" not in done.stderr
    assert SECRET not in done.stdout + done.stderr
    return done


def write(folder, files):
    """Create `files`, a mapping from relative paths to text or bytes, and return `folder`."""
    for name, content in files.items():
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else dedent(content).encode())
    return folder


def installed(name, folder):
    """Copy an installed package into `folder`, and return `folder`."""
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(find_spec(name).origin).parent, folder / name, ignore=ignore)
    return folder


def tree(folder):
    """Return a mapping from the relative path of each file under `folder` to its bytes."""
    files = (path for path in sorted(folder.rglob("*")) if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def mark(source, folder, w=20, key=KEY, **options):
    """Mark a module, given as text or as a path, verify its hosts, and return the marked code."""
    if isinstance(source, str):
        source = write(folder, {"app.py": source}) / "app.py"
    done = pywm.embed(source, w, key=key, output=folder / "app.pyc", **options)
    check_hosts(done)
    return pyc.load(done.output.read_bytes())


def scan_code(*modules):
    """Search the code objects of modules for pieces and sites, and return the `Scan`."""
    found = [Bytecode(str(index), pyc.dump(code)) for index, code in enumerate(modules)]
    return scan_found(found, ScanOptions(sites=True))


def marks_in(*modules, key=KEY):
    """Return the `Extraction` that `pywm.extract` would give for the code objects of modules."""
    return open_marks(scan_code(*modules), key)


def run_code(code, folder, **options):
    (folder / "program.pyc").write_bytes(pyc.dump(code))
    return python(folder / "program.pyc", **options)


def make_wheel(folder, files, tag="py3-none-any", version="1.0"):
    """Write a wheel of the project "demo" that holds `files`, and return the wheel's path."""
    info = f"demo-{version}.dist-info"
    members = {name: dedent(text).encode() for name, text in files.items()}
    members[f"{info}/METADATA"] = (
        f"Metadata-Version: 2.1\nName: demo\nVersion: {version}\n".encode()
    )
    members[f"{info}/WHEEL"] = f"Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: {tag}\n\n".encode()
    record = ""
    for name, data in members.items():
        digest = base64.urlsafe_b64encode(hashlib.sha256(data).digest()).rstrip(b"=").decode()
        record += f"{name},sha256={digest},{len(data)}\n"
    members[f"{info}/RECORD"] = f"{record}{info}/RECORD,,\n".encode()
    path = folder / f"demo-{version}-{tag}.whl"
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in members.items():
            header = zipfile.ZipInfo(name, (2024, 1, 1, 0, 0, 0))
            header.external_attr = (0o100755 if data.startswith(b"#!") else 0o100644) << 16
            archive.writestr(header, data, zipfile.ZIP_DEFLATED)
    return path


def new_environment(folder):
    """Return the interpreter of a new, empty virtual environment."""
    python("-m", "venv", "--without-pip", folder)
    return folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def tar_of(members, mode="w"):
    data = io.BytesIO()
    with tarfile.open(fileobj=data, mode=mode) as archive:
        for name, content in members.items():
            header = tarfile.TarInfo(name)
            header.size = len(content)
            archive.addfile(header, io.BytesIO(content))
    return data.getvalue()


def zip_of(members, method=zipfile.ZIP_DEFLATED):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


def sql(path, statement):
    with closing(sqlite3.connect(path)) as database, database:
        return database.execute(statement).fetchall()


def capped(*arguments, **options):
    """Run the pywm command with at most 1 GB of memory and 10 seconds of processor time."""
    import resource

    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (1 << 30, 1 << 30))
        resource.setrlimit(resource.RLIMIT_CPU, (10, 10))

    return cli(*arguments, "--jobs", 1, preexec_fn=cap, **options)
