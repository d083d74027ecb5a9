"""The code behind the build hooks, which mark a program while another tool builds it.

There are three hooks: `pywm.backend`, `pywm.pyinstaller`, and the hatchling plugin in `hatch`. Each
reads `[tool.pywm]` through `settings`, and the environment through `marker`. `frozen` does the work
of the PyInstaller hook.
"""
