"""pytest collects nothing from .pyc files, so a release that ships its tests is warned of."""

import shlex

import pytest

import pywm
from tests.helpers.applications import needs_of
from tests.helpers.support import KEY, python, write

TEST = "def test_sum():\n    assert 1 + 1 == 2\n"
PACKAGE = {
    "shop/__init__.py": "",
    "shop/prices.py": "def double(price):\n    return 2 * price\n",
    "shop/conftest.py": "import pytest\n@pytest.fixture\ndef price():\n    return 4\n",
    "shop/tests/__init__.py": "",
    "shop/tests/test_prices.py": (
        "from ..prices import double\ndef test_double(price):\n    assert double(price) == 8\n"
    ),
}


def run_pytest(folder):
    return python("-m", "pytest", "-q", "--pyargs", "shop", cwd=folder, status=None).stdout


def test_the_option_in_the_warning_brings_the_tests_back(tmp_path):
    source = write(tmp_path / "source", PACKAGE)
    bare = pywm.embed(source, 20, key=KEY, output=tmp_path / "bare")
    (warning,) = [note for note in bare.notes if "(pytest)" in note]
    assert not list(bare.output.rglob("*.py"))
    assert "no tests ran" in run_pytest(bare.output)

    words = shlex.split(warning.partition(" add ")[2])
    assert set(words[::2]) == {"--as-source"}
    mended = pywm.embed(source, 20, key=KEY, output=tmp_path / "mended", as_source=words[1::2])
    assert not [note for note in mended.notes if "(pytest)" in note]
    assert not (mended.output / "shop/prices.py").exists()
    assert "1 passed" in run_pytest(mended.output)


@pytest.mark.parametrize(
    ("name", "text", "is_warned_of"),
    [
        ("shop/prices_test.py", TEST, True),
        ("shop/test_cart.py", "class Cart(Case):\n    def testEmpty(self): ...\n", True),
        ("shop/testing.py", TEST, False),
        ("django/test/client.py", TEST, False),
        ("shop/test_support/fakes.py", TEST, False),
        ("shop/test_client.py", "class TestClient:\n    def get(self): ...\n", False),
        ("stats/t_test.py", "def test(one, other): ...\n", False),
    ],
)
def test_only_modules_with_tests_to_collect_are_warned_of(name, text, is_warned_of):
    assert [need.cause for need in needs_of({name: text})] == ["pytest"] * is_warned_of
