"""Workers. Each case runs in a fresh interpreter, since pytest's threads would rule out forking."""

import sys

import pytest

from tests.helpers.support import python, slow, write

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs fork and /proc")

PRELUDE = """
import os, resource, signal, threading, time
from pathlib import Path
import pytest
from pywm import InputError, PywmError
from pywm.base.parallel import batched, parallel_map

def echo(item):
    return item

def pid(item):
    time.sleep(0.01)
    return os.getpid()

def uneven(items):
    time.sleep(items[0] * 7 % 5 / 1000)
    return items

def refuse_odd(item):
    time.sleep(0.1 if item == 1 else 0)
    if item % 2:
        raise InputError(item)

def children():
    return Path(f"/proc/self/task/{os.getpid()}/children").read_text().split()

if __name__ == "__main__":
"""


@pytest.fixture
def run(tmp_path):
    def run(script):
        write(tmp_path, {"case.py": PRELUDE + script})
        # On 3.15, multiprocessing's own copy of __main__ trips this when it formats a traceback.
        options = ["-X", "dev", "-W", "ignore:Module globals is missing a __spec__"]
        assert python(*options, tmp_path / "case.py").stderr == ""

    return run


@pytest.fixture(params=["forked", slow("spawned")])
def run_each_way(request, run):
    thread = "\n        threading.Thread(target=time.sleep, args=(99,), daemon=True).start()"
    return lambda script: run(thread * (request.param == "spawned") + script)


@pytest.mark.on_one_version
def test_results_come_in_order(run_each_way):
    run_each_way("""
        for jobs in (1, 2, 5):
            for size in (lambda n: 3, lambda n: 90, lambda n: 90 if n == 90 else 10):
                batches = batched(range(150), size, 10)
                assert sum(parallel_map(uneven, batches, jobs), []) == list(range(150))
        for count in range(5):
            assert list(parallel_map(echo, range(count), 2)) == list(range(count))
    """)


@pytest.mark.on_one_version
def test_large_messages_both_ways(run_each_way):
    run_each_way("""
        items = [[bytes([n]) * 3_000_000] for n in range(20)]
        assert list(parallel_map(echo, items, 2)) == items
    """)


def test_the_first_error_is_the_one_raised(run_each_way):
    run_each_way("""
        with pytest.raises(InputError, match="^1$"):
            list(parallel_map(refuse_odd, range(9), 3))
    """)


def test_dead_worker(run_each_way):
    run_each_way("""
        with pytest.raises(PywmError, match="worker process died"):
            list(parallel_map(os._exit, [1] * 9, 2))
    """)


def test_items_are_drawn_as_needed(run):
    run("""
        drawn = []
        results = parallel_map(pid, (drawn.append(n) for n in range(10**6)), 2)
        next(results)
        results.close()
        assert len(drawn) < 1000
    """)


def test_nothing_is_left_behind(run):
    run("""
        descriptors, started = os.listdir("/proc/self/fd"), time.monotonic()
        for _ in parallel_map(time.sleep, [0, 99, 99, 99], 4):
            assert children()
            break
        assert (children(), os.listdir("/proc/self/fd")) == ([], descriptors)
        assert time.monotonic() - started < 20
    """)


def test_in_a_program_that_ignores_its_children(run):
    run("""
        signal.signal(signal.SIGCHLD, signal.SIG_IGN)
        assert list(parallel_map(echo, range(9), 2)) == list(range(9))
    """)


@pytest.mark.slow
def test_a_failed_write_ends_the_workers(run, package, tmp_path):
    run(f"""
        from pywm import OutputError, embed
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
        with pytest.raises(OutputError) as caught:
            embed({str(package)!r}, 1, key="k", output={str(tmp_path / "out")!r}, jobs=4)
        assert caught.value and children() == []
    """)


def test_a_spawned_worker_that_dies_as_it_starts(tmp_path):
    unguarded = """
        import functools, threading, time
        from pywm.base.parallel import parallel_map
        threading.Thread(target=time.sleep, args=(99,), daemon=True).start()
        list(parallel_map(functools.partial(max, bytes(10**6)), [b""] * 9, 2))
    """
    write(tmp_path, {"case.py": unguarded})
    assert "worker process died" in python(tmp_path / "case.py", status=1, timeout=60).stderr


def test_no_room_for_more_workers(run):
    run("""
        resource.setrlimit(resource.RLIMIT_NOFILE, (30, 30))
        with pytest.raises(PywmError, match="cannot start a worker.*--jobs 1"):
            list(parallel_map(echo, range(99), 99))
        assert children() == []
    """)


@pytest.mark.parametrize(
    "lack",
    [
        "del _multiprocessing.SemLock",
        "import multiprocessing.synchronize; _multiprocessing.SemLock = lambda *_: os.close(-1)",
    ],
    ids=["not built in", "refused by the system"],
)
def test_without_semaphores_one_process_does_the_work(run, lack):
    run(f"""
        import _multiprocessing
        {lack}
        assert list(parallel_map(pid, range(9), 2)) == [os.getpid()] * 9
    """)
