"""What every build hook does: mark with the key and recipient of the environment, and confirm."""

import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import pywm
from pywm.base.arguments import quiet
from pywm.base.errors import OutputError, PywmError, UsageError
from pywm.base.staging import staged
from pywm.base.text import PLAIN_MARK_WARNING, labelled, printable
from pywm.base.threshold import Threshold
from pywm.containers.releases import open_release
from pywm.hooks.settings import Settings, as_w
from pywm.tracing.enrolment import Enrolment
from pywm.tracing.stamp import StampRun
from pywm.watermark.copies import is_found_in, write_copy
from pywm.watermark.destinations import destination_of
from pywm.watermark.options import checked
from pywm.watermark.secrets import refuse_secrets_at


class Marker:
    """Marks with the w in PYWM_W or the settings."""

    def __init__(self, settings: Settings, w: int, key: pywm.Key | None) -> None:
        self._settings, self.w, self.key = settings, w, key

    def embed(self, source: Path, output: Path, libraries: Iterable[Path] = ()) -> Path:
        """Mark `source`. The files `libraries` will ship beside it, which a ledger has to know."""
        settings = self._settings
        arguments = {"output": output, "plain": settings.plain, "jobs": settings.jobs}
        done = pywm.embed(source, self.w, key=self.key, **arguments | settings.options)
        tell(done.notes)
        return done.output

    def confirm(self, artifact: Path) -> None:
        """Search a finished artifact, as one would a leak."""
        if not self.is_found_in(artifact):
            raise OutputError(f"{artifact.name}: the mark did not reach the finished artifact")
        say(f"marked {artifact.name} and read the mark back")

    def is_found_in(self, artifact: Path) -> bool:
        if self.key is None:
            return self.w in pywm.extract(artifact, plain=True).values
        max_error = checked(self._settings.options)["max_error"]
        return pywm.verify(artifact, self.w, key=self.key, max_error=max_error).matched


class Stamper(Marker):
    """Marks for the recipient in PYWM_TO, and records the finished artifact in PYWM_LEDGER."""

    def __init__(self, settings: Settings, enrolment: Enrolment) -> None:
        super().__init__(settings, 0, enrolment.key)
        self._enrolment = enrolment

    def embed(self, source: Path, output: Path, libraries: Iterable[Path] = ()) -> Path:
        settings = self._settings
        with closing(open_release(source)) as release:
            self._run = run = StampRun(
                release,
                self._enrolment,
                checked(settings.options),
                allow_marked=False,
                jobs=settings.jobs,
                progress=quiet,
                libraries=libraries,
            )
            (self._marked,) = next(run.copies())
            self.w = self._marked.payload.w
            with staged(destination := destination_of(run.build.release, output)) as copy:
                write_copy(run.build, self._marked, copy)
            self._title = (release.product, release.version) if release.version else settings.title
        tell(run.notes)
        say(str(run.strength))
        return destination

    def confirm(self, artifact: Path) -> None:
        super().confirm(artifact)
        product, version = self._title
        tell(self._run.title_warnings(product or artifact.stem, version))
        self._run.record(self._marked, artifact, product or artifact.stem, version)
        name = self._enrolment.people[self.w].name
        say(f"recorded the copy for {name} in {self._enrolment.ledger.path}")

    def is_found_in(self, artifact: Path) -> bool:
        return is_found_in(artifact, self._run.build, self._marked)


class Unmarked(Marker):
    """Under PYWM_UNMARKED=1, lets an artifact through as it is, for `pywm stamp` to work on."""

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings, 0, _key_if_any())

    def embed(self, source: Path, output: Path, libraries: Iterable[Path] = ()) -> Path:
        return source

    def confirm(self, artifact: Path) -> None:
        refuse_secrets_at(artifact, self.key)
        tell([f"{artifact.name} is UNMARKED, as PYWM_UNMARKED asks; ship only stamped copies"])


def marker_for(settings: Settings, *, in_place: bool = False) -> Marker:
    """Read the environment. Unless a build is `in_place`, it may run in a temporary folder."""
    tell(filter(None, [Threshold(checked(settings.options)["max_error"]).notice]))
    text, name, ledger = (os.environ.get(f"PYWM_{each}") for each in ("W", "TO", "LEDGER"))
    if os.environ.get("PYWM_UNMARKED") == "1":
        if text or name:
            raise UsageError("PYWM_UNMARKED is set beside PYWM_TO or PYWM_W; unset one of them")
        return Unmarked(settings)
    if name or ledger:
        if text or settings.plain or not (name and ledger):
            raise UsageError("set both PYWM_TO and PYWM_LEDGER, and neither PYWM_W nor plain")
        if not (in_place or os.path.isabs(ledger) or os.path.exists(ledger)):
            raise UsageError(
                "PYWM_LEDGER: a build may run in a temporary folder, where a new ledger would be "
                "lost; give an absolute path"
            )
        return Stamper(settings, Enrolment([name], Path(ledger).absolute(), _key()))
    try:
        w = as_w(text) if text else settings.w
    except UsageError as error:
        raise UsageError(f"PYWM_W: {error}") from None
    if w is None:
        raise UsageError(
            "no w to embed; set PYWM_TO and PYWM_LEDGER, PYWM_W, or `w` in [tool.pywm]; "
            "to build a wheel for `pywm stamp`, set PYWM_UNMARKED=1"
        )
    if settings.plain:
        tell([PLAIN_MARK_WARNING])
    return Marker(settings, w, None if settings.plain else _key())


def refuse_secrets_in_sdist(sdist: Path) -> None:
    """Backends pack any file that lies in the project. An sdist is built without a key too."""
    refuse_secrets_at(sdist, _key_if_any())


def say(message: str) -> None:
    print(f"pywm: {printable(message)}", file=sys.stderr)


def tell(notes: Iterable[str]) -> None:
    for note in notes:
        say(labelled(note))


@contextmanager
def failing_the_build() -> Iterator[None]:
    """End the build with a clear message, not a traceback."""
    try:
        yield
    except PywmError as error:
        raise SystemExit("pywm: error: " + "\n  ".join(map(printable, error.args))) from None


def _key_if_any() -> pywm.Key | None:
    with suppress(UsageError):
        return pywm.Key.from_environment()
    return None


def _key() -> pywm.Key:
    key = pywm.Key.from_environment()
    tell(filter(None, [key.warning]))
    return key
