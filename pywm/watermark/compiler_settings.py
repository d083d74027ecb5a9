"""The settings that keep compilers from compressing blanks, which could then not be filled."""

_MACRO = "CYTHON_COMPRESS_STRINGS"
_FLAG = f"-D{_MACRO}=0"

SETTINGS = {
    # Never CFLAGS for setuptools: from 75.7 that replaces Python's own flags, -O3 among them.
    "cython": f"CPPFLAGS={_FLAG}",
    # With MSVC, setuptools reads no flags from the environment.
    "cython_windows": f'define_macros=[("{_MACRO}", "0")]',
    # CMake ignores CPPFLAGS.
    "cython_cmake": f"CFLAGS={_FLAG} CXXFLAGS={_FLAG}",
    "cython_meson": f"CPPFLAGS={_FLAG}",
    "nuitka": "--onefile-no-compression",
}
"""The setting for each way to build. The key `cython` stands for setuptools on Unix."""

CYTHON_ADVICE = (
    f"with setuptools on Unix, or Meson: {SETTINGS['cython']}",
    f"with setuptools on Windows: {SETTINGS['cython_windows']} in each Extension",
    f"with CMake: {SETTINGS['cython_cmake']}",
)
"""Cython's settings, as the lines of a message."""
