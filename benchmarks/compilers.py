"""Prepare, compile, stamp, run and trace real programs: `compilers [NAME...]`.

The benchmark needs gcc, and installs each compiler into an environment of its own. At the smallest
size, Cython compiles one short module. mypyc and Nuitka are then left out, since their builds take
too long.
"""

import os
import py_compile
import re
import shutil
import sys
import sysconfig
import time
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pywm
from benchmarks.common import CACHE, download, sized, table, workspace
from pywm.carriers import constants
from tests.helpers.support import KEY, SAMPLES, new_environment, python, run, write

RECIPIENTS = [f"Customer {number}" for number in range(sized(1000, 3))]
TIMED = sized(100, 2)
"""How many recipients get a copy of the compiled program. The rest only fill the ledger."""
LEAKER = sized(42, 1)
"""The index of the recipient whose copy is run and traced."""
PACKAGE = sized("charset_normalizer", "markupsafe")
CYTHON = "from Cython.Build import cythonize as build"
MYPYC = "from mypyc.build import mypycify as build"
NOT_COMPILED = ("__init__", "__main__", "legacy")
"""The modules that stay Python. mypyc refuses a nested class in charset-normalizer's `legacy`."""
ONEFILE = "--onefile --onefile-no-compression"
CACHED = f"{ONEFILE} --onefile-tempdir-spec=UNPACKED --onefile-cache-mode=cached"


def environment(folder: Path, *requirements: object) -> Path:
    interpreter = new_environment(folder)
    python("-m", "uv", "pip", "install", "--python", interpreter, "patchelf", *requirements)
    return interpreter


def path_with(interpreter: Path) -> dict[str, str]:
    return {"PATH": f"{interpreter.parent}{os.pathsep}{os.environ['PATH']}"}


def timed(step: Callable[[], object]) -> float:
    start = time.perf_counter()
    step()
    return time.perf_counter() - start


def plain_copy(build: Path, copy: Path) -> None:
    """Copy a build without marking it, as a baseline for stamping. A wheel is zipped again."""
    if build.is_dir():
        shutil.copytree(build, copy)
    elif build.suffix == ".whl":
        with zipfile.ZipFile(build) as old, zipfile.ZipFile(copy, "w", zipfile.ZIP_DEFLATED) as new:
            for name in old.namelist():
                new.writestr(name, old.read(name))
    else:
        shutil.copy(build, copy)


def stamp(build: Path, work: Path) -> tuple[list[Path], list[str]]:
    """Stamp `TIMED` copies, and add the other recipients to the ledger.

    Return the copies and three cells: the total time, the time for each further copy, and that time
    as a multiple of an unmarked copy's.
    """
    place = {"ledger": work / "ledger.db", "key": KEY}
    one = timed(lambda: pywm.stamp(build, RECIPIENTS[:1], output=work / "first", **place))
    start = time.perf_counter()
    done = pywm.stamp(build, RECIPIENTS[:TIMED], output=work / "copies", **place)
    many = time.perf_counter() - start
    further = (many - one) / (TIMED - 1)
    plain = sum(timed(partial(plain_copy, build, work / f"plain-{n}")) for n in range(10)) / 10
    pywm.stamp(SAMPLES / "pricing.py", RECIPIENTS[TIMED:], output=work / "others", **place)
    times = [f"{many:.1f} s", f"{further * 1000:.0f} ms", f"{further / plain:.1f}"]
    return [copy.output for copy in done.copies], times


def trace_alone(files: list[Path], work: Path) -> str:
    """Assert that each file names the leaker by itself, stripped if possible. Return the count."""
    leak = work / "leak"
    for file in files:
        if b"NUITKA_ONEFILE_PARENT" in file.read_bytes():  # `strip` can cut off the payload.
            shutil.copyfile(file, leak)
        else:
            run("strip", file, "-o", leak)
        found = pywm.trace(leak, ledger=work / "ledger.db", key=KEY)
        assert (found.names, found.recipients_tried) == ([RECIPIENTS[LEAKER]], len(RECIPIENTS)), (
            file
        )
    return f"{len(files)} of {len(files)}"


def wheel(name: str, compiler: str, imports: str, work: Path) -> list[object]:
    """Compile a package to a wheel, stamp it, and run the package's tests. Return a table row."""
    shutil.unpack_archive(download(name.replace("_", "-"), sdist=True), work / "sdist")
    (sdist,) = (work / "sdist").iterdir()
    home = sdist / "src" if (sdist / "src" / name).exists() else sdist
    project = shutil.copytree(home / name, work / "project" / name).parent
    paths = [path for path in sorted(project.rglob("*.py")) if path.stem not in NOT_COMPILED]
    if imports == CYTHON:  # Prefer a module's .pyx file, if it has one.
        paths = [pyx if (pyx := path.with_suffix(".pyx")).exists() else path for path in paths]
    modules = [path.relative_to(project).as_posix() for path in paths]
    setup = f"""
        from setuptools import find_packages, setup
        {imports}
        setup(name={name!r}, version="1.0", packages=find_packages(), ext_modules=build({modules}))
    """
    write(project, {"setup.py": setup})
    # Every compiled module has to name its recipient, even the one that only holds the version.
    prepared = pywm.prepare(project, work / "prepared", include=["*", "version.py"]).output
    tools = environment(work / "tools", compiler, "setuptools", "auditwheel", "pytest", "pip")
    env = {"CFLAGS": sized("-O1", "-O0")}
    env |= {"CPPFLAGS": "-DCYTHON_COMPRESS_STRINGS=0", **path_with(tools)}
    build = ["wheel", "--no-build-isolation", "--no-deps", "-w", work / "dist", prepared]
    seconds = timed(lambda: run(tools, "-m", "pip", *build, env=env))
    repair = ["repair", "-w", work / "repaired", *work.glob("dist/*.whl")]
    run(tools, "-m", "auditwheel", *repair, env=env)

    copies, times = stamp(next(work.glob("repaired/*.whl")), work)
    python(
        "-m", "installer", "--validate-record", "all", "--destdir", work / "root", copies[LEAKER]
    )
    run(tools, "-m", "pip", "install", copies[LEAKER])
    shutil.rmtree(home / name)
    # Cython rejects a subclass where `str` is annotated, so one MarkupSafe test fails unmarked too.
    pytest = ["pytest", "-q", "tests", *sized([], ["-k", "not test_subclass"])]
    tests = run(tools, "-m", *pytest, cwd=sdist).stdout.splitlines()[-1]
    files = list(work.glob("root/**/*__mypyc*.so")) or list(work.glob("root/**/*.so"))
    lines = sum(path.read_bytes().count(b"\n") for path in paths)
    outcome = re.sub(r" in [\d.]+s.*", "", tests), trace_alone(files, work)
    return [f"{name}, {lines:,} lines", f"{seconds:.0f} s", *times, *outcome]


def nuitka(compiler: str, flags: str, work: Path) -> list[object]:
    """Compile the sample project, stamp it, and check what the copies print. Return a table row."""
    prepared = pywm.prepare(SAMPLES / "wordstats", work / "prepared").output
    expected = python(SAMPLES / "wordstats/launch.py").stdout
    tools = environment(work / "tools", compiler)
    command = [tools, "-m", "nuitka", *flags.replace("UNPACKED", str(work / "unpacked")).split()]
    command += [f"--output-dir={work / 'dist'}", "--include-package-data=wordstats", "launch.py"]
    env = {"NUITKA_CACHE_DIR": work / "cache", **path_with(tools)}
    seconds = timed(lambda: run(*command, cwd=prepared, env=env))
    is_onefile = "--onefile" in flags
    copies, times = stamp(work / "dist" / ("launch.bin" if is_onefile else "launch.dist"), work)
    programs = [
        copy if is_onefile else copy / "launch.bin" for copy in copies[LEAKER - 1 : LEAKER + 1]
    ]
    assert [run(program).stdout for program in programs] == [expected] * 2
    files = programs[1:]
    if "UNPACKED" in flags:  # The other copy, which ran first, must not stay in the cache.
        files.append(unpacked := work / "unpacked/launch.bin")
        written = unpacked.stat().st_mtime_ns
        run(programs[1])
        assert unpacked.stat().st_mtime_ns == written, "unpacked again, so its checksum is wrong"
    return ["wordstats", f"{seconds:.0f} s", *times, "same output", trace_alone(files, work)]


BUILDS = {
    "cython": partial(wheel, PACKAGE, "cython==3.3.2", CYTHON),
    "mypyc": partial(wheel, PACKAGE, "mypy==2.5.0", MYPYC),
    "nuitka-standalone": partial(nuitka, "nuitka==4.4.2", "--standalone"),
    "nuitka-onefile": partial(nuitka, "nuitka==4.4.2", CACHED),
    "nuitka-2.8-onefile": partial(nuitka, "nuitka==2.8.10", CACHED),
}


def unmarked_binaries(work: Path) -> list[object]:
    """Search unmarked native libraries for false marks, and time the search for strings.

    The libraries come from the system and from binary wheels.
    """
    wheels = sized(CACHE, work.parent) / f"binary-{sys.implementation.cache_tag}"
    names = ["numpy", "scipy", "pandas", "pyarrow", "lxml", "mypy", "pillow", "grpcio"]
    names = sized(names, ["markupsafe"])
    python("-m", "pip", "download", "--no-deps", "--only-binary", ":all:", "-d", wheels, *names)
    for path in wheels.iterdir():
        with zipfile.ZipFile(path) as archive:
            archive.extractall(work, [name for name in archive.namelist() if ".so" in name])
    system = Path("/usr/lib", sysconfig.get_config_var("MULTIARCH"))
    libraries = [path for path in system.glob(sized("*.so*", "libz.so*")) if not path.is_symlink()]
    from_wheels = [path for path in work.rglob("*") if path.is_file()]
    # pywm refuses a search whose input has no Python in it.
    module = py_compile.compile(str(SAMPLES / "pricing.py"), str(work / "pricing.pyc"))
    spent, real = 0.0, constants.scan

    def measured_scan(*arguments: object) -> None:
        nonlocal spent
        spent += timed(lambda: real(*arguments))

    constants.scan = measured_scan
    start = time.perf_counter()
    found = pywm.extract([*libraries, *from_wheels, module], key=KEY)
    added = spent / (time.perf_counter() - start - spent)
    sizes = [sum(path.stat().st_size for path in paths) for paths in (libraries, from_wheels)]
    counts = len(found.scan.constants), len(found.marks)
    return [*(f"{size / 1e6:,.0f} MB" for size in sizes), *counts, f"{added:.0%}"]


def main() -> None:
    names = sys.argv[1:] or [*sized(list(BUILDS), ["cython"]), "binaries"]
    with workspace() as work:
        header = ["Compiler", "Program", "One build", f"{TIMED} recipients", "Each further"]
        header += ["In plain copies", "Runs", "Files that name 1 of 1,000"]
        table(header, ([name, *BUILDS[name](work / name)] for name in names if name in BUILDS))
        if "binaries" in names:
            header = ["System libraries", "From wheels", "Pieces", "Marks", "Time added"]
            table(header, [unmarked_binaries(work / "binaries")])


if __name__ == "__main__":
    main()
