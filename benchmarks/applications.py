"""Check that marked applications either work or get a warning.

The first table shows that popular libraries get few needless warnings. The second is for programs
that depend on their source or bytecode, and the third for pex and shiv bundles.
"""

import zipfile
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

import pywm
from benchmarks.common import download, sized, table, workspace
from tests.helpers.applications import KEYS as ALL_KEYS
from tests.helpers.applications import (
    NEED_SOURCE,
    NOT_INSTALLED,
    READ_BYTECODE,
    Application,
    make_bundle,
    marks_that_run,
    modules_to_keep,
    needs_of,
)
from tests.helpers.support import write

KEYS = sized(ALL_KEYS, ALL_KEYS[:2])
LIBRARIES = """
    attrs boto3 botocore certifi charset-normalizer click cryptography django fastapi flask httpx
    idna jinja2 packaging pydantic pyyaml requests rich sqlalchemy urllib3
"""

# These programs use libraries that are too large or too slow for the test suite.
HEAVY = {
    "Numba kernels": Application(
        "numba",
        {
            "maths.py": """
                import numpy as np

                def clean(x):
                    if np.isnan(x):
                        x = 0.0
                    return x

                def largest(xs):
                    best = 0.0
                    for i in range(len(xs)):
                        if not np.isnan(xs[i]):
                            best = max(best, clean(xs[i]))
                    return best
            """,
            "fast.py": """
                import maths, numba, numba.extending, numpy as np

                numba.extending.register_jitable(maths.clean)
                largest = numba.njit(maths.largest)

                @numba.njit
                def total(xs):
                    result = 0.0
                    for i in range(len(xs)):
                        if not np.isnan(xs[i]):
                            result += xs[i]
                    return result
            """,
        },
        "import fast, numpy; xs = numpy.array([1, numpy.nan, 2])\n"
        "print(fast.total(xs), fast.largest(xs))",
    ),
    "Dash pages": Application(
        "dash",
        {
            "board.py": "import dash\napp = dash.Dash(__name__, use_pages=True)",
            "pages/home.py": "import dash\ndash.register_page(__name__)\nlayout = dash.html.Div()",
        },
        "import board, dash; print(list(dash.page_registry))",
    ),
    "A Streamlit script": Application(
        "streamlit",
        {
            "home.py": "import streamlit as st, words\nst.title(words.TITLE)",
            "words.py": "TITLE = 'Hi'",
        },
        "import os; from streamlit.testing.v1 import AppTest\n"
        "print(AppTest.from_file(os.path.abspath('home.py')).run(timeout=60).title[0].value)",
    ),
    "`py.typed` without stubs": Application(
        "mypy",
        {"lib/py.typed": "", "lib/__init__.py": "def f() -> int: return 1"},
        "import os; from mypy import api\n"
        "print(api.run(['--cache-dir', os.devnull, '-c', 'import lib; reveal_type(lib.f())']))",
    ),
}

BUNDLES = [
    ("pex",),
    ("pex", "--venv"),
    ("pex", "--sh-boot"),
    ("pex", "--layout", "loose"),
    ("shiv",),
    ("shiv", "--no-modify", "--compile-pyc"),
]


def of_keys(count: int) -> str:
    return f"{count}/{len(KEYS)}"


def application_rows(work: Path) -> Iterator[list[str]]:
    """Yield a row for each application. It must work under every key, or always get a warning."""
    applications = READ_BYTECODE | NEED_SOURCE | NOT_INSTALLED | HEAVY
    for number, name in enumerate(sized(list(applications), ["Gunicorn settings"])):
        application = applications[name]
        if not find_spec(application.library):
            yield [name, "not installed", "", ""]
            continue
        source = write(work / str(number), application.files)
        expected, keep = application.output(source), modules_to_keep(source)
        assert not expected.startswith("failed"), expected
        works = named = works_if_kept = 0
        for trial, key in enumerate(KEYS):
            output = f"{source}-{trial}"
            done = pywm.embed(source, 20, key=key, output=output)
            works += application.output(done.output) == expected
            named += any("-source '" in note for note in done.notes)
            if keep:
                kept = pywm.embed(source, 20, key=key, keep_source=keep, output=f"{output}-kept")
                works_if_kept += application.output(kept.output) == expected
        assert len(KEYS) in (works, named), name
        yield [name, of_keys(works), of_keys(named), of_keys(works_if_kept) if keep else ""]


def bundle_rows(work: Path) -> Iterator[list[str]]:
    """Yield how often each kind of bundle runs its own marked modules.

    All copies of a bundle share a cache, from which a copy could wrongly run another copy's
    modules.
    """
    for number, (tool, *options) in enumerate(sized(BUNDLES, [("shiv",)])):
        (folder := work / f"bundle-{number}").mkdir()
        bundle, right = make_bundle(tool, folder, *options), 0
        for w, key in enumerate(KEYS):
            copy = pywm.embed(
                bundle, w, key=key, per_module=True, output=folder / f"{w}.{tool}"
            ).output
            right += marks_that_run(copy, folder, key) == [[w], [w]]
        yield [f"`{' '.join([tool, *options])}`", of_keys(right)]


def library_rows() -> Iterator[list[str]]:
    """Yield the reasons that pywm gives for keeping source in each popular wheel."""
    for name in sized(LIBRARIES.split(), ["requests"]):
        with zipfile.ZipFile(download(name)) as wheel:
            needs = needs_of({each: wheel.read(each) for each in wheel.namelist()})
        causes = [need.cause for need in needs]
        others = ", ".join(cause for cause in causes if cause != "py.typed")
        yield [name, others or "none", "yes" if "py.typed" in causes else ""]


def main() -> None:
    with workspace() as work:
        table(["Wheel", "Warnings", "`py.typed` warning"], library_rows())
        table(
            ["Input", "Works", "Warned of", "Works with the named source"], application_rows(work)
        )
        table(["Bundle", "Starts, and runs its own mark"], bundle_rows(work))


if __name__ == "__main__":
    main()
