"""The options of `embed` and `stamp`."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Literal, TypedDict

from pywm.base.arguments import StrPath
from pywm.base.errors import UsageError
from pywm.base.threshold import DEFAULT_MAX_ERROR, Threshold

_HUGE_BUDGET = 1e9


class EmbedOptions(TypedDict, total=False):
    """The keyword arguments that `Options` checks. docs/command-line.md describes each."""

    form: Literal["auto", "f1", "f2"]
    budget: float
    include: Sequence[str]
    exclude: Sequence[str]
    keep_source: Sequence[str]
    per_module: bool
    optimize: int
    profile: StrPath | None
    carrier: Literal["both", "graphs", "branches"]
    as_source: Sequence[str]
    needs_source: Literal["warn", "keep", "fail"]
    max_error: float


@dataclass
class Options:
    form: Literal["auto", "f1", "f2"] = "auto"
    budget: float = 10
    include: Sequence[str] = ()
    exclude: Sequence[str] = ()
    keep_source: Sequence[str] = ()
    per_module: bool = False
    optimize: int = 0
    profile: StrPath | None = None
    carrier: Literal["both", "graphs", "branches"] = "both"
    as_source: Sequence[str] = ()
    needs_source: Literal["warn", "keep", "fail"] = "warn"
    max_error: float = DEFAULT_MAX_ERROR

    def __post_init__(self) -> None:
        self.threshold = Threshold(self.max_error)
        if self.form not in ("auto", "f1", "f2"):
            raise UsageError("form must be auto, f1 or f2")
        if type(self.budget) not in (int, float) or not self.budget >= 0:
            raise UsageError("budget must be a percentage from 0 up")
        self.budget = min(self.budget, _HUGE_BUDGET)
        if type(self.per_module) is not bool:
            raise UsageError("per-module must be true or false")
        if type(self.optimize) is not int or self.optimize not in (0, 1, 2):
            raise UsageError("optimize must be 0, 1 or 2")
        if not isinstance(self.profile, str | os.PathLike | None):
            raise UsageError("profile must be the path of a cProfile output file")
        self.include = _globs("include", self.include)
        self.exclude = _globs("exclude", self.exclude)
        self.keep_source = _globs("keep-source", self.keep_source)
        self.as_source = _globs("as-source", self.as_source)
        if self.carrier not in ("both", "graphs", "branches"):
            raise UsageError("carrier must be both, graphs or branches")
        if self.needs_source not in ("warn", "keep", "fail"):
            raise UsageError("needs-source must be warn, keep or fail")
        if self.as_source and self.carrier == "graphs":
            raise UsageError("source cannot carry graphs; use --keep-source, or another carrier")

    def may_mark(self, name: str) -> bool:
        included = not self.include or matches(name, self.include)
        return included and not matches(name, self.exclude)


def matches(name: str, globs: Sequence[str]) -> bool:
    """Tell whether a glob matches the path, or any run of its components, as in .gitignore."""
    for glob in globs:
        pattern = glob.removeprefix("./").rstrip("/")
        pattern = pattern if pattern.startswith("/") else f"*/{pattern}"
        for each in {pattern, pattern.replace("/**/", "/")}:
            if fnmatchcase(f"/{name}/", f"{each}/*"):
                return True
    return False


def _globs(option: str, value: object) -> tuple[str, ...]:
    globs = (value,) if isinstance(value, str) else value
    if not isinstance(globs, list | tuple) or not all(isinstance(glob, str) for glob in globs):
        raise UsageError(f"{option} must be a list of glob patterns")
    return tuple(globs)
