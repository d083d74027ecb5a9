"""The options of `embed` and `stamp`, declared once for the API, the commands and `[tool.pywm]`."""

import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Annotated, Any, Literal, NamedTuple, TypedDict, cast, get_args

from pywm.base.arguments import StrPath
from pywm.base.errors import UsageError
from pywm.base.threshold import DEFAULT_MAX_ERROR, Threshold

_HUGE_BUDGET = 1e9
"""The cap on the budget, which keeps an infinite one out of the planner's arithmetic."""


class Option(NamedTuple):
    """An option's default, and its text and placeholder in `--help`."""

    default: object
    help: str
    metavar: str | None = None


def _globs(text: str) -> Option:
    return Option((), text, "GLOB")


class Options(TypedDict, total=False):
    """The keyword options of `embed` and `stamp`. Each is annotated with its `Option`."""

    carrier: Annotated[
        Literal["both", "graphs", "branches"], Option("both", "What carries the mark in modules.")
    ]
    as_source: Annotated[Sequence[str], _globs("Ship these modules as marked source.")]
    keep_source: Annotated[Sequence[str], _globs("Ship these modules untouched.")]
    needs_source: Annotated[
        Literal["warn", "keep", "fail"],
        Option("warn", "What to do about code that breaks without its source."),
    ]
    drop_shadowed: Annotated[
        bool, Option(False, "Leave out each module that also ships as native code.")
    ]
    include: Annotated[Sequence[str], _globs("Mark only these modules.")]
    exclude: Annotated[Sequence[str], _globs("Do not mark these modules.")]
    budget: Annotated[
        float | None,
        Option(
            None,
            "The most that graphs may add to the size of the .pyc files. "
            "Default: 10, plus whatever it takes to make each module traceable alone.",
            "PERCENT",
        ),
    ]
    form: Annotated[Literal["auto", "f1", "f2", "half"], Option("auto", "Which shape graphs take.")]
    per_module: Annotated[bool, Option(False, "Put a whole mark in every module.")]
    optimize: Annotated[
        Literal[0, 1, 2], Option(0, "Compile as Python does with -O (1) or with -OO (2).", "N")
    ]
    profile: Annotated[
        StrPath | None,
        Option(None, "A cProfile output file, used to keep the mark out of hot code.", "FILE"),
    ]
    max_error: Annotated[
        float, Option(DEFAULT_MAX_ERROR, "The chance of a false match that you accept.", "P")
    ]


DECLARED: dict[str, tuple[Any, Option]] = {
    name: get_args(annotation) for name, annotation in Options.__annotations__.items()
}
"""The type and the description of each option."""


def checked(given: Mapping[str, object]) -> Options:
    """Return a value for every option, given or default. Refuse unknown names and wrong values."""
    if unknown := given.keys() - DECLARED.keys():
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    values = {name: given.get(name, option.default) for name, (_, option) in DECLARED.items()}
    options = cast(Options, {name: _check(name, value) for name, value in values.items()})
    Threshold(options["max_error"])
    if (budget := options["budget"]) is not None:
        if type(budget) not in (int, float) or not budget >= 0:
            raise UsageError("budget must be a percentage from 0 up")
        options["budget"] = min(budget, _HUGE_BUDGET)
    if options["as_source"] and options["carrier"] == "graphs":
        raise UsageError("source cannot carry graphs; use --keep-source, or another carrier")
    return options


def choices(kind: Any) -> tuple[object, ...]:
    """Return the values that a `Literal` type allows, and none for any other type."""
    return get_args(kind) if getattr(kind, "__origin__", None) is Literal else ()


def _check(name: str, value: object) -> object:
    kind, _ = DECLARED[name]
    flag = name.replace("_", "-")
    if allowed := choices(kind):
        if value not in allowed or type(value) is not type(allowed[0]):
            *most, last = map(str, allowed)
            raise UsageError(f"{flag} must be {', '.join(most)} or {last}")
    elif kind is bool and type(value) is not bool:
        raise UsageError(f"{flag} must be true or false")
    elif kind == StrPath | None and not isinstance(value, str | os.PathLike | None):
        raise UsageError(f"{flag} must be the path of a file")
    elif kind == Sequence[str]:
        globs = (value,) if isinstance(value, str) else value
        if not isinstance(globs, list | tuple) or not all(type(glob) is str for glob in globs):
            raise UsageError(f"{flag} must be a list of glob patterns")
        return tuple(globs)
    return value


def may_mark(name: str, options: Options) -> bool:
    """Tell whether --include and --exclude let the file `name` carry a mark."""
    is_included = not options["include"] or matches(name, options["include"])
    return is_included and not matches(name, options["exclude"])


def idle_globs(option: str, options: Options, names: Collection[str]) -> Iterator[str]:
    """Warn of each glob of `option` that matches none of `names`, since it may be a typo."""
    for glob in cast(Sequence[str], options.get(option)):
        if not any(matches(name, [glob]) for name in names):
            yield f"--{option.replace('_', '-')} {glob} matches no module"


def matches(name: str, globs: Sequence[str]) -> bool:
    """Tell whether a glob matches the path, or any run of its components, as in .gitignore."""
    for glob in globs:
        pattern = glob.removeprefix("./").rstrip("/")
        pattern = pattern if pattern.startswith("/") else f"*/{pattern}"
        for variant in {pattern, pattern.replace("/**/", "/")}:
            if fnmatchcase(f"/{name}/", f"{variant}/*"):
                return True
    return False
