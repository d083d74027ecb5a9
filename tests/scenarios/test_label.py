"""`--label` writes the recipient's name where the program can read it. It is never evidence."""

import json
import re

import pytest

import pywm
from tests.helpers.programs import module
from tests.helpers.support import KEY, ROOT, SECRET, cli, make_wheel, python, write, zip_of

pytestmark = pytest.mark.on_one_version

PAGE = (ROOT / "docs/delivery.md").read_text("utf-8")
APP = {
    "app/__init__.py": module("app", 10),
    "app/__main__.py": re.search(r"(?s)```python\n(import json.*?)```", PAGE)[1],
    "app/licensee.json": "{}",
}
LABEL = {"label": "app/licensee.json"}
ANN = pywm.Recipient('Ann "Ünal"', {"Order": "A-1", "email": "ann@example.com"})


@pytest.mark.parametrize("kind", ["folder", "wheel", "zip"])
def test_the_lines_of_the_manual_read_each_copys_label(kind, place, tmp_path):
    source = {
        "folder": lambda: write(tmp_path / "in", APP),
        "wheel": lambda: make_wheel(tmp_path, APP),
        "zip": lambda: write(tmp_path, {"app.zip": zip_of(APP)}) / "app.zip",
    }[kind]()
    copies = pywm.stamp(source, [ANN, "Bob"], **LABEL, **place).copies
    for path, name in (source, "nobody"), *((copy.output, copy.recipient) for copy in copies):
        env = {"PYTHONPATH": path, "PYTHONUTF8": 1}
        assert python("-B", "-m", "app", env=env).stdout == f"Licensed to {name}\n"


def test_a_labelled_wheel_has_a_true_record(place, tmp_path):
    from installer.sources import WheelFile

    for copy in pywm.stamp(make_wheel(tmp_path, APP), [ANN, "Bob"], **LABEL, **place).copies:
        with WheelFile.open(copy.output) as wheel:
            wheel.validate_record()


def test_only_the_named_details_ship_and_the_ledger_remembers_them(place, tmp_path):
    source = write(tmp_path / "in", APP)
    expected = {"recipient": ANN.name, "details": {"Order": "A-1"}}
    (copy,) = pywm.stamp(source, [ANN], detail=["order"], **LABEL, **place).copies
    label = copy.output / "app/licensee.json"
    assert json.loads(label.read_bytes()) == expected
    words = ["--label", "./app/licensee.json", "--detail", "order", "--ledger", place["ledger"]]
    label.write_text("{}")
    cli("stamp", source, "--to", ANN.name, *words, "-o", place["output"])
    assert json.loads(label.read_bytes()) == expected


def test_an_edited_label_changes_no_verdict(place, tmp_path):
    ann, bob = pywm.stamp(write(tmp_path / "in", APP), ["Ann", "Bob"], **LABEL, **place).copies
    write(ann.output, {LABEL["label"]: (bob.output / LABEL["label"]).read_bytes()})
    assert pywm.trace(ann.output, ledger=place["ledger"], key=KEY).names == ["Ann"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"label": "licensee.json"}, "has no JSON file licensee.json.*app/licensee.json"),
        ({"label": "app/__init__.py"}, "has no JSON file"),
        (LABEL | {"detail": ["ordre"]}, 'no recipient has a detail "ordre".*Order, email'),
        ({"detail": ["order"]}, "needs --label"),
    ],
)
def test_a_mistake_is_refused_before_anything_is_recorded(options, message, place, tmp_path):
    with pytest.raises(pywm.PywmError, match=message):
        pywm.stamp(write(tmp_path / "in", APP), [ANN], **options, **place)
    assert not place["ledger"].exists()


def test_a_single_file_takes_no_label(app, place):
    with pytest.raises(pywm.UsageError, match="only a wheel, folder or zip file"):
        pywm.stamp(app, ["Ann"], **LABEL, **place)


def test_a_hook_fills_the_label_of_its_settings(project, place):
    with (project / "pyproject.toml").open("a") as settings:
        settings.write('label = "wordstats/licensee.json"\n')
    write(project, {"wordstats/licensee.json": "{}"})
    env = {"PYWM_KEY": SECRET, "PYWM_TO": "Bob", "PYWM_LEDGER": place["ledger"]}
    python("-c", "import pywm.backend as b; b.build_wheel('dist')", cwd=project, env=env)
    (wheel,) = project.glob("dist/*.whl")
    python("-m", "zipfile", "-e", wheel, project / "unpacked")
    label = json.loads((project / "unpacked/wordstats/licensee.json").read_bytes())
    assert label == {"recipient": "Bob", "details": {}}
