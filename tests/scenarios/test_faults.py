"""Limits and faults: nothing crashes, hangs or leaves half an output."""

import gzip
import io
import marshal
import os
import random
import signal
import subprocess
import sys
import time
import zipfile
import zlib
from pathlib import Path

import pytest

import pywm
from pywm import codec
from pywm.base import limits
from pywm.carriers.graphs.write.layout import Layout
from pywm.containers.pyinstaller import archive
from pywm.cpython import pyc, versions
from pywm.cpython.assemble import op
from tests.helpers import attacks
from tests.helpers.support import KEY, SECRET, capped, cli, python, tar_of, tree, write, zip_of

resource = pytest.importorskip("resource")

HEADER = versions.pyc_header(versions.running().name)
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux limits and /proc")


def module_with(bodies):
    """Return a .pyc with a function for each of `bodies`, which are never run."""
    empty = (lambda x: x).__code__
    functions = [empty.replace(co_code=body + op("RETURN_VALUE")) for body in bodies]
    return pyc.dump(empty.replace(co_consts=tuple(functions)))


def graph_code(targets):
    layout = Layout()
    for _ in targets:
        layout.add_node(op("LOAD_FAST", 0), "NONE")
    return layout.render(targets)


def nested(wrap, depth):
    data = HEADER
    for _ in range(depth):
        data = wrap({"inner": data})
    return data


def zeros(megabytes):
    return gzip.compress(bytes(limits.MIB), 9) * megabytes


def huge_tar():
    header = bytearray(tar_of({"zeros": b""})[:512])
    header[124:136], header[148:156] = b"%011o\0" % (8000 * limits.MIB), b" " * 8
    header[148:156] = b"%06o\0 " % sum(header)
    return gzip.compress(header) + zeros(8000)


def pyz_bomb():
    packer = zlib.compressobj(1)
    blob = b"".join(packer.compress(bytes(limits.MIB)) for _ in range(100)) + packer.flush()
    toc = marshal.dumps([(f"m{n}", (0, 12, len(blob))) for n in range(1000)])
    return b"PYZ\0" + HEADER[:4] + (12 + len(blob)).to_bytes(4) + blob + toc


BOMBS = {
    "large module": (lambda: gzip.compress(HEADER) + zeros(2000), "larger than"),
    "large tar": (huge_tar, "far more"),
    "large zip member": (lambda: zip_of({"m.pyc": HEADER + bytes(70 << 20)}), "larger than"),
    "bzip2 zip member": (
        lambda: zip_of({"m": HEADER + bytes(70 << 20)}, zipfile.ZIP_BZIP2),
        "larger",
    ),
    "overlapping entries": (pyz_bomb, "larger than"),
    "nested zips": (lambda: nested(zip_of, 50), "nested too deeply"),
    "nested tars": (lambda: nested(tar_of, 50), "nested too deeply"),
    "many objects": (lambda: HEADER + b"(\0\0\0\x03" + b"N" * (3 << 24), "objects"),
    "deep objects": (lambda: HEADER + b")\x01" * 10**6, "nested more than"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", BOMBS)
@pytest.mark.on_one_version
def test_past_a_limit_it_refuses_quickly(name, tmp_path):
    make, message = BOMBS[name]
    write(tmp_path, {"bomb": make()})
    assert message in capped("extract", tmp_path / "bomb", status=2).stderr


def nested_finally(depth):
    lines = ["def f(x):"]
    for level in range(1, depth + 1):
        lines += [" " * level + "try:", " " * level + " if x: return", " " * level + "finally:"]
    return "\n".join([*lines, " " * (depth + 1) + "x()"])


HOSTILE_SOURCE = {
    "huge": (lambda: "x = 1\n" * 10**6, "larger than"),
    "deep": (lambda: "x = " + "-" * 10**5 + "1", "too complex"),
    "long chain": (lambda: "x = " + "a + " * 400_000 + "1", "too complex"),
    "nested finally": (lambda: nested_finally(19), "too complex"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HOSTILE_SOURCE)
@pytest.mark.on_one_version
def test_hostile_source_is_refused_within_bounds(name, tmp_path):
    make, message = HOSTILE_SOURCE[name]
    write(tmp_path, {"bomb.py": make().encode()})
    assert message in capped("verify", tmp_path / "bomb.py", "--w", 1, status=2).stderr


def test_embed_refuses_bombs_too(tmp_path):
    write(
        tmp_path, {"a.zip": zip_of({"m.py": bytes(70 << 20)}), "b.py": "x = " + "-" * 10**6 + "1"}
    )
    assert "larger than" in capped("embed", tmp_path / "a.zip", "--w", 1, status=2).stderr
    assert "b.py" in capped("embed", tmp_path / "b.py", "--w", 1, status=2).stderr


@pytest.mark.parametrize("depth", [300, 900])
def test_deeply_nested_source(depth, tmp_path):
    write(tmp_path, {"deep.py": "f = " + "lambda: " * depth + "1"})
    with pytest.raises(pywm.InputError, match=r"deep\.py.*--keep-source"):
        pywm.embed(tmp_path / "deep.py", 1, key=KEY)


def test_pyc_that_marshal_loads_but_cannot_be_rebuilt(tmp_path):
    data = pyc.dump(compile("", "", "exec").replace(co_firstlineno=0x7A7A7A7A))
    write(tmp_path, {"m.pyc": data.replace(b"zzzz", b"\xff" * 4)})
    with pytest.raises(pywm.InputError, match="damaged"):
        pywm.embed(tmp_path / "m.pyc", 1, key=KEY)


@pytest.mark.parametrize("size", [1, 100, 1 << 20])
@pytest.mark.on_one_version
def test_pyinstaller_entries_read_in_any_steps_and_report_damage(size):
    content = random.Random(0).randbytes(3000) + bytes(50_000)
    packed = zlib.compress(content)

    def read_all(data):
        stream = archive.Content(io.BytesIO(data), archive.Member("m", 0, len(data), True, b"head"))
        return b"".join(iter(lambda: stream.read(size), b""))

    assert read_all(packed + b"trailer") == b"head" + content
    with pytest.raises(pywm.InputError, match="damaged PyInstaller"):
        read_all(packed[1:])


def test_one_vast_function_is_reported(tmp_path):
    write(tmp_path, {"m.pyc": module_with([graph_code([4, 4, 4]) * 70_000])})
    assert "branches" in capped("extract", tmp_path / "m.pyc", status=1).stderr


def valid_junk(chooser):
    return codec.back_edges(attacks.random_piece(chooser))


def random_junk(chooser):
    return [chooser.randint(node + 1, attacks.NODES + 1) for node in range(1, attacks.NODES + 1)]


def damaged_junk(chooser):
    targets = valid_junk(chooser)
    for node in chooser.sample(range(attacks.NODES), 5):
        targets[node] = chooser.randint(node + 2, attacks.NODES + 1)
    return targets


@pytest.mark.slow
@pytest.mark.parametrize(
    ("junk", "per_function"), [(valid_junk, 1), (random_junk, 1), (damaged_junk, 1000)]
)
@pytest.mark.on_one_version
def test_thousands_of_junk_graphs_beside_a_true_mark(junk, per_function, marked_app):
    chooser = random.Random(0)
    bodies = [
        b"".join(graph_code(junk(chooser)) for _ in range(per_function))
        for _ in range(2000 // per_function)
    ]
    write(marked_app.parent, {"a-junk.pyc": module_with(bodies)})
    assert capped("extract", marked_app.parent).stdout == "20\n"


@pytest.fixture
def rerun(package, tmp_path):
    """An earlier output, and the command that would replace it."""
    source, files = tmp_path / "in", tree(package)
    write(source / "c0", files)
    output = pywm.embed(source, 1, key=KEY, output=tmp_path / "out").output
    for n in range(1, 6):  # Enough work to be disturbed in.
        write(source / f"c{n}", files)
    for path in output.rglob("py.typed"):
        path.unlink()
    before = tree(output)
    yield ["embed", source, "--w", 2, "-o", output, "--key", SECRET, "--jobs", 2]
    assert tree(output) == before


@pytest.mark.slow
@pytest.mark.on_one_version
def test_full_disk(rerun, tmp_path):
    def cap():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    assert "free space" in cli(*rerun, preexec_fn=cap, status=2).stderr
    assert sorted(os.listdir(tmp_path)) == ["in", "out"]


def launch(command):
    words = [sys.executable, "-m", "pywm", *map(str, command)]
    return subprocess.Popen(
        words,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        # A shell's background jobs ignore Ctrl-C, and pass that on.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def wait_for(process, condition):
    while not (result := condition()):
        assert process.poll() is None, "it finished before it could be disturbed"
        time.sleep(0.001)
    return result


def workers(process):
    return Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()


def test_ctrl_c(rerun, tmp_path):
    with launch(rerun) as process:
        wait_for(process, lambda: workers(process))
        os.killpg(process.pid, signal.SIGINT)
        assert process.communicate(timeout=30)[1] == "pywm: interrupted\n"
    assert process.returncode == 130
    assert sorted(os.listdir(tmp_path)) == ["in", "out"]


@pytest.mark.parametrize("where", ["sys.set_int_max_str_digits", "click.Group.parse_args"])
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_an_early_interrupt_does_not_pass_for_an_answer(where, name):
    script = f"""if True:
        import click, signal, sys, pywm.cli
        signal.signal(signal.SIGINT, signal.default_int_handler)
        {where} = lambda *_: signal.raise_signal(signal.{name})
        pywm.cli.main()"""
    assert python("-c", script, "keygen", status=130).stderr == "pywm: interrupted\n"


def test_dead_worker(rerun):
    with launch(rerun) as process:
        os.kill(int(wait_for(process, lambda: workers(process))[0]), signal.SIGKILL)
        assert "worker process died" in process.communicate(timeout=30)[1]
    assert process.returncode == 2


@pytest.mark.on_one_version
def test_workers_do_not_outlive_a_killed_parent(rerun):
    with launch(rerun) as process:
        wait_for(process, lambda: workers(process))
        process.kill()
        assert process.communicate(timeout=30)[1] == ""  # Returns once no worker holds the pipe.


@pytest.mark.slow
@pytest.mark.on_one_version
def test_sigkill_while_writing_leaves_scraps_that_the_next_run_clears(rerun, app, tmp_path):
    with launch(rerun) as process:
        wait_for(process, lambda: list(tmp_path.glob(".pywm-*/new")))
        process.kill()
        process.communicate(timeout=30)  # Its children hold the lock until they are gone too.
    assert list(tmp_path.glob(".pywm-*"))
    pywm.embed(app, 1, key=KEY)
    assert not list(tmp_path.glob(".pywm-*"))
