"""Finding the mark in a copy does not show that the copy works. benchmarks/wheels.py does more."""

from importlib.metadata import distribution

import pytest

from tests.helpers.imports import compare
from tests.helpers.support import make_wheel, new_environment, posix_only

pytestmark = [posix_only, pytest.mark.on_one_version]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "has_empty"),
    [
        ("pathspec", True),
        *(pytest.param(name, False, marks=pytest.mark.exhaustive) for name in ("pluggy", "h11")),
    ],
)
def test_every_module_of_a_real_package_still_imports(tmp_path, name, has_empty):
    files = [file for file in distribution(name).files if file.suffix == ".py"]
    sources = {file.as_posix(): file.read_text("utf-8") for file in files}
    assert ("" in sources.values()) == has_empty
    interpreter = new_environment(tmp_path / "env")
    for form, outcome in compare(make_wheel(tmp_path, sources), interpreter, tmp_path).items():
        assert outcome.modules > len(files) // 2, form
        assert (outcome.refusal, outcome.lost) == ("", {}), form
