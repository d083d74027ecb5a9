"""The types that a customer's mypy and pyright infer for the public names of a package."""

import ast
import json
import re
import sys

from tests.helpers.support import python

CHECKERS = ("mypy", "pyright")


def public_types(checker, folder):
    """Return the type that `checker` gives each public name in `folder`.

    The keys are the `reveal_type` lines that asked for the types.
    """
    probe = list(_probe(folder))
    (folder / "probe.py").write_text("\n".join(probe))
    found = _mypy(folder) if checker == "mypy" else _pyright(folder)
    (folder / "probe.py").unlink()
    types = {probe[line - 1]: _in_order(text) for line, text in found}
    assert len(types) == sum("reveal_type" in line for line in probe) > 0
    return types


def _mypy(folder):
    flags = ["--check-untyped-defs", "--follow-imports=silent", f"--cache-dir={folder / '.cache'}"]
    output = python("-m", "mypy", *flags, "probe.py", cwd=folder, status=None).stdout
    found = re.findall(r"^probe.py:(\d+): note: Revealed type is (.*)", output, re.MULTILINE)
    return [(int(line), text) for line, text in found]


def _pyright(folder):
    flags = ["--outputjson", "--pythonpath", sys.executable, "--pythonplatform", "Linux"]
    output = python("-m", "basedpyright", *flags, "probe.py", cwd=folder, status=None).stdout
    return [
        (each["range"]["start"]["line"] + 1, each["message"].partition('" is "')[2][:-1])
        for each in json.loads(output)["generalDiagnostics"]
        if each["severity"] == "information"
    ]


def _probe(folder):
    """Yield the lines of a program that calls `reveal_type` on each public name."""
    for path in sorted(folder.rglob("*.py")):
        module = ".".join(path.relative_to(folder).with_suffix("").parts)
        module = module.removesuffix(".__init__")
        body = ast.parse(path.read_bytes()).body
        yield f"import {module}"
        yield from (f"reveal_type({module}.{name})" for name in _public(_defined(body)))
        for scope in body:
            if isinstance(scope, ast.ClassDef):
                owner = f"{module}.{scope.name}"
                for name in _public(_defined(scope.body) | _set_on_self(scope)):
                    function = f"{owner}.{name}".replace(".", "_")
                    yield f"def {function}(x: {owner}) -> None: reveal_type(x.{name})"


def _defined(block):
    functions = (ast.FunctionDef, ast.AsyncFunctionDef)
    targets = [target for each in block if type(each) is ast.Assign for target in each.targets]
    names = {each.name for each in block if isinstance(each, functions)}
    return names | {target.id for target in targets if isinstance(target, ast.Name)}


def _set_on_self(scope):
    attributes = [node for node in ast.walk(scope) if isinstance(node, ast.Attribute)]
    stored = [each for each in attributes if isinstance(each.ctx, ast.Store)]
    return {each.attr for each in stored if ast.unparse(each.value) == "self"}


def _public(names):
    return sorted(name for name in names if not name.startswith("_") or name.endswith("__"))


def _in_order(text):
    """Sort the words of a union type. A checker lists the members in the order that it met them."""
    is_union = "|" in text or "Literal[" in text
    return " ".join(sorted(re.findall(r"[^\s|,()\[\]]+", text))) if is_union else text
