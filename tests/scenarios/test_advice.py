"""Advice is tested by following it.

Each row provokes a warning or an error that names a command or an option, does what it says, and
sees the trouble go. A new message of that kind gets a row here. The advice on fetching what a
repository points to is followed in tests/containers/test_pointers.py.
"""

import errno
import functools
import hashlib
import json
import os
import re
import shlex
import shutil
import sys
from collections.abc import Mapping
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple

import click
import openpyxl
import pytest
from click.testing import CliRunner

import pywm
import pywm.backend
from pywm.carriers.constants import strings
from pywm.carriers.pieces import split
from pywm.cli.group import group
from tests.helpers.authority import Authority, serving
from tests.helpers.programs import module
from tests.helpers.repositories import git, make_repository
from tests.helpers.support import (
    FROZEN,
    FROZEN_SECRET,
    KEY,
    SAMPLES,
    SECRET,
    TAG,
    make_wheel,
    posix_only,
    run,
    slow,
    sql,
    write,
)

pytestmark = pytest.mark.on_one_version


class Advice(NamedTuple):
    """A message, how to get it, and how to follow it.

    `provoke` and `follow` are steps: command lines, separated by semicolons, or lists that may also
    hold functions, and mappings of files to write. In `follow`, `AGAIN` stands for the last step of
    `provoke`, and `$1` and so on for what the groups of `says` matched. `$HERE` is the working
    folder, `$PYTHON` this interpreter, `$TSA` a timestamp authority and `$ROOT` its certificate.
    """

    says: str
    """A regular expression. The last step of `provoke` prints it, and that of `follow` does not."""
    provoke: object
    follow: object
    gives: str = ""
    """What the last step of `follow` has to print. That step has to succeed in any case."""
    stays: bool = False
    """Whether the message is still true afterwards, and so is printed again."""
    patches: Mapping[str, object] = MappingProxyType({})
    """Values to set meanwhile, by dotted name. Most are limits that a small file is to exceed."""


INVOICE = (SAMPLES / "invoice.py").read_text()
BLANKS = strings.blanks_for("core.py", b"x = 1").encode()
EXTENSION = b"\x7fELF\2\1\1" + bytes(4000) + b"\0PyInit_core\0"
ONE_OF_TWO_PREPARED = {"app/core.so": EXTENSION, "app/other.so": EXTENSION + BLANKS}
FIXED_SITES = "".join(f"def f{n}(o):\n    if o:\n        o.a{n}()\n    o.b()\n" for n in range(99))
MIGRATION = {"app/up.py": "revision = down_revision = None\ndef upgrade(): pass"}
ADD_ON = {"app/__init__.py": "bl_info = {'name': 'Tool'}"}
FILES = {
    "app.py": INVOICE,
    "app/main.py": INVOICE,
    "rules.py": module("rules", 70),
    "small.py": module("small", 30),
    "vendor.key": SECRET,
}

EMBED = "pywm embed app.py --w 20"
EMBED_FOLDER = "pywm embed app --w 20"
LEDGER = "--ledger ledger.db"
PLACE = f"{LEDGER} -o copies"
STAMP = f"pywm stamp app.py --to Ann {PLACE}"
STAMP_FOLDER = f"pywm stamp app --to Ann {PLACE}"
STAMP_LIST = f"pywm stamp app.py --recipients list.csv {PLACE}"
STAMP_SMALL = f"pywm stamp small.py --to Ann --as-source '*' {PLACE}"
TRACE = f"pywm trace copies {LEDGER}"
CHECKPOINT = f"pywm ledger checkpoint {LEDGER}"
PEX = "PEX_ROOT=$HERE/pex python -m pex --no-index demo-1.0-py3-none-any.whl"
NO_KEY = "PYWM_KEY=-"
"""In a command line, a hyphen unsets a variable."""


def project(settings=""):
    """Return the files of a project that the command `build` builds with pywm's backend."""
    about = "[project]\nname = 'tool'\nversion = '1'\ndescription = 'An app'\n"
    backend = "" if "backend" in settings else "backend = 'flit_core.buildapi'\n"
    return {"pyproject.toml": f"{about}[tool.pywm]\n{backend}{settings}", "tool.py": INVOICE}


def installed(name):
    """Return the files of a distribution that `pip install --target app` took from an index."""
    return {
        f"app/{name}/core.py": module(name, 20),
        f"app/{name}-1.dist-info/RECORD": f"{name}/core.py,,",
    }


def pex_without_own_distribution():
    files = {
        name.replace("app/", "app/.deps/a-1.whl/"): text for name, text in installed("a").items()
    }
    return files | {"app/PEX-INFO": json.dumps({"entry_point": "main"}), "app/__main__.py": ""}


def compile_prepared(name, folder="app"):
    """Return a step that stands in for a compiler, which keeps a prepared module's strings."""
    return lambda: write(Path(folder), {"core.so": EXTENSION + Path("prepared", name).read_bytes()})


def two_sheets():
    book = openpyxl.Workbook()
    for sheet, title in [(book.active, "Customer"), (book.create_sheet(), "Reseller")]:
        sheet.append([title, "City"])
        sheet.append([f"{title} Ltd", "Oslo"])
    book.save("list.xlsx")


def frozen(name, copy):
    return lambda: shutil.copy(FROZEN / name, copy)


def on_ledger(statement):
    return lambda: sql("ledger.db", statement)


def back_up():
    shutil.copy("ledger.db", "backup.db")


def needing(tool, advice):
    return pytest.param(advice, marks=pytest.mark.skipif(not shutil.which(tool), reason=tool))


def shallow_clone():
    make_repository(Path("origin"), [{"a.pyc": Path("app.pyc").read_bytes()}, {"a.pyc": None}])
    git(".", "clone", "--depth=1", Path("origin").absolute().as_uri(), "leak")


def refuse_to_fork(*_):
    raise OSError(errno.EAGAIN, "Resource temporarily unavailable")


KEYS = [
    Advice("`(pywm keygen)` makes a key", f"{NO_KEY} {EMBED}", "$1 -o k; AGAIN --key-file k"),
    Advice(
        "no key; set PYWM_KEY or (\\w+)", f"{NO_KEY} {EMBED}", f"{NO_KEY} $1=vendor.key {EMBED}"
    ),
    Advice("guess; `(pywm keygen)`", f"PYWM_KEY=abc {EMBED}", "$1 -o k; AGAIN --key-file k"),
    Advice("empty; make one with `(.*)`", f"PYWM_KEY= {EMBED}", "$1 -o k; AGAIN --key-file k"),
    Advice(
        "too large for a key file; make one with `(.*) FILE`",
        [{"big": "x" * 100_000}, f"{EMBED} --key-file big"],
        f"$1 k; {EMBED} --key-file k",
    ),
    Advice("did you mean (--key-file)", f"{EMBED} --key vendor.key", f"{EMBED} $1 vendor.key"),
    Advice("check (--key-file)", f"{EMBED} --key-file typo", f"{EMBED} $1 vendor.key"),
    Advice("both set; unset one", f"PYWM_KEY_FILE=vendor.key {EMBED}", f"{NO_KEY} AGAIN"),
    Advice("or --key-file, not both", f"{EMBED} --key a --key-file b", f"{EMBED} --key a"),
]

MARKING = [
    Advice("; add (--.*)", [MIGRATION, EMBED_FOLDER], "AGAIN $1"),
    Advice("; add (--.*)", [MIGRATION, f"{EMBED_FOLDER} --carrier graphs"], "AGAIN $1"),
    Advice("; add (--.*)", [MIGRATION, f"{EMBED_FOLDER} --plain"], "AGAIN $1"),
    Advice("; add (--.*)", [MIGRATION, f"{EMBED_FOLDER} --needs-source fail"], "AGAIN $1"),
    Advice("Blender.*; add (--.*)", [ADD_ON, EMBED_FOLDER], "AGAIN $1"),
    Advice("templates.*; add (--.*)", [{"app/templates/a.py": ""}, EMBED_FOLDER], "AGAIN $1"),
    Advice(
        "stubgen writes, or add (--.*)",
        [{"app/b/py.typed": "", "app/b/a.py": ""}, EMBED_FOLDER],
        "AGAIN $1",
    ),
    Advice(
        "stubgen writes, or add (--.*)",
        [{"app/b/py.typed": "", "app/b/a.py": ""}, f"{EMBED_FOLDER} --plain"],
        "AGAIN $1",
    ),
    Advice("syntax error.* (--keep-source)", [{"app/a.py": "def"}, EMBED_FOLDER], "AGAIN $1 a.py"),
    Advice(
        "nested more than.* (--keep-source)",
        [{"app/a.py": "f = " + "lambda: " * 300 + "1"}, EMBED_FOLDER],
        "AGAIN $1 a.py",
    ),
    Advice(
        "larger than.* (--keep-source)",
        [{"app/a.py": "#" * 200_000}, EMBED_FOLDER],
        "AGAIN $1 a.py",
        patches={"pywm.base.limits.MODULE_BYTES": 100_000},
    ),
    Advice("capitals.* (--exclude) the", [{"app/A.PY": ""}, EMBED_FOLDER], "AGAIN $1 A.PY"),
    Advice(
        "cannot carry graphs; use (--keep-source)",
        [MIGRATION, f"{EMBED_FOLDER} --carrier graphs --as-source up.py"],
        f"{EMBED_FOLDER} --carrier graphs $1 up.py",
    ),
    Advice(
        "no module to mark; narrow it, or use (--as-source)",
        "pywm embed rules.py --w 20 --keep-source '*'",
        "pywm embed rules.py --w 20 $1 '*'",
    ),
    Advice("widen (--include)", f"{EMBED_FOLDER} --include typo", f"{EMBED_FOLDER} $1 '*'"),
    Advice("narrow (--exclude)", f"{EMBED_FOLDER} --exclude '*'", f"{EMBED_FOLDER} $1 tests"),
    Advice(
        "leave out --form half",
        "pywm embed app.py --w 1 --plain --form half",
        "pywm embed app.py --w 1 --plain",
    ),
    Advice("with --plain, w starts at (1)", "pywm embed app.py --plain --w 0", "AGAIN --w $1"),
    Advice(
        "needs a key; leave out --plain",
        "pywm embed rules.py --w 20 --carrier branches --plain",
        "pywm embed rules.py --w 20 --carrier branches",
    ),
    Advice(
        "blanks need a key; leave out --plain",
        [{"app/core.so": EXTENSION + BLANKS}, f"{EMBED_FOLDER} --plain"],
        EMBED_FOLDER,
    ),
    Advice(
        "use `(pywm stamp)`, whose ledger says which sites count",
        [
            {"rules.py": module("rules", 50) + FIXED_SITES},
            "pywm embed rules.py --w 20 --as-source '*'",
        ],
        f"$1 rules.py --to Ann --as-source '*' {PLACE}; {TRACE}",
    ),
    Advice(
        "source that `(pywm prepare)` has written",
        f"{STAMP} --as-source '*'",
        f"$1 app.py -o ready; pywm stamp ready/app.py --as-source '*' --to Ann {PLACE}; {TRACE}",
        "Ann",
    ),
    Advice("higher risk with (--max-error)", STAMP_SMALL, f"AGAIN $1 1e-3; {TRACE} $1 1e-3", "Ann"),
    Advice(
        "not a profile; make one with `(.*) FILE program.py`",
        f"{EMBED} --profile app.py",
        f"$1 profile app.py; {EMBED} --profile profile",
    ),
    Advice(
        "look like dependencies.* (--include)",
        [installed("a"), EMBED_FOLDER],
        "AGAIN $1 a $1 main.py --json",
        "a/core.py",
    ),
    Advice(
        "name your own packages with (--include)",
        [installed("a") | installed("b"), lambda: os.remove("app/main.py"), EMBED_FOLDER],
        "AGAIN $1 a",
    ),
    Advice(
        "entry point is in no distribution.* (--include)",
        [pex_without_own_distribution(), EMBED_FOLDER],
        "AGAIN $1 a $1 main.py --json",
        "a/core.py",
    ),
    Advice("overlap the input.* with (-o)", f"{EMBED_FOLDER} -o app/out", "AGAIN $1 out"),
    Advice("would lose.* with (-o)", [{"marked/app/notes": "1"}, EMBED_FOLDER], "AGAIN $1 out"),
    Advice("not a regular file.* with (-o)", f"{EMBED} -o {os.devnull}", "AGAIN $1 out.pyc"),
    Advice("sets budget.*pass the options", [project("budget = 5"), EMBED], "AGAIN --budget 5"),
    Advice(
        "sets .*pass the options",
        [project("budget = 5\nw = 20\nplain = false"), STAMP],
        "AGAIN --budget 5",
    ),
    Advice(
        "unless (--include) names it",
        [{"app/_version.py": "version = '1'"}, "pywm prepare app -o out -v"],
        "AGAIN $1 _version.py",
    ),
    Advice(
        "has no blanks.* or (--exclude) it",
        [{"app/a.py": "#" * 60_000}, "pywm prepare app -o out"],
        "AGAIN $1 a.py",
        patches={"pywm.base.limits.PREPARED_BYTES": 50_000},
    ),
    Advice(
        "no record of writing it.* with (-o)",
        [{"out/a": "1"}, "pywm prepare app -o out"],
        "AGAIN $1 new",
    ),
]

COMPILED = [
    Advice(
        "add (--drop-shadowed)",
        [{"app/core.py": "x = 1", "app/core.so": EXTENSION + BLANKS}, EMBED_FOLDER],
        "AGAIN $1",
        "left out 1 shadowed module",
    ),
    Advice(
        "run `(pywm prepare)` on the source",
        [{"app/core.so": EXTENSION}, EMBED_FOLDER],
        ["$1 rules.py -o prepared", compile_prepared("rules.py"), "AGAIN"],
    ),
    Advice(
        "`(prepare -v)` lists what gets blanks only with (--include)",
        [ONE_OF_TWO_PREPARED, EMBED_FOLDER],
        [
            {"src/_version.py": "version = '1'"},
            "pywm $1 src -o prepared $2 _version.py",
            compile_prepared("_version.py"),
            "AGAIN",
        ],
    ),
    Advice(
        "ship it unmarked with (--exclude)",
        [{"app/core.so": EXTENSION}, EMBED_FOLDER],
        "AGAIN $1 core.so",
        patches={"pywm.base.limits.NATIVE_BYTES": 3000},
    ),
    Advice(
        "or what was compiled from the output of `(pywm prepare)`",
        [{"empty/notes": "1"}, "pywm embed empty --w 20"],
        ["$1 rules.py -o prepared", compile_prepared("rules.py", "empty"), "AGAIN"],
    ),
    slow(
        Advice(
            "build the pex without --layout packed",
            [
                lambda: make_wheel(Path(), {"demo.py": INVOICE}),
                f"{PEX} --layout packed -o a.pex",
                "pywm embed a.pex --w 20",
            ],
            f"{PEX} -o b.pex; pywm embed b.pex --w 20",
        )
    ),
]

STAMPING = [
    Advice(
        "at this (--max-error); allow a higher one",
        f"{STAMP} --max-error 2^-900",
        f"AGAIN $1 2^-40; {TRACE}",
    ),
    Advice(
        "build again with (PYWM_UNMARKED=1)",
        [
            project(),
            "PYWM_W=20 build",
            lambda: os.rename("dist", "old"),
            f"pywm stamp old/tool-1-{TAG}-none-any.whl --to Ann {PLACE}",
        ],
        f"$1 build; pywm stamp dist/tool-1-py2.py3-none-any.whl --to Ann {PLACE}",
    ),
    Advice("give its path with (--python)", f"{STAMP} --python 3.13.999", f"{STAMP} $1 $PYTHON"),
    Advice("give a version such as ([0-9.]+)", f"{STAMP} --python 2.7", f"{STAMP} --python $1"),
    Advice(
        "cannot run on this Python.* with (--as-source '.')",
        [
            lambda: make_wheel(Path(), {"rules.py": FILES["rules.py"]}, tag="cp39-cp39-any"),
            f"pywm stamp demo-1.0-cp39-cp39-any.whl --to Ann {PLACE}",
        ],
        "AGAIN $1",
    ),
    Advice(
        "a copy for Python 3.0; choose another place with (-o)",
        f"{STAMP}; {STAMP}",
        "AGAIN $1 elsewhere",
        patches={"pywm.tracing.enrolment._other_python": lambda path: "3.0"},
    ),
    Advice(
        "for --label; add one that holds {}",
        f"{STAMP_FOLDER} --label who.json",
        [{"app/who.json": "{}"}, "AGAIN"],
    ),
    Advice(
        "for (--label); .* or name one of (.*)",
        [{"app/who.json": "{}"}, f"{STAMP_FOLDER} --label typo.json"],
        "AGAIN $1 $2",
    ),
    Advice(
        "only a wheel, folder or zip file takes a (--label)",
        [{"app/who.json": "{}"}, f"{STAMP} --label who.json"],
        f"{STAMP_FOLDER} $1 who.json",
    ),
    Advice(
        "and needs (--label)",
        [
            {"app/who.json": "{}", "list.csv": "name,city\nAnn,Oslo"},
            f"pywm stamp app --recipients list.csv {PLACE} --detail city",
        ],
        "AGAIN $1 who.json",
    ),
    Advice(
        "list.csv: inside the input, so every recipient gets the list; keep it elsewhere",
        [{"app/list.csv": "name\nAnn"}, f"pywm stamp app --recipients app/list.csv {PLACE}"],
        [
            lambda: os.rename("app/list.csv", "list.csv"),
            lambda: shutil.rmtree("copies"),
            f"pywm stamp app --recipients list.csv {PLACE}",
        ],
    ),
    Advice("give either (--to) NAME", f"pywm stamp app.py {PLACE}", "AGAIN $1 Ann"),
    Advice(
        "needs (--recipients) FILE",
        [{"list.csv": "Who\nAnn"}, f"{STAMP} --name-column Who"],
        f"pywm stamp app.py {PLACE} --name-column Who $1 list.csv",
    ),
    Advice(
        "check (--ledger)", f"{STAMP}; pywm stamp app.py --to Ann -o copies --ledger typo.db", STAMP
    ),
    Advice(
        "pass (--force)",
        f"{STAMP}; pywm stamp app.py --to Ann -o copies --ledger new.db",
        "AGAIN $1",
    ),
    Advice(
        "pass (--force)",
        f"{STAMP_FOLDER}; pywm stamp app --to Ann -o copies --ledger new.db",
        "AGAIN $1",
    ),
    Advice(
        "pass (--allow-marked)",
        [
            STAMP,
            lambda: shutil.copy(*Path("copies").glob("*/*"), "ann.pyc"),
            f"pywm stamp ann.pyc --to Bob {PLACE}",
        ],
        "AGAIN $1",
    ),
    Advice(
        'If they are one, stamp for (".*") and',
        f"{STAMP}; pywm stamp app.py --to 'Ann Ltd' {PLACE}",
        f"pywm stamp app.py --to $1 {PLACE}",
    ),
    Advice(
        "`(pywm ledger rename .*)`",
        f"{STAMP}; pywm stamp app.py --to 'Ann Ltd' {PLACE} --dry-run",
        "$1; AGAIN",
        "0 new and 1 known",
    ),
    Advice(
        "as in (--encoding cp1251)",
        [{"list.csv": "name\nЖиль".encode("cp1251")}, STAMP_LIST],
        "AGAIN $1",
        "Жиль",
    ),
    Advice(
        "give (--name-column), add",
        [{"list.csv": "Who,City\nAnn,Oslo"}, STAMP_LIST],
        "AGAIN $1 Who",
        "Ann",
    ),
    Advice(
        "names as (--name-column)",
        [{"list.csv": "Who,City\nAnn,Oslo"}, f"{STAMP_LIST} --name-column Typo"],
        "AGAIN $1 Who",
        "Ann",
    ),
    Advice(
        "warning.* (--name-column) chooses",
        [{"list.csv": "Customer,Contact\nAcme,Ann"}, STAMP_LIST],
        "AGAIN $1 Contact",
        "Ann",
    ),
    Advice(
        "give (--name-column) to choose it",
        [{"list.csv": "Customer,City\n17,Oslo"}, STAMP_LIST],
        "AGAIN $1 Customer",
        "17",
    ),
    Advice(
        "its title as (--name-column)",
        [{"list.csv": "Ann\nCustomer\nBob"}, STAMP_LIST],
        [{"list.csv": "Customer\nAnn\nBob"}, "AGAIN $1 Customer"],
        "2 copies",
    ),
    Advice(
        "give a (--name-column) that only one has",
        [two_sheets, f"pywm stamp app.py --recipients list.xlsx {PLACE}"],
        "AGAIN $1 Reseller",
        "Reseller Ltd",
    ),
    Advice(
        "remove it, and stamp for such a recipient separately, with (--to)",
        [{"list.csv": "name\nAnn\nTotal"}, STAMP_LIST],
        [{"list.csv": "name\nAnn"}, "AGAIN", f"pywm stamp app.py $1 Total {PLACE}"],
    ),
]

LEDGERS = [
    Advice("`pywm stamp` makes one", f"pywm ledger list {LEDGER}", f"{STAMP}; AGAIN"),
    Advice("is empty.*stamp again", [{"ledger.db": ""}, CHECKPOINT], f"{STAMP}; AGAIN"),
    Advice(
        "run `pywm stamp` first", f"pywm ledger create {LEDGER}; {CHECKPOINT}", f"{STAMP}; AGAIN"
    ),
    Advice(
        "`(pywm ledger list)` shows",
        f"{STAMP}; pywm ledger rename Anne Bob {LEDGER}",
        f"$1 {LEDGER}",
        "Ann",
    ),
    Advice(
        "only `(pywm trace)` takes several ledgers",
        f"{STAMP}; pywm ledger create --ledger b.db; {CHECKPOINT} --ledger b.db",
        f"$1 copies {LEDGER} --ledger b.db",
    ),
    Advice(
        "`(pywm trace)` takes both ledgers",
        f"{STAMP}; pywm stamp app.py --to Ann --ledger b.db -o b; pywm ledger merge b.db {LEDGER}",
        f"$1 b {LEDGER} --ledger b.db",
    ),
    Advice(
        "`(pywm trace)` takes both ledgers, each with its own --ledger and --key-file",
        [
            STAMP,
            "pywm keygen -o k",
            "pywm stamp app.py --to Bob --ledger b.db -o b --key-file k",
            f"pywm ledger merge b.db {LEDGER}",
        ],
        f"$1 b {LEDGER} --key-file vendor.key --ledger b.db --key-file k",
    ),
    Advice(
        "`(pywm ledger merge)` brings deleted rows back",
        [STAMP, CHECKPOINT, back_up, on_ledger("DELETE FROM copies"), TRACE],
        f"$1 backup.db {LEDGER}; AGAIN",
    ),
    Advice(
        "deleted or edited; restore a backup",
        [STAMP, CHECKPOINT, back_up, on_ledger("UPDATE copies SET version = '9'"), TRACE],
        [lambda: shutil.copy("backup.db", "ledger.db"), "AGAIN"],
    ),
    Advice(
        "change names with `(pywm ledger rename)` only",
        [STAMP, on_ledger("UPDATE recipients SET name = 'Bob'"), TRACE],
        [on_ledger("UPDATE recipients SET name = 'Ann'"), f"$1 Ann Bob {LEDGER}", "AGAIN"],
        "Bob",
    ),
    Advice(
        "`(pywm ledger checkpoint)` authenticates them",
        [
            {"k": FROZEN_SECRET},
            frozen("ledger.db", "ledger.db"),
            frozen("stamped.pyc", "leak"),
            f"pywm trace leak {LEDGER} --key-file k",
        ],
        f"$1 {LEDGER} --key-file k; AGAIN",
    ),
    Advice(
        "no `(pywm ledger checkpoint)` covers", f"{STAMP}; {TRACE} --proof p", f"$1 {LEDGER}; AGAIN"
    ),
    Advice("or use (--tsa)", f"{STAMP}; {CHECKPOINT}", "AGAIN $1 $TSA", "timestamped"),
    Advice("needs (--tsa) URL", f"{STAMP}; {CHECKPOINT} --tsa-root $ROOT", "AGAIN $1 $TSA"),
    Advice("give (--tsa) another", f"{STAMP}; {CHECKPOINT} --tsa nonsense", "AGAIN $1 $TSA"),
    Advice(
        "unverified without (--tsa-root)", f"{STAMP}; {CHECKPOINT} --tsa $TSA", "AGAIN $1 $ROOT"
    ),
    Advice(
        "unverified without (--tsa-root)",
        f"{STAMP}; {CHECKPOINT} --tsa $TSA; {TRACE} --proof p; pywm check p copies",
        "AGAIN $1 $ROOT",
        "timestamped",
    ),
]

SEARCHING = [
    pytest.param(
        Advice(
            r"(\S+): a link out of the folder; name it too",
            [EMBED_FOLDER, lambda: os.symlink("../marked", "app/lib"), "pywm extract app"],
            "AGAIN $1",
        ),
        marks=posix_only,
    ),
    Advice(
        "too much junk.* use `(pywm verify)`",
        [
            {
                "leak": bytes(100)
                + b"".join(map(strings.encode, split(20, KEY)[::2] + split(21, KEY)[::2]))
            },
            "pywm extract leak",
        ],
        "$1 leak --w 20",
        patches={"pywm.base.limits.COMBINATIONS": 0},
    ),
    Advice(
        "cannot start a worker.* try (--jobs 1)",
        f"{EMBED} --jobs 1; pywm extract app.pyc --jobs 2",
        "AGAIN $1",
        patches={
            "pywm.base.parallel._FEWEST_ITEMS": 1,
            "concurrent.futures.ProcessPoolExecutor.submit": refuse_to_fork,
        },
    ),
    Advice(
        "only `(pywm trace)` takes several\\n",
        f"{STAMP}; pywm keygen -o k; pywm extract copies --key-file vendor.key --key-file k",
        f"$1 copies {LEDGER} --key-file vendor.key --key-file k",
    ),
    needing(
        "git",
        Advice(
            "search a full clone, made without --depth",
            [EMBED, shallow_clone, "pywm extract leak"],
            "git clone origin full; pywm extract full",
        ),
    ),
    needing(
        "zstd",
        Advice(
            "unpack it with xz or `(.*)`",
            [
                EMBED,
                lambda: run("zstd --long=29 <app.pyc >leak.zst", shell=True),
                "pywm extract leak.zst",
            ],
            "$1 leak.zst; pywm extract leak",
        ),
    ),
    Advice("extract it with (--plain)", f"{EMBED} --plain; pywm extract app.pyc", "AGAIN $1", "20"),
    Advice(
        "let `pywm trace` or `(pywm verify)` score",
        "pywm embed rules.py --w 20 --as-source '*'; pywm extract marked",
        "$1 marked --w 20",
    ),
    Advice(
        "with (--max-error) it takes fewer",
        f"{STAMP_SMALL} --max-error 1e-3; {TRACE}",
        "AGAIN $1 1e-3",
    ),
    Advice(
        "traced with (--max-error), give the same",
        f"{STAMP_SMALL} --max-error 1e-3; {TRACE} --max-error 1e-3 --proof p; pywm check p copies",
        "AGAIN $1 1e-3",
    ),
    Advice(
        "more unreadable files, which (--json) lists",
        [EMBED, {f"leak/{n:02}.pyc": "junk" for n in range(25)}, "pywm extract app.pyc leak"],
        "AGAIN $1",
        "24.pyc",
        stays=True,
    ),
    Advice("need (--report)", f"{EMBED}; pywm extract app.pyc --case 1", "AGAIN $1 r.html"),
    Advice(
        "or (--no-details), not both",
        f"{STAMP}; {TRACE} --report r.html --detail a --no-details",
        f"{TRACE} --report r.html $1",
    ),
    Advice(
        "choose another with (--function)",
        f"{EMBED}; pywm show app.pyc --format dot",
        "AGAIN $1 Invoice.add",
    ),
    Advice("or give (--format)", "pywm graph 20 -o graph.png", "AGAIN $1 svg"),
    Advice(
        "for a picture; use (--format dot)",
        [EMBED, "pywm show app.pyc --format svg"],
        "AGAIN $1",
        patches={"pywm.report.function._MOST_BOXES": 1},
    ),
    Advice(
        "too much to show; try `(pywm extract)`",
        [EMBED, "pywm show app.pyc"],
        "$1 app.pyc",
        patches={"pywm.watermark.flow_graphs._MOST_BLOCKS": 1},
    ),
    Advice(
        "no intact graph; `(pywm verify)`",
        "pywm embed rules.py --w 20 --carrier branches; pywm show rules.pyc",
        "$1 rules.pyc --w 20",
    ),
]

BUILDING = [
    Advice(
        "uv caches this copy.* or set cache-keys",
        [project(), {"CACHEDIR.TAG": ""}, "UV=uv PYWM_W=20 build"],
        [project("[tool.uv]\ncache-keys = [{file = 'pyproject.toml'}, {env = 'PYWM_W'}]"), "AGAIN"],
    ),
    Advice("no w to embed; set (PYWM_W)", [project(), "build"], "$1=20 build"),
    Advice("or `w` in", [project(), "build"], [project("w = 20"), "build"]),
    Advice("set (PYWM_TO) and (PYWM_LEDGER)", [project(), "build"], "$1=Ann $2=$HERE/l.db build"),
    Advice(
        "`pywm stamp`, set (PYWM_UNMARKED=1)",
        [project(), "build"],
        f"$1 build; pywm stamp dist/tool-1-py2.py3-none-any.whl --to Ann {PLACE}",
    ),
    Advice(
        "set both PYWM_TO and (PYWM_LEDGER)",
        [project(), "PYWM_TO=Ann build"],
        "$1=$HERE/l.db AGAIN",
    ),
    Advice(
        "give an absolute path",
        [project(), "PYWM_TO=Ann PYWM_LEDGER=l.db build"],
        "PYWM_TO=Ann PYWM_LEDGER=$HERE/l.db build",
    ),
    Advice("PYWM_W; unset one", [project(), "PYWM_UNMARKED=1 PYWM_W=20 build"], "PYWM_W=20 build"),
    Advice(
        "not be in the project; set PYWM_KEY or (\\w+)",
        [project("w = 1\nkey = 'a'"), "build"],
        [project("w = 1"), f"{NO_KEY} $1=vendor.key build"],
    ),
    Advice(
        "did you mean (budget)",
        [project("w = 1\nbuget = 5"), "build"],
        [project("w = 1\nbudget = 5"), "build"],
    ),
    Advice(
        "name the real backend",
        [project("w = 1\nbackend = 1"), "build"],
        [project("w = 1"), "build"],
    ),
    Advice(
        "check its spelling",
        [project("w = 1\nbackend = 'flit.core'"), "build"],
        [project("w = 1"), "build"],
    ),
]


@click.command()
def build():
    os.makedirs("dist", exist_ok=True)
    pywm.backend.build_wheel(os.path.abspath("dist"))


def take(steps, variables):
    """Return the exit status and the output of the last step. The others have to succeed."""
    status, output = 0, ""
    for step in steps:
        assert status == 0, output
        if isinstance(step, dict):
            write(Path(), step)
        elif callable(step):
            step()
        else:
            line = step.replace("AGAIN", variables.get("AGAIN", ""))
            line = re.sub(r"\$(\w+)", lambda name: variables[name[1]], line)
            status, output = execute(shlex.split(line))
    return status, output


def execute(words):
    """Run pywm in this process, since starting one for each command would take minutes."""
    env = {"PYWM_KEY": SECRET}
    while "=" in words[0]:
        name, _, value = words.pop(0).partition("=")
        env[name] = None if value == "-" else value
    if words[0] not in ("pywm", "build"):
        return 0, run(
            sys.executable if words[0] == "python" else words[0], *words[1:], env=env
        ).stdout
    command = group if words[0] == "pywm" else build
    done = CliRunner().invoke(command, words[1:], env=env, catch_exceptions=False)
    return done.exit_code, done.output


def as_steps(steps):
    return steps.split("; ") if isinstance(steps, str) else steps


@pytest.fixture(scope="module")
def authority(tmp_path_factory):
    if not shutil.which("openssl"):
        pytest.skip("needs openssl")
    authority = Authority(tmp_path_factory.mktemp("authority") / "tsa")
    with serving(authority.reply) as url:
        yield {"TSA": url, "ROOT": shlex.quote(str(authority.root))}


scrypt_once = functools.cache(hashlib.scrypt)
"""Deriving the key would take most of each command's time."""


@pytest.mark.parametrize(
    "advice",
    [*KEYS, *MARKING, *COMPILED, *STAMPING, *LEDGERS, *SEARCHING, *BUILDING],
    ids=lambda advice: re.sub(r"\W+", " ", advice.says).strip(),
)
def test_following_the_advice_ends_the_trouble(advice, tmp_path, monkeypatch, request):
    monkeypatch.chdir(write(tmp_path, FILES))
    monkeypatch.setattr(hashlib, "scrypt", scrypt_once)
    variables = {"HERE": shlex.quote(str(tmp_path)), "PYTHON": shlex.quote(sys.executable)}
    if "$TSA" in repr(advice):
        variables |= request.getfixturevalue("authority")
    for name, value in advice.patches.items():
        monkeypatch.setattr(name, value)
    provoke = as_steps(advice.provoke)

    _, output = take(provoke, variables)
    said = re.search(advice.says, output)
    assert said, output
    variables |= {str(n): text for n, text in enumerate(said.groups(), 1)} | {"AGAIN": provoke[-1]}
    status, output = take(as_steps(advice.follow), variables)
    assert status == 0, output
    assert advice.gives in output
    assert bool(re.search(advice.says, output)) == advice.stays
