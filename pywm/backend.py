"""A PEP 517 build backend that runs another backend, and marks the wheels that it builds.

To use it, name both backends in pyproject.toml:

    [build-system]
    requires = ["setuptools", "pywm @ file:///path/to/pywm"]
    build-backend = "pywm.backend"

    [tool.pywm]
    backend = "setuptools.build_meta"

The environment supplies the key, and says which mark to embed. Sdists and editable installs are not
marked.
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
"""The optional hooks of a backend. They go to the real backend unchanged."""


def build_wheel(
    wheel_directory: str,
    config_settings: dict[str, Any] | None = None,
    metadata_directory: str | None = None,
) -> str:
    """Build a wheel with the real backend, and mark it.

    Args:
        wheel_directory: The folder that gets the marked wheel. The unmarked one never goes there.
        config_settings: Passed on to the real backend.
        metadata_directory: Passed on to the real backend.

    Returns:
        The file name of the marked wheel. Its tag may be narrower than the real backend's.

    Raises:
        SystemExit: The settings or the environment are wrong, or the wheel cannot be marked.
    """
    with failing_the_build(), tempfile.TemporaryDirectory() as scratch:
        settings = Settings(Path.cwd())
        marker = marker_for(settings)
        warn_if_cached(Path(wheel_directory), settings)
        name = _real_backend().build_wheel(scratch, config_settings, metadata_directory)
        marked = marker.mark_wheel(Path(scratch, name), Path(scratch, "marked"))
        _deliver(marked, wheel_directory)
    return marked.name


def build_sdist(sdist_directory: str, config_settings: dict[str, Any] | None = None) -> str:
    """Build an sdist with the real backend, and check that it holds no key and no ledger.

    The sdist is not marked, and holds the source.

    Args:
        sdist_directory: The folder that gets the sdist.
        config_settings: Passed on to the real backend.

    Returns:
        The file name of the sdist.

    Raises:
        SystemExit: The settings are wrong, or the sdist holds the key or a ledger.
    """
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
    """Import and return the backend that `[tool.pywm]` names."""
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
    """Copy a finished wheel or sdist into `directory`, where it appears whole or not at all."""
    with staged(Path(directory, artifact.name)) as path:
        shutil.copyfile(artifact, path)
