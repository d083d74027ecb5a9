"""uv keeps the wheels that it builds to install, and by default ignores the environment."""

import os
from contextlib import suppress
from pathlib import Path

from pywm.base.text import warn
from pywm.hooks.settings import Settings

_VARIABLES = ("PYWM_TO", "PYWM_W", "PYWM_UNMARKED")


def warn_if_cached(wheel_directory: Path, settings: Settings) -> None:
    """Warn now, since no hook will run when uv hands this copy to the next recipient."""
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
