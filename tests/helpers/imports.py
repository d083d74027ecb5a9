"""Installing a wheel, unmarked and in each marked form, and importing all of its modules."""

import json
import re
import zipfile
from typing import NamedTuple

import pywm
from tests.helpers.support import KEY, python, run

FORMS = ("bytecode", "source", "mixed")

# A child for each module, so that a crash, or a change to `sys.modules`, affects no other.
IMPORT_ALL = """
import importlib, json, os, signal, sys
results = {}
for name in json.load(sys.stdin):
    reader, writer = os.pipe()
    if not (child := os.fork()):
        signal.alarm(60)
        os.dup2(os.open(os.devnull, os.O_RDWR), 1)
        try:
            found = sorted(vars(importlib.import_module(name)).keys() - {"__warningregistry__"})
        except BaseException as error:
            found = repr(error)
        with open(writer, "w") as pipe:
            json.dump(found, pipe)
        os._exit(0)
    os.close(writer)
    with open(reader) as pipe:
        results[name] = json.loads(pipe.read() or '"crashed"')
    os.waitpid(child, 0)
    if "." not in name and isinstance(results[name], list) and name.isidentifier():
        importlib.import_module(name)  # Spares each child the loading of its package.
print("\\n" + json.dumps(results))
"""


class Outcome(NamedTuple):
    modules: int
    """How many import unmarked."""
    refusal: str = ""
    lost: dict[str, str] = {}  # noqa: RUF012
    """Those that no longer import, or have other names in them, and how."""
    unwarned: tuple[str, ...] = ()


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
    done = run(interpreter, "-c", IMPORT_ALL, input=json.dumps(sorted(modules)), cwd=work)
    return json.loads(done.stdout.splitlines()[-1])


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
        lost = {}
        for module, names in names_in(done.output, before, interpreter, work).items():
            if names != before[module]:
                is_error = isinstance(names, str)
                lost[module] = names if is_error else str(set(names) ^ set(before[module]))
        unwarned = [module for module in lost if not any(files[module] in n for n in done.notes)]
        outcomes[form] = Outcome(len(before), "", lost, tuple(unwarned))
    return outcomes
