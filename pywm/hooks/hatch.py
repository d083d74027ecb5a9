"""The hatchling plugin behind `[tool.hatch.build.hooks.pywm]`."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from hatchling.plugin import hookimpl

from pywm.base.errors import OutputError
from pywm.containers.releases.release import SOURCE_SUFFIXES
from pywm.containers.releases.wheel import narrow_tag
from pywm.hooks.marker import (
    Marker,
    Unmarked,
    failing_the_build,
    marker_for,
    refuse_secrets_in_sdist,
    warn_if_cached,
)
from pywm.hooks.settings import Settings
from pywm.watermark.options import Options, matches

_HATCH_OPTIONS = ("dependencies", "enable-by-default", "require-runtime-")
"""The prefixes of the settings in a hook's table that belong to hatchling, not to pywm."""


class PywmHook(BuildHookInterface):  # type: ignore[type-arg]
    """A hatchling build hook that marks each wheel, and checks each sdist for secrets."""

    PLUGIN_NAME = "pywm"

    _marker: Marker | None = None

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        """Check the settings before the build, and arrange for a marked wheel to get its tag.

        `version` is hatchling's kind of build, "standard" or "editable".
        """
        own = {
            name: value
            for name, value in self.config.items()
            if not name.startswith(_HATCH_OPTIONS)
        }
        with failing_the_build():
            settings = Settings(Path(self.root), own)
            if self.target_name != "wheel" or version == "editable":
                return
            self._marker = marker_for(settings)
        warn_if_cached(Path(self.directory), settings)
        if not isinstance(self._marker, Unmarked):
            self._after_all_hooks(partial(self._narrow_tag, settings.options))

    def _after_all_hooks(self, step: Callable[[dict[str, Any]], None]) -> None:
        """Run `step` once every hook has had the chance to change the tag and the files.

        A hook gets no call between `initialize` and the build, and other hooks may be initialised
        later: hatchling runs global hooks before those of a target. Its next action is to call
        `set_build_data`, so this wraps that method for one call.
        """
        config = self.build_config
        apply = config.set_build_data

        @contextmanager
        def apply_then_step(build_data: dict[str, Any]) -> Iterator[None]:
            config.set_build_data = apply
            with apply(build_data):
                with failing_the_build():
                    step(build_data)
                yield

        config.set_build_data = apply_then_step

    def _narrow_tag(self, options: Options, build_data: dict[str, Any]) -> None:
        """Tag the wheel for the running Python, unless all its modules will ship as source.

        A hook cannot rename a wheel that has been built, so the tag is settled beforehand.
        """
        builder = self.build_config.builder
        files = builder.recurse_included_files()
        if _keeps_all_source([Path(file.distribution_path).as_posix() for file in files], options):
            return
        if build_data.get("tag"):
            tag = build_data["tag"]
        elif build_data["infer_tag"]:
            tag = builder.get_best_matching_tag()
        else:
            tag = builder.get_default_tag()
        build_data["tag"] = narrow_tag(tag)

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        """Replace the built wheel with a marked one, or check the built sdist for secrets."""
        artifact = Path(artifact_path)
        with failing_the_build(), tempfile.TemporaryDirectory(dir=artifact.parent) as scratch:
            # Move the artifact away first, so that a failure cannot leave an unmarked one behind.
            built = artifact.rename(Path(scratch, artifact.name))
            if self.target_name == "sdist":
                refuse_secrets_in_sdist(built)
            elif self._marker and version != "editable":
                built = self._marker.mark_wheel(built, Path(scratch, "marked"))
                if built.name != artifact.name:
                    raise OutputError(
                        f"the marked wheel has to be named {built.name}, which a hatchling hook "
                        'cannot do now; use build-backend = "pywm.backend" instead'
                    )
            built.rename(artifact)


def _keeps_all_source(names: list[str], options: Options) -> bool:
    """Tell whether the options ship every module among the files `names` as source."""
    globs = (*options["as_source"], *options["keep_source"])
    modules = [name for name in names if name.endswith((*SOURCE_SUFFIXES, ".pyc"))]
    return bool(globs) and all(
        name.endswith(SOURCE_SUFFIXES) and matches(name, globs) for name in modules
    )


@hookimpl
def hatch_register_build_hook() -> type[PywmHook]:
    return PywmHook
