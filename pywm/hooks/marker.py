"""What every build hook does: read from the environment how to mark, and then mark.

`marker_for` returns one of three *markers*: an `Embedder`, a `Stamper` or `Unmarked`.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import pywm
from pywm.base.arguments import key_if_any
from pywm.base.errors import PywmError, UsageError
from pywm.base.text import PLAIN_MARK_WARNING, Detail, printable, say, tell, warn
from pywm.base.threshold import Threshold
from pywm.hooks.settings import Settings, as_w
from pywm.watermark.secrets import refuse_secrets_at

_VARIABLES = ("PYWM_TO", "PYWM_W", "PYWM_UNMARKED")
"""The environment variables that decide which mark a build gets."""


@dataclass(frozen=True)
class Embedder:
    """A marker that embeds the w from PYWM_W or from the settings.

    A plain mark needs no key. If a key is set anyway, it serves only to check that it does not
    ship.
    """

    settings: Settings
    w: int
    key: pywm.Key | None

    def mark_wheel(self, wheel: Path, folder: Path) -> Path:
        """Write a marked copy of `wheel` into `folder`, and return its path."""
        settings = self.settings
        done = pywm.embed(
            wheel,
            self.w,
            key=self.key,
            output=folder,
            plain=settings.plain,
            jobs=settings.jobs,
            **settings.options,
        )
        tell(done.notes)
        say_marked(done.output)
        return done.output


@dataclass(frozen=True)
class Stamper:
    """A marker that stamps for the recipient in PYWM_TO, and records the copy in PYWM_LEDGER."""

    settings: Settings
    recipient: str
    ledger: Path
    key: pywm.Key

    def mark_wheel(self, wheel: Path, folder: Path) -> Path:
        """Write the recipient's copy of `wheel` below `folder`, record it, and return its path."""
        settings = self.settings
        done = pywm.stamp(
            wheel,
            [self.recipient],
            ledger=self.ledger,
            output=folder,
            key=self.key,
            label=settings.label,
            detail=settings.detail,
            jobs=settings.jobs,
            **settings.options,
        )
        assert done.strength
        (copy,) = done.copies
        tell([*done.notes, *map(Detail, done.strength.statements)])
        say_marked(copy.output)
        say(f"recorded the copy for {copy.recipient} in {self.ledger}; {done.strength.summary}")
        return copy.output


@dataclass(frozen=True)
class Unmarked:
    """The marker for PYWM_UNMARKED=1. It leaves an artifact unmarked, to be stamped later."""

    key: pywm.Key | None

    def let_through(self, artifact: Path) -> None:
        """Refuse an artifact that holds a secret, and otherwise warn that it is unmarked."""
        refuse_secrets_at(artifact, self.key)
        warn(f"{artifact.name} is UNMARKED, as PYWM_UNMARKED asks; ship only stamped copies")

    def mark_wheel(self, wheel: Path, folder: Path) -> Path:
        self.let_through(wheel)
        return wheel


Marker = Embedder | Stamper | Unmarked


def marker_for(settings: Settings, *, in_place: bool = False) -> Marker:
    """Return the marker that the environment and the settings ask for.

    `in_place` says that the build runs in the user's own folder. Any other build may run in a
    temporary folder, so a new ledger then needs an absolute path.
    """
    if notice := Threshold(settings.options["max_error"]).notice:
        warn(notice)
    text, name, ledger = map(os.environ.get, ("PYWM_W", "PYWM_TO", "PYWM_LEDGER"))
    if os.environ.get("PYWM_UNMARKED") == "1":
        if text or name:
            raise UsageError("PYWM_UNMARKED is set beside PYWM_TO or PYWM_W; unset one of them")
        return Unmarked(key_if_any())
    if name or ledger:
        if text or settings.plain or not (name and ledger):
            raise UsageError("set both PYWM_TO and PYWM_LEDGER, and neither PYWM_W nor plain")
        if not (in_place or os.path.isabs(ledger) or os.path.exists(ledger)):
            raise UsageError(
                "PYWM_LEDGER: a build may run in a temporary folder, where a new ledger would be "
                "lost; give an absolute path"
            )
        return Stamper(settings, name, Path(ledger).absolute(), _key())
    try:
        w = as_w(text) if text else settings.w
    except UsageError as error:
        raise UsageError(f"PYWM_W: {error}") from None
    if w is None:
        raise UsageError(
            "no w to embed; set PYWM_W, or `w` in [tool.pywm]. For one recipient, set PYWM_TO and "
            "PYWM_LEDGER. To build a wheel for `pywm stamp`, set PYWM_UNMARKED=1"
        )
    if settings.plain:
        warn(PLAIN_MARK_WARNING)
    return Embedder(settings, w, key_if_any() if settings.plain else _key())


def warn_if_cached(wheel_directory: Path, settings: Settings) -> None:
    """Warn if uv will cache this wheel, and could install it for another recipient.

    uv keeps the wheels that it builds for installing, and by default ignores changes in the
    environment. The warning has to come now, since no hook runs when uv reuses the wheel.
    """
    in_cache = any((folder / "CACHEDIR.TAG").exists() for folder in wheel_directory.parents)
    variable = next(filter(os.environ.get, _VARIABLES), "PYWM_TO")
    if not ("UV" in os.environ and in_cache) or {"env": variable} in settings.uv_cache_keys:
        return
    keys = ", ".join(f'{{env = "{name}"}}' for name in _VARIABLES)
    warning = (
        f"uv caches this copy, and will install it again whatever {variable} says; pass --no-cache "
        f'and --reinstall, or set cache-keys = [{{file = "pyproject.toml"}}, {keys}] in [tool.uv]'
    )
    warn(warning)
    # uv hides a build's output without --verbose, so write to the terminal as well.
    with suppress(OSError), open("CONOUT$" if os.name == "nt" else "/dev/tty", "w") as terminal:
        print(f"\npywm: warning: {warning}", file=terminal)


def refuse_secrets_in_sdist(sdist: Path) -> None:
    """Refuse an sdist that holds a ledger or the key. Backends can pack any file of the project.

    Building an sdist needs no key, so the key is looked for only if the environment has one.
    """
    refuse_secrets_at(sdist, key_if_any())


def say_marked(artifact: Path) -> None:
    say(f"marked {artifact.name} and read the mark back")


@contextmanager
def failing_the_build() -> Iterator[None]:
    """Turn a `PywmError` into `SystemExit`, so that a build shows a message and no traceback."""
    try:
        yield
    except PywmError as error:
        raise SystemExit("pywm: error: " + "\n  ".join(map(printable, error.args))) from None


def _key() -> pywm.Key:
    key = pywm.Key.from_environment()
    if key.warning:
        warn(key.warning)
    return key
