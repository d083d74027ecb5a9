"""What a spec file ships beside its archive, under `stamp` and under `pyinstaller.mark`."""

import pytest

import pywm
from tests.helpers.support import (
    KEY,
    LEAN,
    SECRET,
    can_freeze,
    cli,
    exhaustive,
    python,
    run,
    write,
)

pytestmark = [pytest.mark.on_one_version, can_freeze]

SPEC = """
import pywm.pyinstaller
a = Analysis(["launch.py"], {})
marked = pywm.pyinstaller.mark(a)
marked.confirm(COLLECT(EXE(PYZ(a.pure), a.scripts, exclude_binaries=True, name="app"),
    a.binaries, a.datas, name="app"))
"""
BRANCHES = "".join(f"def f{n}(x) -> tuple:\n    return x is None, x.a{n}\n" for n in range(80))


def build_for_bob(way, folder, status=0, **env):
    """Return what the build says, and the program's folder."""
    env |= {"PYWM_KEY": SECRET}
    options = {"cwd": folder, "status": status}
    if way == "stamp":
        words = "stamp app.spec --to Bob --ledger ledger.db -o copies"
        done = cli(*words.split(), env=env, **options)
    else:
        env |= {"PYWM_TO": "Bob", "PYWM_LEDGER": folder / "ledger.db"}
        done = python("-m", "PyInstaller", "app.spec", env=env, **options)
    return done.stderr, next(folder.glob("copies/*/app" if way == "stamp" else "dist/app"), None)


@pytest.mark.parametrize("way", ["stamp", exhaustive("hook")])
def test_modules_that_ship_as_files_are_marked_or_named(way, tmp_path):
    modes = {"alone": "py", "twice": "pyz+py", "compiled": "pyc"}
    files = {f"{name}.py": BRANCHES.replace("x.a", f"x.{name}") for name in modes}
    files["launch.py"] = """
        import inspect, alone, twice, compiled
        print(*(inspect.getsource(each.f0)[:6] for each in (alone, twice)), compiled.f0.__name__)
    """
    files["app.spec"] = SPEC.format(f"module_collection_mode={modes}, datas=[('plugin.py', '.')]")
    said, program = build_for_bob(way, write(tmp_path, files | {"plugin.py": ""}))
    assert run(program / "app").stdout == "def f0 def f0 f0\n"
    assert "get no mark: plugin.py;" in said
    for name in ("alone.py", "twice.py", "compiled.pyc"):
        leak = program / "_internal" / name
        assert pywm.trace(leak, ledger=tmp_path / "ledger.db", key=KEY).names == ["Bob"], name


def in_a_folder(*programs):
    """Return the part of a spec that puts the programs of these Analysis objects into `app`."""
    executables = [
        f"EXE(PYZ({name}.pure), {name}.scripts, exclude_binaries=True, name='{name}')"
        for name in programs
    ]
    return f"app = COLLECT({', '.join(executables)}, a.binaries, a.datas, name='app')\n"


TWO_PROGRAMS = {
    "one/main.py": "import shared\nprint(shared.twice(1))",
    "two/main.py": "import shared\nprint(shared.twice(2))",
    "shared.py": "def twice(x):\n    return 2 * x\nUNKNOWN = 1e999 * 0",
}
FIRST = f"""from pywm.pyinstaller import mark
a = Analysis(["one/main.py"], pathex=["."], {LEAN})
"""
SECOND = f'b = Analysis(["two/main.py"], pathex=["."], {LEAN})\n'


@pytest.mark.slow
@pytest.mark.parametrize("way", [exhaustive("stamp"), "hook"])
def test_each_of_two_programs_is_traced_alone(way, tmp_path):
    spec = FIRST + SECOND + "marks = mark(a), mark(b)\n" + in_a_folder("a", "b")
    spec += "for marked in marks: marked.confirm(app)"
    said, folder = build_for_bob(way, write(tmp_path, TWO_PROGRAMS | {"app.spec": spec}))
    assert f" of {3 if way == 'stamp' else 2} modules" in said
    for name, output in {"a": "2\n", "b": "4\n"}.items():
        assert run(folder / name).stdout == output
        assert pywm.trace(folder / name, ledger=tmp_path / "ledger.db", key=KEY).names == ["Bob"]
        (mark,) = pywm.extract(folder / name, key=KEY).marks
        assert {piece.location.rpartition("!")[2] for piece in mark.pieces} <= {"main", "shared"}


@pytest.mark.slow
def test_a_spec_that_filters_its_lists_after_marking(tmp_path):
    spec = FIRST + "marked = mark(a, per_module=True)\n"
    spec += "a.scripts = [row for row in a.scripts if row[0] != 'other']\n"
    spec += "a.pure = [row for row in a.pure if row[0] != 'this']\n"
    # Whether a list inherits the id of a dead one is chance, so let it inherit every entry.
    spec += "from PyInstaller.config import CONF\n"
    spec += "for code in list(CONF['code_cache'].values()): CONF['code_cache'][id(a.pure)] = code\n"
    spec += in_a_folder("a") + "marked.confirm(app)"
    _, folder = build_for_bob("hook", write(tmp_path, TWO_PROGRAMS | {"app.spec": spec}))
    (mark,) = pywm.extract(folder, key=KEY).marks
    assert {piece.location.rpartition("!")[2] for piece in mark.pieces} == {"main", "shared"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ("a.pure = unmarked", "holds shared without the mark"),
        ("a.datas += [('shared.py', 'shared.py', 'DATA')]", "holds shared.py without the mark"),
        pytest.param("mark(a)", "marked already", marks=pytest.mark.exhaustive),
    ],
)
def test_a_program_that_is_marked_in_part_is_deleted(mistake, message, tmp_path):
    spec = FIRST + f"unmarked = a.pure\nmarked = mark(a)\n{mistake}\n"
    spec += in_a_folder("a") + "marked.confirm(app)"
    files = TWO_PROGRAMS | {"app.spec": spec}
    said, folder = build_for_bob("hook", write(tmp_path, files), status=1)
    assert message in said
    assert "read the mark back" not in said
    assert folder is None


@pytest.mark.slow
def test_stamp_refuses_a_program_that_gets_no_mark(tmp_path):
    spec = FIRST + SECOND + in_a_folder("a", "b")
    write(tmp_path, TWO_PROGRAMS | {"two/main.py": "print(4)", "app.spec": spec})
    words = "stamp app.spec --to Bob --ledger ledger.db -o copies --include shared.py"
    failed = cli(*words.split(), cwd=tmp_path, status=2)
    assert "b: holds no marked module" in failed.stderr
    assert not list(tmp_path.glob("copies/*/app"))


@pytest.mark.slow
def test_an_unmarked_build_says_so(tmp_path):
    spec = FIRST + "marked = mark(a)\n" + in_a_folder("a") + "marked.confirm(app)"
    write(tmp_path, TWO_PROGRAMS | {"app.spec": spec})
    done = python("-m", "PyInstaller", "app.spec", cwd=tmp_path, env={"PYWM_UNMARKED": 1})
    assert "app is UNMARKED" in done.stderr
    assert run(tmp_path / "dist/app/a").stdout == "2\n"
