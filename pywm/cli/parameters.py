"""The arguments and options that several commands share.

Most names here are click decorators. For example, `@parameters.key` gives a command the options
--key and --key-file, whose values `load_key` then turns into a `Key`.
"""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import click

import pywm
from pywm.base.parallel import cores
from pywm.base.text import warn
from pywm.base.threshold import Threshold
from pywm.watermark.options import DECLARED, choices

Command = TypeVar("Command", bound=Callable[..., Any])

_SHELL_EXPANDS = os.name != "nt"
"""True if the shell expands wildcards and `~`. On Windows, pywm has to expand them."""


class _Path(click.Path):
    """A path parameter in which `~` means the home folder, on Windows too."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return super().convert(value if _SHELL_EXPANDS else os.path.expanduser(value), param, ctx)


PATH = _Path(path_type=Path, readable=False)


def number(text: str) -> int:
    """Parse w, which is written in decimal or, after 0x, in hexadecimal."""
    from pywm.carriers.pieces import parse_w

    return parse_w(text)


def chance(text: str | float) -> float:
    """Parse a probability, written either as 1e-6 or, as pywm prints it, as 2^-20."""
    power = re.fullmatch(r"2\^(-\d{1,4})", str(text))
    return 2.0 ** int(power[1]) if power else float(text)


def _matching(path: Path) -> list[Path]:
    """Return the files that a path's wildcards match, unless the shell has expanded them already.

    A path that exists, or that matches nothing, is returned as it was typed.
    """
    if _SHELL_EXPANDS or os.path.lexists(path):
        return [path]
    return [Path(match) for match in sorted(glob.glob(str(path), recursive=True))] or [path]


def _all_matches(_context: object, _parameter: object, paths: Sequence[Path]) -> tuple[Path, ...]:
    return tuple(match for path in paths for match in _matching(path))


def _one_match(_context: object, _parameter: object, path: Path) -> Path:
    first, *others = _matching(path)
    if others:
        raise click.BadParameter(f"{path} matches {len(others) + 1} files; name one")
    return first


def _given_once(_context: object, _parameter: object, paths: Sequence[Path]) -> Path | None:
    """Return the one --ledger, and refuse several. click would silently take the last."""
    if len(set(paths)) > 1:
        raise click.BadParameter("only `pywm trace` takes several ledgers")
    return paths[0] if paths else None


def _last_given(_context: object, _parameter: object, paths: Sequence[Path]) -> Path | None:
    """Return the last --key-file, with a warning if there were several."""
    if len(set(paths)) > 1:
        warn("using only the last --key-file; only `pywm trace` takes several")
    return paths[-1] if paths else None


def _announce_threshold(_context: object, _parameter: object, max_error: float) -> float:
    """Check --max-error, and warn if it is not the default."""
    if notice := Threshold(max_error).notice:
        warn(notice)
    return max_error


def _together(*decorators: Callable[[Any], Any]) -> Callable[[Command], Command]:
    """Combine decorators into one. `--help` lists their options in the order given."""

    def decorate(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def _files(name: str, text: str, **settings: Any) -> Callable[[Any], Any]:
    """Return an option that takes the path of a file, and has `text` as its help."""
    return click.option(name, type=PATH, metavar="FILE", help=text, **settings)


def several_paths(name: str, metavar: str) -> Callable[[Command], Command]:
    """Return an argument that takes one or more paths, which may contain wildcards."""
    return click.argument(
        name, metavar=metavar, nargs=-1, required=True, type=PATH, callback=_all_matches
    )


def examples(*lines: str) -> str:
    """Return the "Examples:" section that ends a command's help."""
    # click does not rewrap a paragraph that starts with \b.
    return "\n".join(["\b", "Examples:", *(f"  pywm {line}" for line in lines)])


source = click.argument("source", metavar="INPUT", type=PATH, callback=_one_match)
inputs = several_paths("inputs", "INPUT...")
ledger = _files(
    "--ledger",
    "The ledger, which records who got which copy.",
    required=True,
    multiple=True,
    callback=_given_once,
)
ledgers = _files(
    "--ledger", "A ledger that `stamp` wrote. May be repeated.", required=True, multiple=True
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print the details as JSON.")
report = _together(
    click.option("--report", type=PATH, metavar="FILE.html", help="Write an evidence report."),
    click.option("--case", default="", metavar="TEXT", help="The case to name in the report."),
    click.option(
        "--examiner", default="", metavar="TEXT", help="The examiner to name in the report."
    ),
    click.option(
        "--detail",
        multiple=True,
        metavar="COLUMN",
        help="Report only this column of a recipient's details. May be repeated.",
    ),
    click.option("--no-details", is_flag=True, help="Report none of a recipient's details."),
)
tsa_root = _files("--tsa-root", "The timestamp authority's root certificate, as PEM.")
plain = click.option(
    "--plain", is_flag=True, help="Use a mark without a key, which anyone can read or forge."
)
w = click.option(
    "--w",
    required=True,
    type=number,
    metavar="N",
    help="The mark: a number from 0 to 2^256-1, in decimal or as 0x...",
)
jobs = click.option(
    "--jobs",
    type=click.IntRange(1),
    default=cores,
    metavar="N",
    help="How many cores to use. Default: all.",
)

_key_text = click.option("--key", metavar="TEXT", help="The key. Other users may see it in `ps`.")
_key_file = _files("--key-file", "A file that holds the key.", multiple=True, callback=_last_given)
key = _together(_key_text, _key_file)
keys = _together(
    _key_text, _files("--key-file", "A file that holds a key. May be repeated.", multiple=True)
)
common = _together(key, jobs, as_json)


def _declared(name: str) -> Callable[[Any], Any]:
    """Return the click option for a field of `Options`, which `embed` and `stamp` share."""
    kind, (default, text, metavar) = DECLARED[name]
    settings: dict[str, Any] = {"default": default, "metavar": metavar}
    if kind is bool:
        settings["is_flag"] = True
    elif default == ():
        settings["multiple"] = True
    elif kind == float | None:
        settings["type"] = float
    elif default is None:
        settings["type"] = PATH
    elif name == "max_error":
        settings |= {"type": chance, "callback": _announce_threshold}
        text += " Default: 2^-40. At most 1e-3."
    else:
        settings["type"] = click.Choice(choices(kind)) if choices(kind) else kind
        text += f" Default: {default}."
    return click.option(f"--{name.replace('_', '-')}", help=text, **settings)


max_error = _declared("max_error")
selection = _together(_declared("include"), _declared("exclude"))
embedding = _together(*map(_declared, DECLARED))


def load_key(key: str | None, key_file: Path | None) -> pywm.Key:
    """Return the key from --key or --key-file, or else from the environment.

    A key that is short, or that is the path of a file, gets a warning.
    """
    if key is not None and key_file is not None:
        raise pywm.UsageError("give --key or --key-file, not both")
    if key_file is not None:
        loaded = pywm.Key.from_file(key_file)
    else:
        loaded = pywm.Key.from_environment() if key is None else pywm.Key(key)
    if warning := loaded.warning:
        warn(warning)
    return loaded
