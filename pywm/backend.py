"""A PEP 517 backend that marks the wheels of any other.

[build-system]
build-backend = "pywm.backend"

[tool.pywm]
backend = "setuptools.build_meta"
"""

import pkgutil
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

from pywm.base.errors import UsageError
from pywm.base.staging import staged
from pywm.hooks.marker import failing_the_build, marker_for, refuse_secrets_in_sdist, warn_if_cached
from pywm.hooks.settings import Settings

_DELEGATED = {
    "build_editable",
    "get_requires_for_build_editable",
    "get_requires_for_build_sdist",
    "get_requires_for_build_wheel",
    "prepare_metadata_for_build_editable",
    "prepare_metadata_for_build_wheel",
}


def build_wheel(
    wheel_directory: str,
    config_settings: dict[str, Any] | None = None,
    metadata_directory: str | None = None,
) -> str:
    with failing_the_build(), tempfile.TemporaryDirectory() as scratch:
        settings = Settings(Path.cwd())
        marker = marker_for(settings)
        warn_if_cached(Path(wheel_directory), settings)
        name = _real_backend().build_wheel(scratch, config_settings, metadata_directory)
        marked = marker.mark_wheel(Path(scratch, name), Path(scratch, "marked"))
        _deliver(marked, wheel_directory)
    return marked.name


def build_sdist(sdist_directory: str, config_settings: dict[str, Any] | None = None) -> str:
    """Build the sdist, unmarked. It holds the source, but must not hold the key or a ledger."""
    with failing_the_build(), tempfile.TemporaryDirectory() as scratch:
        sdist = Path(scratch, _real_backend().build_sdist(scratch, config_settings))
        refuse_secrets_in_sdist(sdist)
        _deliver(sdist, sdist_directory)
    return sdist.name


def __getattr__(name: str) -> Any:
    """Offer exactly those optional hooks that the real backend has."""
    if name not in _DELEGATED:
        raise AttributeError(name)
    with failing_the_build():
        return getattr(_real_backend(), name)


def _real_backend() -> Any:
    settings = Settings(Path.cwd())
    name = settings.backend
    sys.path[:0] = [folder for folder in settings.backend_path if folder not in sys.path]
    if not isinstance(name, str) or name == __name__:
        raise UsageError('name the real backend in [tool.pywm], as in backend = "hatchling.build"')
    try:
        backend = pkgutil.resolve_name(name)
        backend.build_wheel  # noqa: B018
    except (ImportError, AttributeError, ValueError) as error:
        raise UsageError(
            f"cannot load the backend {name} ({error}); check its spelling in [tool.pywm], "
            "and that its package is in build-system.requires or its folder in backend-path there"
        ) from None
    return backend


def _deliver(artifact: Path, directory: str) -> None:
    with staged(Path(directory, artifact.name)) as path:
        shutil.copyfile(artifact, path)
