import cProfile
import os
import py_compile
import stat

import pytest

import pywm
from pywm.carriers.pieces import MAX_W
from pywm.containers.releases.folder import SingleFile
from pywm.cpython import code_facts, pyc
from pywm.watermark.options import matches
from tests.helpers.support import (
    HUGE,
    KEY,
    OTHER_KEY,
    SECRET,
    cli,
    installed,
    make_wheel,
    posix_only,
    python,
    tree,
    write,
)


def extracted(path, key=KEY):
    return pywm.extract(path, key=key).values


def hosts(embedding):
    return {(graph.module, graph.function) for graph in embedding.graphs}


@pytest.mark.parametrize("w", [0, 2**32, 2**127, MAX_W])
@pytest.mark.parametrize("budget", [0, 10])
def test_any_w(app, w, budget):
    assert extracted(pywm.embed(app, w, key=KEY, budget=budget).output) == [w]


@pytest.mark.parametrize("w", [1, 2, 3, 7, 20, 2**14 - 1, MAX_W])
def test_plain(app, w):
    output = pywm.embed(app, w, plain=True).output
    assert pywm.extract(output, plain=True).values == [w]
    assert python(output).stdout == python(app).stdout


def test_an_ending_in_capitals_is_named(tmp_path):
    def named(notes):
        return [note.partition(":")[0] for note in notes if "capitals" in note]

    folder = write(tmp_path / "in", {"a.py": "x = 1", "B.PY": "x = 2"})
    assert named(pywm.embed(folder, 20, key=KEY).notes) == ["B.PY"]
    assert named(pywm.prepare(folder, tmp_path / "prepared").notes) == ["B.PY"]
    assert not named(pywm.embed(folder, 20, key=KEY, exclude=["B.PY"]).notes)
    assert not named(pywm.embed(folder / "B.PY", 20, key=KEY).notes)  # Alone, it is a script.
    wheel = make_wheel(tmp_path, {"a.py": "x = 1", "demo-1.0.data/scripts/run.py": "x = 2"})
    assert not named(pywm.embed(wheel, 20, key=KEY).notes)


def test_nested_loops_are_no_plain_mark(tmp_path):
    write(tmp_path, {"m.py": "for a in ():\n for b in ():\n  for c in (): pass\n" * 3})
    assert not pywm.extract(py_compile.compile(str(tmp_path / "m.py")), plain=True)


@pytest.mark.parametrize(("form", "used"), [("f1", {"f1"}), ("f2", {"f2"}), ("auto", {"f1", "f2"})])
def test_forms(app, form, used):
    (mark,) = pywm.extract(pywm.embed(app, 20, key=KEY, form=form).output, key=KEY).marks
    assert {piece.form for piece in mark.pieces} == used


def test_no_mark_without_the_key(marked_package):
    assert extracted(marked_package.output) == [20]
    assert extracted(marked_package.output, OTHER_KEY) == []
    assert pywm.verify(marked_package.output, 20, key=KEY)
    assert not pywm.verify(marked_package.output, 21, key=KEY)


def test_budget_is_a_cap_and_mostly_used(package, tmp_path):
    marked_package = pywm.embed(package, 20, key=KEY, output=tmp_path / "out", budget=10)
    sizes = [path.stat().st_size for path in marked_package.output.rglob("*.pyc")]
    assert sum(sizes) == marked_package.marked_bytes
    assert 1.07 < marked_package.marked_bytes / marked_package.original_bytes <= 1.10
    assert [note.partition(":")[0] for note in marked_package.notes] == ["click/py.typed"]


def test_too_small_a_budget_is_exceeded_and_says_so(app):
    assert "adds more than the default budget of 10%" in pywm.embed(app, 20, key=KEY).notes[0]
    smallest = pywm.embed(app, 20, key=KEY, budget=0)
    assert len(smallest.graphs) == smallest.needed


def test_same_bytes_from_anywhere(package, marked_package, tmp_path):
    for seed, jobs in [(1, 1), (2, 2)]:
        options = ["--w", 20, "--jobs", jobs, "-o", tmp_path / "out"]
        # Without a safe path, pywm would import this click and leave a cache in it.
        env = {"PYTHONHASHSEED": seed, "PYTHONSAFEPATH": 1, "PYWM_KEY": SECRET}
        cli("embed", ".", *options, cwd=package, env=env)
        assert tree(tmp_path / "out") == tree(marked_package.output)
    assert not any(bytes(package) in data for data in tree(tmp_path / "out").values())


def test_hosts_and_sizes_do_not_depend_on_w(package, marked_package, tmp_path):
    other = pywm.embed(package, 2**32 - 1, key=KEY, output=tmp_path / "out")
    assert [(each.module, each.function) for each in other.graphs] == [
        (each.module, each.function) for each in marked_package.graphs
    ]

    def lengths(folder):
        modules = [pyc.load(path.read_bytes()) for path in sorted(folder.rglob("*.pyc"))]
        return [len(code.co_code) for module in modules for _, code in pyc.walk(module)]

    one, two = (
        pywm.embed(package, w, key=KEY, output=tmp_path / f"{w}", carrier="graphs")
        for w in (20, 2**32 - 1)
    )
    assert one.graphs == two.graphs
    assert lengths(one.output) == lengths(two.output)


def test_hosts_stay_put_in_the_next_release(package, marked_package, tmp_path):
    files = {n: d + b"\ndef added(x):\n    return x\n" for n, d in tree(package).items()}
    later = pywm.embed(write(tmp_path / "next", files), 20, key=KEY)
    assert len(hosts(later) & hosts(marked_package)) > 0.9 * len(hosts(marked_package))


def test_never_runs_the_input(tmp_path):
    write(tmp_path, {"app.py": f"open({str(tmp_path / 'ran')!r}, 'w')"})
    output = pywm.embed(tmp_path / "app.py", 20, key=KEY, budget=0).output
    assert extracted(output) == [20]
    assert pywm.stress(output, key=KEY)
    assert not (tmp_path / "ran").exists()


def test_include_exclude_and_keep_source(tmp_path):
    body = "def f(x):\n    return x\n"
    names = ["pkg/a.py", "pkg/b.py", "pkg/kept.py", "tools/c.py"]
    source = write(tmp_path / "in", dict.fromkeys(names, body) | {"data.txt": "x"})
    options = {"include": ["pkg"], "exclude": ["b.py", "typo"], "keep_source": ["*/kept.py"]}
    done = pywm.embed(source, 20, key=KEY, budget=HUGE, **options)
    assert done.output == tmp_path / "marked/in"
    assert set(tree(done.output)) == {
        "data.txt",
        "pkg/a.pyc",
        "pkg/b.pyc",
        "pkg/kept.py",
        "tools/c.pyc",
    }
    assert {module for module, _ in hosts(done)} == {"pkg/a.pyc"}
    assert done.notes == ("--exclude typo matches no module",)


@pytest.mark.parametrize(
    ("glob", "expected"),
    [
        *((glob, True) for glob in ["*.py", "c.py", "b", "a/b/", "/a", "./a/**", "a/**/b/c.py"]),
        *((glob, False) for glob in ["c", "/b", "*.pyc", "x/*"]),
    ],
)
def test_globs(glob, expected):
    assert matches("a/b/c.py", [glob]) is expected


def test_optimize(tmp_path):
    write(tmp_path, {"app.py": "'doc'\nassert False\nprint(__doc__)"})
    assert python(pywm.embed(tmp_path / "app.py", 1, key=KEY, optimize=2).output).stdout == "None\n"


def test_per_module(package, tmp_path):
    source = write(tmp_path / "in", tree(package) | {"click/empty.py": ""})
    output = pywm.embed(source, 2**40, key=KEY, per_module=True).output
    assert all(extracted(path) == [2**40] for path in output.rglob("*.pyc"))


@pytest.mark.parametrize("key", [KEY, OTHER_KEY])
def test_a_second_mark_on_top(app, marked_app, key):
    twice = pywm.embed(marked_app, 77, key=key).output
    assert {*extracted(twice), *extracted(twice, key)} == {20, 77}
    assert python(twice).stdout == python(app).stdout


@pytest.mark.parametrize("mode", py_compile.PycInvalidationMode)
def test_pyc_input_loses_its_build_path(app, mode):
    compiled = py_compile.compile(app, app.with_suffix(".pyc"), optimize=1, invalidation_mode=mode)
    output = pywm.embed(compiled, 20, key=KEY).output
    assert extracted(output) == [20]
    assert python(output).stdout == python(app).stdout
    assert bytes(app.parent) not in output.read_bytes()


HOT_AND_COLD = """
class Point:
    def __add__(self, other):
        {0}
    def tiny(self):
        return 1
def looped(self, other):
    {0}
def cold(self, other):
    {0}
def by_proxy(self, other):
    {0}
def main():
    for n in range(200):
        looped(n, n)
        proxy(n)
def proxy(n):
    by_proxy(n, n)
""".format("x = [str(self), repr(other), len(str(self)), hash(other), id(self)]; return x")


def test_hot_looking_functions_are_spared(tmp_path):
    source = write(tmp_path, {"app.py": HOT_AND_COLD}) / "app.py"
    chosen = {function for _, function in hosts(pywm.embed(source, 20, key=KEY))}
    assert chosen == {"<module>", "cold", "by_proxy", "main"}

    with cProfile.Profile() as profile:
        exec(compile(HOT_AND_COLD + "main()", source, "exec"), {})
    profile.dump_stats(tmp_path / "app.prof")
    profiled = pywm.embed(source, 20, key=KEY, profile=tmp_path / "app.prof")
    assert {"by_proxy", "looped"}.isdisjoint(function for _, function in hosts(profiled))
    with pytest.raises(pywm.InputError, match="not a profile"):
        pywm.embed(source, 20, key=KEY, profile=source)


def test_only_real_loops_make_a_name_hot():
    source = """async def f():
        try: first()
        except Exception: fallback()
        with manager: await second()
        for item in items:
            try: hot()
            except: continue
        if unsure: after()
        try: last()
        except Exception:
            while more(): clean_up()
        if unsure: after()"""
    function = compile(source, "", "exec").co_consts[0]
    assert code_facts.names_used_in_loops(function) == {"hot", "more", "clean_up"}


def test_warns_of_code_that_needs_its_source(tmp_path):
    files = {
        "a.py": "import inspect\ndef f(): return inspect.getsource(f)",
        "b.py": "from numba import njit",
        "c.py": "def getsource(): pass",
    }
    notes = pywm.embed(write(tmp_path / "in", files), 1, key=KEY, budget=0).notes
    assert sorted(note.rpartition("add ")[2] for note in notes) == [
        "--as-source 'a.py'",
        "--as-source 'b.py'",
    ]


@posix_only
def test_ordinary_files(tmp_path):
    files = {
        "main.py": "import bom, crlf, latin, feed, größe, space.inner, linked, outside.m\n",
        "bom.py": b"\xef\xbb\xbfprint('\xc3\xa9')",
        "crlf.py": b"if 1:\r\n    print('''a\r\nb''')\r\n",
        "latin.py": b"# coding: latin-1\nprint('\xe9')",
        "feed.py": b"\x0cdef f():\n    pass\n\x0c\n",
        "größe.py": "def maß(länge): return länge\nprint(maß.__name__)",
        "space/inner.py": "print(__package__)",
        "__pycache__/gone.cpython-39.pyc": b"stale",
        "bom.pyc": b"stale",
        ".git/config": "",
        "run.sh": "#!/bin/sh",
    }
    source = write(tmp_path / "my program", files)
    write(tmp_path / "elsewhere", {"m.py": "print('outside')"})
    links = {
        "linked.py": "crlf.py",
        "loop": ".",
        "self": "self",
        "outside": "../elsewhere",
        "up": "..",
    }
    for name, target in links.items():
        (source / name).symlink_to(target)
    (tmp_path / "elsewhere/back").symlink_to(source)
    (source / "empty").mkdir()
    os.mkfifo(source / "pipe")
    (source / "run.sh").chmod(0o555)
    (source / "main.py").chmod(0o444)

    output = pywm.embed(source, 20, key=KEY, output=tmp_path / "out put", budget=HUGE).output
    assert python(output / "main.pyc").stdout == python("-B", source / "main.py").stdout
    assert (output / "loop").resolve() == (output / "outside/back").resolve() == output.resolve()
    assert (output / "run.sh").stat().st_mode & stat.S_IXUSR
    assert (output / "empty").is_dir()
    assert not {"__pycache__", ".git", "pipe", "up"} & set(os.listdir(output))
    assert extracted(output) == [20]


@pytest.mark.slow
@pytest.mark.on_one_version
def test_a_hundred_thousand_lines(tmp_path):
    lines = "".join(f"v{n} = {n}\n" for n in range(100_000))
    source = write(tmp_path, {"big.py": f"{lines}print(v0 + v300 + v99999)"}) / "big.py"
    output = pywm.embed(source, 20, key=KEY).output
    assert (python(output).stdout, extracted(output)) == ("100299\n", [20])


def test_output_folder_is_replaced_only_if_nothing_is_lost(tmp_path):
    source = write(tmp_path / "in", {"a.py": "", "b.py": "", "data": ""})
    output = pywm.embed(source, 1, key=KEY).output
    (source / "b.py").unlink()
    pywm.embed(source, 2, key=KEY)
    assert (set(tree(output)), extracted(output)) == ({"a.pyc", "data"}, [2])
    write(output, {"thesis.txt": ""})
    with pytest.raises(pywm.UsageError, match=r"thesis\.txt"):
        pywm.embed(source, 3, key=KEY)


def test_only_an_earlier_output_of_the_same_program_is_replaced(tmp_path):
    source = write(tmp_path / "in", {"a.py": "def f(x): return x", "data": ""})
    compiled, cached, checkout = (tmp_path / name for name in ("compiled", "cached", "checkout"))
    py_compile.compile(source / "a.py", compiled / "a.pyc")
    py_compile.compile(source / "a.py", cached / "__pycache__/a.cpython-311.pyc")
    write(checkout, {"a.py": "def f(x): return x + 1", "data": "mine"})
    other_program = pywm.embed(write(tmp_path / "other", {"b.py": ""}), 1, key=KEY).output
    added_to = pywm.embed(source, 1, key=KEY).output
    py_compile.compile(source / "a.py", added_to / "theirs.pyc")
    for folder in (compiled, cached, checkout, other_program, added_to):
        before = tree(folder)
        with pytest.raises(pywm.UsageError, match="would lose"):
            pywm.embed(source, 2, key=KEY, output=folder)
        assert tree(folder) == before


@posix_only
@pytest.mark.parametrize(
    ("name", "target"), [("link", ".."), ("a.pyc", "gone"), ("data", "../in/a.py")]
)
def test_a_link_in_the_output_is_not_lost(tmp_path, name, target):
    source = write(tmp_path / "in", {"a.py": "", "data": ""})
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / name).symlink_to(target)
    with pytest.raises(pywm.UsageError, match=name):
        pywm.embed(source, 1, key=KEY, output=tmp_path / "out")


@pytest.mark.on_one_version
def test_marked_source_is_replaced_after_the_input_has_changed(package, tmp_path):
    source = write(tmp_path / "in", {"core.py": (package / "click/core.py").read_bytes()})
    output = pywm.embed(source, 1, key=KEY, as_source=["*"]).output
    py_compile.compile(output / "core.py")
    write(source, {"core.py": (source / "core.py").read_bytes() + b"X = 2\n", "new.py": ""})
    pywm.embed(source, 2, key=KEY, as_source=["*"])
    assert set(tree(output)) == {"core.py", "new.py"}
    assert pywm.verify(output, 2, key=KEY)


@posix_only
def test_private_folders_stay_private(tmp_path):
    source = write(tmp_path / "in", {"a.py": "", "private/b.py": "", "public/c.py": ""})
    (source / "private").chmod(0o700)
    (tmp_path / "out").mkdir(mode=0o700)
    for w in (1, 2):
        output = pywm.embed(source, w, key=KEY, output=tmp_path / "out").output
        modes = [(output / name).stat().st_mode for name in (".", "private", "public")]
        assert modes == [0o40700, 0o40700, (source / "public").stat().st_mode]


@posix_only
def test_private_files_stay_private(tmp_path):
    source = write(tmp_path / "in", {"a.py": "", "b.py": ""})
    (source / "a.py").chmod(0o700)
    earlier = write(tmp_path, {"b.pyc": ""}) / "b.pyc"
    earlier.chmod(0o600)
    outputs = [
        pywm.embed(source, 1, key=KEY).output / "a.pyc",
        pywm.embed(source / "a.py", 1, key=KEY).output,
        pywm.embed(source / "b.py", 1, key=KEY, output=earlier).output,
    ]
    assert [each.stat().st_mode for each in outputs] == [0o100600] * 3


def test_the_key_file_never_ships(tmp_path):
    source = write(tmp_path / "in", {"a.py": "", "vendor.key": SECRET})
    with pytest.raises(pywm.InputError, match="key file"):
        pywm.embed(source, 1, key=pywm.Key.from_file(source / "vendor.key"))


def test_a_mark_that_does_not_read_back_is_not_published(app, monkeypatch):
    def write_all_but_a_byte(release, copy, members, write_copy=SingleFile.write_copy):
        write_copy(release, copy, members)
        os.truncate(copy, copy.stat().st_size - 1)

    monkeypatch.setattr(SingleFile, "write_copy", write_all_but_a_byte)
    with pytest.raises(pywm.OutputError, match="read back"):
        pywm.embed(app, 20, key=KEY)
    assert os.listdir(app.parent) == ["app.py"]


def test_an_empty_module_stays_empty_as_source(tmp_path):
    source = write(installed("click", tmp_path / "in"), {"click/extra/__init__.py": ""})
    output = pywm.embed(source, 20, key=KEY, as_source="*", output=tmp_path / "out").output
    assert (output / "click/extra/__init__.py").read_bytes() == b""
    python("-c", "import click.extra", cwd=output)
