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
    modules: int
    """How many import unmarked."""
    refusal: str = ""
    lost: dict[str, str] = {}  # noqa: RUF012
    """Those that no longer import, or lack a name that they had, and how."""
    unwarned: tuple[str, ...] = ()
    grown: tuple[str, ...] = ()
    """Those that have further names, as a package does once more of it was imported."""


def module_files(wheel):
    """Return the file of each module, by the name under which it is imported."""
    with zipfile.ZipFile(wheel) as archive:
        found = (re.fullmatch(r"([\w/]+?)(/__init__)?(\.py|\..*so)", n) for n in archive.namelist())
    return {m[1].replace("/", "."): m[0] for m in found if m and not m[1].endswith("__main__")}


def options_for(form, files):
    every_other = [f"/{name}" for name in sorted(files)[1::2] if name.endswith(".py")]
    return {"as_source": {"bytecode": [], "source": ["*"], "mixed": every_other}[form]}


def names_in(wheel, modules, interpreter, work):
    install = ["install", "--no-deps", "--reinstall", "--offline", "--python", interpreter]
    python("-m", "uv", "pip", *install, wheel)
    run(interpreter, "-c", IMPORT_ALL, input=json.dumps(sorted(modules)), cwd=work)
    return json.loads((work / "names.json").read_text())


def compare(wheel, interpreter, work):
    """`interpreter` is that of an environment with the wheel's dependencies."""
    files = module_files(wheel)
    unmarked = names_in(wheel, files, interpreter, work)
    before = {module: names for module, names in unmarked.items() if isinstance(names, list)}
    outcomes = {}
    for form in FORMS:
        options = options_for(form, files.values())
        try:
            done = pywm.embed(wheel, 20, key=KEY, output=work / form, **options)
        except pywm.InputError as error:
            outcomes[form] = Outcome(len(before), refusal=str(error))
            continue
        after = names_in(done.output, files, interpreter, work)
        lost, grown = {}, []
        for module, names in before.items():
            if isinstance(after[module], str):
                lost[module] = after[module]
            elif missing := set(names) - set(after[module]):
                lost[module] = f"lacks {sorted(missing)}"
            elif after[module] != names:
                grown.append(module)
        unwarned = [module for module in lost if not any(files[module] in n for n in done.notes)]
        outcomes[form] = Outcome(len(before), "", lost, tuple(unwarned), tuple(grown))
    return outcomes
