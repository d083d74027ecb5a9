"""The `[tool.pywm]` table and the environment, checked before a build starts."""

import difflib
import os
import sys
import tarfile
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any

import pywm
from pywm.arguments import check_jobs
from pywm.carriers.graphs.pieces import check_w, parse_w
from pywm.errors import OutputError, PywmError, UsageError
from pywm.marking.options import Options
from pywm.text import PLAIN_MARK_WARNING, SHORT_KEY_WARNING, printable

_EMBED_OPTIONS = {field.name.replace("_", "-") for field in fields(Options)}
_KNOWN = {*_EMBED_OPTIONS, "backend", "jobs", "plain", "w"}


class Settings:
    """Needs neither key nor w, so that sdists and editable installs do not."""

    def __init__(self, project: Path, overrides: Mapping[str, object] | None = None) -> None:
        given = {**_read_table(project / "pyproject.toml"), **(overrides or {})}
        table: dict[str, Any] = {name.replace("_", "-"): value for name, value in given.items()}
        try:
            _check_names(table)
            self.backend = table.pop("backend", None)
            self.w = _as_w(table.pop("w")) if "w" in table else None
            self.plain = table.pop("plain", False)
            self.jobs = check_jobs(table.pop("jobs", 1))
            if type(self.plain) is not bool:
                raise UsageError("plain must be true or false")
            self.options = {name.replace("-", "_"): value for name, value in table.items()}
            if profile := Options(**self.options).profile:
                self.options["profile"] = project / profile
        except UsageError as error:
            raise UsageError(f"[tool.pywm] in pyproject.toml: {error}") from None


class Marker:
    """Settings with a key and a w: all that it takes to mark."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        try:
            w = _as_w(text) if (text := os.environ.get("PYWM_W")) else settings.w
        except UsageError as error:
            raise UsageError(f"PYWM_W: {error}") from None
        if w is None:
            raise UsageError("no w to embed; set PYWM_W, or `w` in [tool.pywm]")
        self.w = w
        self._key = None if settings.plain else pywm.Key.from_environment()
        if self._key is None:
            tell(f"warning: {PLAIN_MARK_WARNING}")
        elif self._key.is_short:
            tell(f"warning: {SHORT_KEY_WARNING}")

    def embed(self, source: Path, output: Path) -> Path:
        settings = self._settings
        done = pywm.embed(
            source,
            self.w,
            key=self._key,
            output=output,
            plain=settings.plain,
            jobs=settings.jobs,
            **settings.options,
        )
        for note in done.notes:
            tell(f"warning: {note}")
        return done.output

    def confirm(self, artifact: Path) -> None:
        """Extract from a finished artifact, as one would from a leak."""
        if self.w not in pywm.extract(artifact, key=self._key, plain=self._settings.plain).values:
            raise OutputError(f"{artifact.name}: the mark did not reach the finished artifact")
        tell(f"marked {artifact.name} and read the mark back")


def refuse_key_in_sdist(sdist: Path) -> None:
    """Backends pack any file that lies in the project, and a key file may be one."""
    key_file = Path(os.environ.get("PYWM_KEY_FILE", ""))
    secret = key_file.read_bytes() if key_file.is_file() else b""
    with tarfile.open(sdist) as archive:
        for member in archive:
            content = archive.extractfile(member) if 0 < member.size == len(secret) else None
            if content and content.read() == secret:
                raise UsageError(f"the sdist would hold the key file, {member.name}; move it out")


def tell(message: str) -> None:
    print(f"pywm: {printable(message)}", file=sys.stderr)


@contextmanager
def failing_the_build() -> Iterator[None]:
    """End the build with one clear line, not a traceback."""
    try:
        yield
    except PywmError as error:
        raise SystemExit(f"pywm: error: {printable(error)}") from None


def _read_table(path: Path) -> dict[str, object]:
    try:
        table = tomllib.loads(path.read_text("utf-8-sig")).get("tool", {}).get("pywm", {})
    except FileNotFoundError:
        return {}
    except (OSError, ValueError, AttributeError) as error:
        raise UsageError(f"{path}: {error}; it must be valid TOML, saved as UTF-8") from None
    if not isinstance(table, dict):
        raise UsageError(f"{path}: tool.pywm must be a table")
    return table


def _check_names(table: Mapping[str, object]) -> None:
    for name in sorted(table.keys() - _KNOWN):
        if name in ("key", "key-file"):
            raise UsageError("the key must not be in the project; set PYWM_KEY or PYWM_KEY_FILE")
        close = difflib.get_close_matches(name, _KNOWN, 1)
        hint = f"did you mean {close[0]}?" if close else f"use {', '.join(sorted(_KNOWN))}"
        raise UsageError(f"unknown setting {name}; {hint}")


def _as_w(value: Any) -> int:
    return check_w(parse_w(value) if isinstance(value, str) else value)
