"""The helpers that the benchmarks share: their size, real packages to measure, and tables."""

import os
import platform
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from pywm.base.parallel import cores

T = TypeVar("T")

CACHE = Path(__file__).parent / ".work"
"""The folder that keeps downloads between runs."""
SMALLEST = bool(os.environ.get("PYWM_BENCH_SMALLEST"))
"""True if this run only has to show that the benchmark works. Its figures then mean nothing."""
KEYS = int(os.environ.get("PYWM_BENCH_KEYS", 1 if SMALLEST else 20))
"""How many keys a benchmark of resilience tries."""

# Pinned, so that figures can be compared. Django 5.2 is the last to run on Python 3.11.
VERSIONS = {
    "attrs": "26.1.0",
    "beets": "2.14.1",
    "boto3": "1.45.5",
    "botocore": "1.45.5",
    "celery": "5.7.0",
    "certifi": "2026.10.19.post1",
    "charset-normalizer": "3.5.3",
    "click": "8.5.1",
    "cryptography": "51.0.1",
    "django": "5.2.20",
    "docutils": "0.23.2",
    "fastapi": "0.168.3",
    "flask": "3.1.3",
    "h11": "0.16.0",
    "httpie": "3.2.4",
    "httpx": "0.29.0",
    "idna": "3.22",
    "itsdangerous": "2.2.0",
    "jinja2": "3.1.6",
    "markupsafe": "3.0.4",
    "mkdocs": "1.6.1",
    "packaging": "26.4",
    "pluggy": "1.7.0",
    "pydantic": "2.14.4",
    "pylint": "4.2.1",
    "pyyaml": "6.0.5",
    "requests": "2.34.2",
    "rich": "15.0.0",
    "scrapy": "2.19.0",
    "sqlalchemy": "2.1.10",
    "sqlparse": "0.6.1",
    "urllib3": "2.8.1",
}


def sized(full: T, smallest: T) -> T:
    """Return `full` in a real run, and `smallest` in a run that only tests the benchmark."""
    return smallest if SMALLEST else full


def download(name: str, *, sdist: bool = False) -> Path:
    """Return the path of a package's pinned wheel or sdist, which is downloaded only once."""
    folder = CACHE / f"{name}-{'sdist' if sdist else sys.implementation.cache_tag}"
    if not any(folder.glob("*")):
        kind = ["--no-binary" if sdist else "--only-binary", name]
        pip = [sys.executable, "-m", "pip", "download", "--quiet", "--no-deps", *kind]
        pip.append("--ignore-requires-python")  # Some packages cap the version needlessly.
        folder.mkdir(parents=True, exist_ok=True)
        # Benchmarks can run side by side, and none may find a file that is half written.
        with tempfile.TemporaryDirectory(dir=CACHE) as arriving:
            subprocess.run([*pip, "--dest", arriving, f"{name}=={VERSIONS[name]}"], check=True)
            (file,) = Path(arriving).iterdir()
            file.replace(folder / file.name)
    return next(folder.iterdir())


def package(name: str, work: Path) -> Path:
    """Return a new folder with the contents of a package's wheel."""
    shutil.unpack_archive(download(name), work / name, "zip")
    return work / name


@contextmanager
def workspace() -> Iterator[Path]:
    """Print which Python and machine are measured, and yield a temporary folder."""
    print(f"Python {platform.python_version()}, {platform.machine()}, {cores()} cores")
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table. Each row is printed as soon as `rows` yields it."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
