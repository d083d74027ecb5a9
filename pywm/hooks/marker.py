"""What every build hook does: mark with the key and the recipient that the environment names."""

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


@dataclass(frozen=True)
class Embedder:
    """Marks with the w in PYWM_W or the settings. A plain mark only keeps the key out."""

    settings: Settings
    w: int
    key: pywm.Key | None

    def mark_wheel(self, wheel: Path, folder: Path) -> Path:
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
    """Marks for the recipient in PYWM_TO, and records the copy in PYWM_LEDGER."""

    settings: Settings
    recipient: str
    ledger: Path
    key: pywm.Key

    def mark_wheel(self, wheel: Path, folder: Path) -> Path:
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
        tell([*done.notes, Detail(done.strength)])
        say_marked(copy.output)
        say(f"recorded the copy for {copy.recipient} in {self.ledger}; {done.strength.summary}")
        return copy.output


@dataclass(frozen=True)
class Unmarked:
    """Under PYWM_UNMARKED=1, lets an artifact through as it is, for `pywm stamp` to work on."""

    key: pywm.Key | None

    def let_through(self, artifact: Path) -> None:
        refuse_secrets_at(artifact, self.key)
        warn(f"{artifact.name} is UNMARKED, as PYWM_UNMARKED asks; ship only stamped copies")

    def mark_wheel(self, wheel: Path, folder: Path) -> Path:
        self.let_through(wheel)
        return wheel


Marker = Embedder | Stamper | Unmarked


def marker_for(settings: Settings, *, in_place: bool = False) -> Marker:
    """Read the environment. Unless a build is `in_place`, it may run in a temporary folder."""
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
    """uv keeps the wheels that it builds to install, and by default ignores the environment.

    Warn now, since no hook will run when uv hands this copy to the next recipient.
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
    # uv shows what such a build prints only under --verbose.
    with suppress(OSError), open("CONOUT$" if os.name == "nt" else "/dev/tty", "w") as terminal:
        print(f"\npywm: warning: {warning}", file=terminal)


def refuse_secrets_in_sdist(sdist: Path) -> None:
    """Backends pack any file that lies in the project. An sdist is built without a key too."""
    refuse_secrets_at(sdist, key_if_any())


def say_marked(artifact: Path) -> None:
    say(f"marked {artifact.name} and read the mark back")


@contextmanager
def failing_the_build() -> Iterator[None]:
    """End the build with a clear message, not a traceback."""
    try:
        yield
    except PywmError as error:
        raise SystemExit("pywm: error: " + "\n  ".join(map(printable, error.args))) from None


def _key() -> pywm.Key:
    key = pywm.Key.from_environment()
    if key.warning:
        warn(key.warning)
    return key
