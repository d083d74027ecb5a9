"""The commands of docs/questions.md do what that page says."""

import re
import shutil
import sys
from pathlib import Path

import pytest

import pywm
from tests.helpers.support import ROOT, posix_only, run

pytestmark = [pytest.mark.on_one_version, pytest.mark.slow, posix_only]

PAGE = (ROOT / "docs/questions.md").read_text("utf-8")


@pytest.fixture(scope="module")
def followed(tmp_path_factory):
    """Run all the page's commands in order. Return their folder, and all that they printed."""
    top = tmp_path_factory.mktemp("questions")
    (top / "pywm").symlink_to(ROOT)
    (work := top / "work").mkdir()
    script = "\n".join(["exec 2>&1", *re.findall(r"(?s)```sh\n(.*?)```", PAGE)])
    env = {"PATH": f"{Path(sys.executable).parent}:/usr/bin:/bin"}
    return work, run("bash", "-ec", script, cwd=work, env=env).stdout


def test_the_commands_print_what_the_page_shows(followed):
    _, printed = followed
    outputs = re.findall(r"(?s)```text\n(.*?)```", PAGE)
    assert outputs
    for line in "".join(outputs).splitlines():
        # The amount of evidence depends on the key and on the version of Python.
        assert re.sub(r"\d+ pieces.*", "", line) in printed
    assert printed.endswith(outputs[0])  # The copy still runs after the harmless cleanup.


@pytest.mark.parametrize(
    ("customer", "named"),
    [
        ("example-north", {"Example North Ltd"}),
        ("example-south", {"Example North Ltd", "Example South, Inc."}),
    ],
)
def test_a_patched_copy_names_another_customer_only_if_it_got_their_file(
    followed, tmp_path, customer, named
):
    work, _ = followed
    shutil.unpack_archive(next(work.glob(f"copies/{customer}-*/*.whl")), tmp_path, "zip")
    shutil.copy(work / "north/wordstats/measures.pyc", tmp_path / "wordstats")
    run(sys.executable, "-c", "from wordstats.measures import IS_FIXED", cwd=tmp_path)
    key = pywm.Key.from_file(work / "vendor.key")
    assert set(pywm.trace(tmp_path, ledger=work / "ledger.db", key=key).names) == named
