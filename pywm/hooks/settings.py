"""The `[tool.pywm]` table, checked before a build starts."""

import difflib
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pywm.base.arguments import check_jobs
from pywm.base.errors import UsageError
from pywm.carriers.pieces import check_w, parse_w
from pywm.watermark.options import DECLARED, checked

_ONLY_FOR_HOOKS = {"backend", "backend-path", "jobs"}
"""The settings that concern only a build. `unused_settings` never reports them."""
_KNOWN = (
    {name.replace("_", "-") for name in DECLARED}
    | _ONLY_FOR_HOOKS
    | {"detail", "label", "plain", "w"}
)


class Settings:
    """The checked settings of a project, from `[tool.pywm]` in its pyproject.toml.

    Reading them needs neither a key nor a w, so sdists and editable installs can do without both.
    """

    def __init__(
        self, project: Path, overrides: Mapping[str, object] | None = None, **defaults: object
    ) -> None:
        """Read the settings in the folder `project`. Raise `UsageError` if any is wrong.

        `overrides` take precedence over the table, and the table over `defaults`.
        """
        document = _read_toml(project / "pyproject.toml")
        about = _table(document, "project")
        self.title = str(about.get("name", "")), str(about.get("version", ""))
        """The product and version, for an artifact that does not name its own."""
        self.uv_cache_keys = _table(document, "tool", "uv").get("cache-keys", [])
        """The inputs whose changes make uv build the project again, from `[tool.uv]`."""
        given = {**defaults, **_table(document, "tool", "pywm"), **(overrides or {})}
        table: dict[str, Any] = {name.replace("_", "-"): value for name, value in given.items()}
        try:
            _check_names(table)
            self.backend = table.pop("backend", None)
            self.backend_path = _folders(project, table.pop("backend-path", []))
            self.w = as_w(table.pop("w")) if "w" in table else None
            self.plain = table.pop("plain", False)
            self.label, self.detail = table.pop("label", None), table.pop("detail", [])
            if not isinstance(self.label, str | None):
                raise UsageError('label must be the path of a file, such as "app/licensee.json"')
            if not isinstance(self.detail, list) or not all(type(c) is str for c in self.detail):
                raise UsageError('detail must be a list of columns, such as ["order"]')
            self.jobs = check_jobs(table.pop("jobs", 1))
            if type(self.plain) is not bool:
                raise UsageError("plain must be true or false")
            self.options = checked({name.replace("-", "_"): value for name, value in table.items()})
            if profile := self.options["profile"]:
                self.options["profile"] = project / profile
        except UsageError as error:
            raise UsageError(f"[tool.pywm] in pyproject.toml: {error}") from None


def unused_settings(pyproject: Path, options: Mapping[str, object]) -> list[str]:
    """Return the names in `[tool.pywm]` whose values differ from a command's `options`.

    Commands do not read the table, so they warn about these names. A setting for which the command
    has no option is left out, as `w` is for `stamp`.
    """
    try:
        table = _table(_read_toml(pyproject), "tool", "pywm")
    except UsageError:
        return []

    def differs(name: str, value: object) -> bool:
        given = options.get(name.replace("-", "_"))
        if isinstance(given, tuple):
            return list(given) != ([value] if isinstance(value, str) else value)
        return given is None if name in ("w", "profile") else given != value

    names = (name for name in table if name.replace("-", "_") in options)
    return [name for name in names if name not in _ONLY_FOR_HOOKS and differs(name, table[name])]


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text("utf-8-sig"))
    except FileNotFoundError:
        return {}
    except (OSError, ValueError) as error:
        raise UsageError(f"{path}: {error}; it must be valid TOML, saved as UTF-8") from None


def _table(document: Any, *path: str) -> dict[str, Any]:
    """Return the nested table at `path`, such as "tool", "pywm". A missing table is empty."""
    for name in path:
        document = document.get(name, {})
        if not isinstance(document, dict):
            raise UsageError(f"pyproject.toml: {'.'.join(path)} must be a table")
    return dict(document)


def _check_names(table: Mapping[str, object]) -> None:
    """Refuse an unknown setting, and suggest the closest known one."""
    for name in sorted(table.keys() - _KNOWN):
        if name in ("key", "key-file"):
            raise UsageError("the key must not be in the project; set PYWM_KEY or PYWM_KEY_FILE")
        close = difflib.get_close_matches(name, _KNOWN, 1)
        hint = f"did you mean {close[0]}?" if close else f"use {', '.join(sorted(_KNOWN))}"
        raise UsageError(f"unknown setting {name}; {hint}")


def _folders(project: Path, names: object) -> list[str]:
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise UsageError('backend-path must be a list of folders, such as ["."]')
    return [str(project / name) for name in names]


def as_w(value: Any) -> int:
    """Return a valid w from a number or from its text, or raise `UsageError`."""
    return check_w(parse_w(value) if isinstance(value, str) else value)
