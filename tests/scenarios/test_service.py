"""A service with FastAPI, pydantic, SQLAlchemy and Alembic works, and is traced, when stamped."""

import json
import os
import shutil
import sys

import pytest
from uv import find_uv_bin

from tests.helpers.support import SAMPLES, TAG, cli, python, run, tree, write

pytestmark = pytest.mark.on_one_version

CLIENT = """
    import json, sys
    from datetime import date
    from fastapi.testclient import TestClient
    from lending.api import create_app
    from lending.database import migrate

    migrate()
    client = TestClient(create_app(lambda: date.fromisoformat(today)))
    for today, path, body in json.load(sys.stdin):
        reply = client.get(path) if body is None else client.post(path, json=body)
        print(json.dumps([reply.status_code, None if reply.status_code == 422 else reply.json()]))
"""
MARCH, MAY = "2026-03-02", "2026-05-04"
ADULT, CHILD = {"member_id": 1, "item_id": 1}, {"member_id": 2, "item_id": 1}
VISITS = [
    (MARCH, "/members", {"name": "Parent", "email": "parent@example.com"}, 201, {"id": 1}),
    (MARCH, "/members", {"name": "Child", "plan": "child"}, 422, None),
    (MARCH, "/members", {"name": "Child", "plan": "child", "guardian_id": 1}, 201, {"id": 2}),
    (MARCH, "/items", {"title": "Atlas", "price_cents": 2000}, 201, {"id": 1}),
    (MARCH, "/items", {"title": "Drill", "kind": "equipment"}, 422, None),
    (MARCH, "/items/2", None, 404, {"detail": "no item 2"}),
    (MARCH, "/holds", ADULT, 409, {"detail": "the item is on the shelf"}),
    (MARCH, "/loans", CHILD, 201, {"id": 1, "due": "2026-03-23"}),
    (MARCH, "/loans/1/renewal", {}, 200, {"due": "2026-04-13"}),
    (MARCH, "/loans", ADULT, 409, {"detail": "the item is on loan"}),
    (MARCH, "/holds", ADULT, 201, {"id": 1}),
    (MARCH, "/loans/1/renewal", {}, 409, {"detail": "another member is waiting"}),
    (MAY, "/loans/1/return", {"condition": "worn"}, 200, {"charge_cents": 525}),
    (MAY, "/members/1/notices", None, 200, ["you owe 14.25", "collect Atlas by 2026-05-11"]),
    (MAY, "/loans", ADULT, 409, {"detail": "the fines must be paid first"}),
    (MAY, "/members/1/payments", {"cents": 1425}, 200, {"owed_cents": 0}),
    (MAY, "/loans", CHILD, 409, {"detail": "the item is held for another member"}),
    (MAY, "/loans", ADULT, 201, {"id": 2, "due": "2026-05-25"}),
    (MAY, "/loans/2/return", {"condition": "lost"}, 200, {"charge_cents": 1000}),
    (MAY, "/items/1", None, 200, {"title": "Atlas", "availability": "missing"}),
]


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lending")
    project = shutil.copytree(SAMPLES / "lending", folder / "project")
    python("-m", "hatchling", "build", "--target", "wheel", "--directory", folder, cwd=project)
    return folder / "lending-1.0-py3-none-any.whl"


def stamp(wheel, folder, *options, status=0):
    places = "--ledger", folder / "ledger.db", "-o", folder / "copies"
    return cli("stamp", wheel, "--to", "North", "--to", "South", *places, *options, status=status)


def install_south(folder):
    """Return South's wheel, which is now installed in `folder`/site."""
    (copy,) = folder.glob("copies/south-*/*.whl")
    options = "--offline", "--no-deps", "--no-cache", "--python", sys.executable
    run(find_uv_bin(), "pip", "install", *options, "--target", folder / "site", copy)
    return copy


def check_visits(folder, *runner):
    write(folder, {"client.py": CLIENT})
    requests = json.dumps([visit[:3] for visit in VISITS])
    done = python(*runner, "client.py", input=requests, cwd=folder, env={"PYTHONPATH": "site"})
    replies = [tuple(json.loads(line)) for line in done.stdout.splitlines()]
    assert replies == [visit[3:] for visit in VISITS]


def traced(folder):
    return cli("trace", folder / "site", "--ledger", folder / "ledger.db").stdout.splitlines()


def test_the_default_warns_of_the_migrations(wheel, tmp_path):
    notes = stamp(wheel, tmp_path).stderr.splitlines()
    (warning,) = [note for note in notes if "Alembic" in note]
    assert "warning" in warning
    assert "lending/migrations/" in warning


def test_fail_writes_nothing(wheel, tmp_path):
    assert "Alembic" in stamp(wheel, tmp_path, "--needs-source", "fail", status=2).stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_as_bytecode(wheel, tmp_path):
    stamp(wheel, tmp_path, "--needs-source", "keep")
    assert f"-{TAG}-" in install_south(tmp_path).name
    sources = [name for name in tree(tmp_path / "site/lending") if name.endswith(".py")]
    assert sources
    assert all(name.startswith("migrations/") for name in sources)
    check_visits(tmp_path)
    assert traced(tmp_path) == ["South"]


@pytest.mark.exhaustive
def test_as_source(wheel, tmp_path):
    stamp(wheel, tmp_path, "--as-source", "*")
    assert install_south(tmp_path).name == wheel.name
    installed = tree(tmp_path / "site/lending")
    assert not any(name.endswith(".pyc") for name in installed)
    assert installed["rules.py"] != (SAMPLES / "lending/lending/rules.py").read_bytes()
    assert traced(tmp_path) == ["South"]

    check_visits(tmp_path, "-m", "coverage", "run", "--branch", "--source", "site/lending")
    python("-m", "coverage", "json", cwd=tmp_path)
    measured = json.loads((tmp_path / "coverage.json").read_text())
    assert len(measured["files"]) == sum(name.endswith(".py") for name in installed)
    assert 50 < measured["totals"]["percent_covered"] < 100
    python("-m", "mypy", "--strict", "--cache-dir", os.devnull, "lending", cwd=tmp_path / "site")
