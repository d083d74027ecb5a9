"""Building the sample project with real build front ends and backends."""

import sys
import zipfile

import pywm
from tests.helpers.support import KEY, ROOT, SECRET, TAG, new_environment, python, run

ENV = {"PYWM_KEY": SECRET, "PYWM_W": 20}
OUTPUT = "reading ease 117\n2 saw\n2 dog\n"
"""What the sample project prints."""
HATCH_HOOK = "[tool.hatch.build.targets.wheel.hooks.pywm]"
FRONT_ENDS = {
    "build": ["build", "--no-isolation", "--skip-dependency-check", "--outdir"],
    "pip": ["pip", "wheel", ".", "--no-deps", "--no-build-isolation", "--wheel-dir"],
    "uv": ["uv", "build", "--no-build-isolation", "--python", sys.executable, "--out-dir"],
}


def configure(project, backend, settings=""):
    """Edit the project's pyproject.toml so that pywm's backend wraps `backend`.

    If `backend` is None, the project uses hatchling with pywm's plugin. `settings` is appended.
    """
    path = project / "pyproject.toml"
    text = path.read_text().replace("file:///path/to/pywm", ROOT.as_uri()) + f"{settings}\n"
    if backend is None:
        text = text.replace('"pywm.backend"', '"hatchling.build"') + HATCH_HOOK
    else:
        text = text.replace('"hatchling.build"', f'"{backend}"')
        text += '[tool.setuptools.package-data]\nwordstats = ["*.txt"]\n'
    path.write_text(text)


def build(project, front_end="build", env=ENV, **options):
    """Build the project into dist/, and return the log, which must not contain the key."""
    done = python("-m", *FRONT_ENDS[front_end], "dist", cwd=project, env=env, **options)
    assert SECRET not in done.stdout + done.stderr
    return done.stdout + done.stderr


def check_wheel(project, w=20):
    """Check that the built wheel holds no source and no key, installs, runs, and carries `w`."""
    (wheel,) = project.glob("dist/*.whl")
    assert wheel.name == f"wordstats-1.0-{TAG}-none-any.whl"
    with zipfile.ZipFile(wheel) as archive:
        assert not [name for name in archive.namelist() if name.endswith(".py")]
        assert not any(SECRET.encode() in archive.read(name) for name in archive.namelist())
    interpreter = new_environment(project.parent / "env")
    python("-m", "uv", "pip", "install", "--no-cache", "--python", interpreter, wheel)
    assert run(interpreter.with_name("wordstats")).stdout == OUTPUT
    assert pywm.extract(project.parent / "env", key=KEY).values == [w]
