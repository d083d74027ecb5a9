"""Installing a wheel, unmarked and in each marked form, and importing all of its modules."""

import json
import re
import zipfile
from typing import NamedTuple

import pywm
from tests.helpers.support import KEY, python, run

FORMS = ("bytecode", "source", "mixed")

IMPORT_ALL = """
import importlib, json, os, sys
results = {}
for name in json.load(sys.stdin):
    try:
        results[name] = sorted(vars(importlib.import_module(name)).keys() - {"__warningregistry__"})
    except BaseException as error:
        results[name] = repr(error)
with open("names.json", "w") as file:
    json.dump(results, file)
os._exit(0)  # Some modules start threads.
"""


class Outcome(NamedTuple):
    """What marking a wheel in one form did to its modules."""

    modules: int
    """The number of modules that can be imported from the unmarked wheel."""
    refusal: str = ""
    """pywm's error message, if it refused to mark the wheel."""
    lost: dict[str, str] = {}  # noqa: RUF012
    """The modules that no longer import, or have lost a name, each with what went wrong."""
    unwarned: tuple[str, ...] = ()
    """The lost modules that pywm gave no warning about."""
    grown: tuple[str, ...] = ()
    """The modules that gained names. A package gains one for each submodule that is imported."""


def module_files(wheel):
    """Return a mapping from each module's import name to its file in the wheel."""
    with zipfile.ZipFile(wheel) as archive:
        found = (re.fullmatch(r"([\w/]+?)(/__init__)?(\.py|\..*so)", n) for n in archive.namelist())
    return {m[1].replace("/", "."): m[0] for m in found if m and not m[1].endswith("__main__")}


def options_for(form, files):
    """Return the options of `embed` for a form. "mixed" ships every second module as source."""
    every_other = [f"/{name}" for name in sorted(files)[1::2] if name.endswith(".py")]
    return {"as_source": {"bytecode": [], "source": ["*"], "mixed": every_other}[form]}


def names_in(wheel, modules, interpreter, work):
    """Install a wheel and import `modules`. Return each module's names, or its error's text."""
    install = ["install", "--no-deps", "--reinstall", "--offline", "--python", interpreter]
    python("-m", "uv", "pip", *install, wheel)
    run(interpreter, "-c", IMPORT_ALL, input=json.dumps(sorted(modules)), cwd=work)
    return json.loads((work / "names.json").read_text())


def marked_copy(wheel, form, options, work):
    """Return a marked wheel and the notes on it.

    Source is stamped, because `embed` needs more sites than `stamp` does, and so refuses more.
    """
    place = {"key": KEY, "output": work / form}
    if form == "source":
        done = pywm.stamp(wheel, ["Ann"], ledger=work / "ledger.db", **place, **options)
        return done.copies[0].output, done.notes
    done = pywm.embed(wheel, 20, **place, **options)
    return done.output, done.notes


def compare(wheel, interpreter, work):
    """Return the `Outcome` of marking a wheel in each of `FORMS`.

    `interpreter` belongs to an environment in which the wheel's dependencies are installed.
    """
    files = module_files(wheel)
    unmarked = names_in(wheel, files, interpreter, work)
    before = {module: names for module, names in unmarked.items() if isinstance(names, list)}
    outcomes = {}
    for form in FORMS:
        options = options_for(form, files.values())
        try:
            copy, notes = marked_copy(wheel, form, options, work)
        except pywm.InputError as error:
            outcomes[form] = Outcome(len(before), refusal=str(error))
            continue
        after = names_in(copy, files, interpreter, work)
        lost, grown = {}, []
        for module, names in before.items():
            if isinstance(after[module], str):
                lost[module] = after[module]
            elif missing := set(names) - set(after[module]):
                lost[module] = f"lacks {sorted(missing)}"
            elif after[module] != names:
                grown.append(module)
        unwarned = [module for module in lost if not any(files[module] in n for n in notes)]
        outcomes[form] = Outcome(len(before), "", lost, tuple(unwarned), tuple(grown))
    return outcomes
