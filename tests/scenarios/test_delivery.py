"""The recipes of docs/delivery.md, taken from the page and run."""

import hashlib
import json
import os
import re
import shutil
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import httpx2
import pytest

import pywm
from tests.helpers.authority import Authority, serving
from tests.helpers.builds import OUTPUT
from tests.helpers.interpreters import several_pythons
from tests.helpers.support import (
    KEY,
    ROOT,
    SAMPLES,
    SECRET,
    TAG,
    cli,
    new_environment,
    posix_only,
    python,
    run,
    tree,
    write,
)
from tests.helpers.workflows import WorkflowRun

pytestmark = [pytest.mark.on_one_version, posix_only]

NORTH, SOUTH, NEW = "Example North Ltd", "Example South, Inc.", "Beispiel Müller GmbH"
PATH = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
PYPROJECT = """
    [build-system]
    requires = ["hatchling"]
    build-backend = "hatchling.build"
    [project]
    name = "my-app"
    version = "1.0"
    dependencies = ["itsdangerous"]
    scripts.my-app = "wordstats.cli:main"
    [tool.hatch.build.targets.wheel]
    packages = ["wordstats"]
"""
GIT_IDENTITY = {
    "GIT_AUTHOR_NAME": "Vendor",
    "GIT_AUTHOR_EMAIL": "vendor@example.com",
    "GIT_COMMITTER_NAME": "Vendor",
    "GIT_COMMITTER_EMAIL": "vendor@example.com",
}


def recipes(heading, language="sh"):
    page = (ROOT / "docs/delivery.md").read_text("utf-8")
    section = re.search(rf"(?ms)^#+ {heading}\n(.*?)(?=^## |\Z)", page)[1]
    return re.findall(rf"(?s)```{language}\n(.*?)```", section)


def shell(script, folder, status=0, **env):
    env = {"PATH": PATH, "PYWM_KEY_FILE": folder / "vendor.key"} | env
    return run("bash", "-ec", script, cwd=folder, env=env, status=status)


def git(folder, *words):
    if not shutil.which("git"):
        pytest.skip("needs git")
    return run("git", *words, cwd=folder, env=GIT_IDENTITY).stdout


def build_wheel(project, folder):
    python("-m", "hatchling", "build", "--target", "wheel", "--directory", folder, cwd=project)
    (wheel,) = folder.glob("*.whl")
    return wheel


def traced(leak, ledger):
    return pywm.trace(leak, ledger=ledger, key=KEY).names


def hashes_in(ledger):
    entries = pywm.read_ledger(ledger, key=KEY)
    return {entry.recipient: [copy.output_sha256 for copy in entry.copies] for entry in entries}


@pytest.fixture(scope="module")
def pywm_url(tmp_path_factory):
    return build_wheel(ROOT, tmp_path_factory.mktemp("pywm")).as_uri()


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """The repository of my-app."""
    folder = write(tmp_path_factory.mktemp("source"), {"pyproject.toml": PYPROJECT})
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(SAMPLES / "wordstats/wordstats", folder / "wordstats", ignore=ignore)
    git(folder, "init")
    git(folder, "add", ".")
    git(folder, "commit", "-m", "Start")
    return folder


@pytest.fixture(scope="module")
def wheel(source, tmp_path_factory):
    return build_wheel(source, tmp_path_factory.mktemp("dist"))


def set_up_vendor(folder, wheel):
    write(folder, {"vendor.key": SECRET, f"dist/{wheel.name}": wheel.read_bytes()})
    shutil.copy(SAMPLES / "customers.csv", folder)
    shutil.copytree(SAMPLES / "delivery", folder / "delivery")
    return folder


@pytest.fixture
def vendor(tmp_path, wheel):
    return set_up_vendor(tmp_path / "vendor", wheel)


def install(installer, index, folder):
    """Install as the page tells customers to, run the program, and return where its code is."""
    script = recipes("A static index")[1]
    if installer == "uv":
        script = script.replace("pip install", "uv pip install")
    interpreter = new_environment(folder)
    shell(script, folder, INDEX=index, PIP_PYTHON=interpreter, UV_PYTHON=interpreter)
    assert run(interpreter.with_name("my-app")).stdout == OUTPUT
    (package,) = folder.glob("lib/*/site-packages/wordstats")
    assert package.with_name("itsdangerous").is_dir()
    assert not list(package.glob("*.py"))
    return package


# The release job


@pytest.fixture
def workflow_file(tmp_path):
    return write(tmp_path, {"release.yml": recipes("A release job", "yaml")[0]}) / "release.yml"


@pytest.mark.slow
def test_the_workflow_fits_the_schema(workflow_file):
    pytest.importorskip("check_jsonschema")
    done = python("-m", "check_jsonschema", "--builtin-schema", "github-workflows", workflow_file)
    assert "ok" in done.stdout


@pytest.mark.skipif(not shutil.which("actionlint"), reason="needs actionlint")
def test_the_workflow_passes_actionlint(workflow_file):
    assert run("actionlint", workflow_file).stdout == ""


@pytest.fixture
def records(tmp_path):
    """A clone of the repository of records, started as the page says."""
    git(tmp_path, "init", "--bare", "records.git")
    git(tmp_path, "clone", "records.git", "records")
    folder = write(tmp_path / "records", {"vendor.key": SECRET, "customers.csv": f"{NORTH}\n"})
    shell(recipes("A release job")[0], folder, **GIT_IDENTITY)
    return folder


@pytest.fixture
def release(tmp_path, source, records, pywm_url):
    """Return a function that prepares a run of the workflow. It publishes to TAG/server."""
    if not shutil.which("scp"):
        pytest.skip("needs scp")

    def prepare(tag, pythons, tsa=""):
        server = tmp_path / tag / "server"
        server.mkdir(parents=True)
        settings = {
            "secrets.PYWM_KEY": SECRET,
            "secrets.RECORDS_KEY": "unused by a local clone",
            "secrets.SERVER_KEY": "unused by a local copy",
            "vars.KNOWN_HOSTS": "",
            "vars.PYWM_URL": pywm_url,
            "vars.TSA_URL": tsa,
            "vars.DESTINATION": server,
        }
        repositories = {None: source, "example/records": tmp_path / "records.git"}
        env = {"PATH": PATH, "GITHUB_REF_NAME": tag, "UV_PYTHON_DOWNLOADS": "never"}
        (text,) = recipes("A release job", "yaml")
        return WorkflowRun(text, tmp_path / tag, repositories, settings, pythons, env)

    return prepare


def set_customers(records, *names):
    write(records, {"customers.csv": "\n".join(names)})
    git(records, "commit", "-am", "Change the customers")
    git(records, "push")


def test_a_release_for_several_pythons_and_a_new_customer(release, records, wheel, tmp_path):
    pythons, ledger = several_pythons(), records / "ledger.db"
    pywm.stamp(wheel, [NORTH], ledger=ledger, output=tmp_path / "old", key=KEY, version="0.9")
    set_customers(records, NORTH, NEW)
    authority = Authority(tmp_path / "authority")
    with serving(authority.reply) as url:
        job = release("v1.0", pythons, tsa=url)
        job.play()
    assert job.passed == {"stamp"}, job.log
    assert SECRET not in job.log

    git(records, "pull")
    assert git(records, "ls-files").split() == ["customers.csv", "ledger.db"]
    copies = {name: len(each) for name, each in hashes_in(ledger).items()}
    assert copies == {NORTH: len(pythons) + 1, NEW: len(pythons)}
    for version, interpreter in (min(pythons.items()), max(pythons.items())):
        name = f"my_app-1.0-cp{version.replace('.', '')}-none-any.whl"
        (copy,) = tmp_path.glob(f"v1.0/server/copies/beispiel-*/{name}")
        program = "from wordstats.measures import *"
        run(interpreter, "-c", program, env={"PYTHONPATH": copy})

        proof = tmp_path / f"proof-{version}.json"
        assert cli("trace", copy, "--ledger", ledger, "--proof", proof).stdout == f"{NEW}\n"
        done = cli("check", proof, copy, "--tsa-root", authority.root, "--json", env={})
        verdict = json.loads(done.stdout)
        assert verdict["recipient"] == NEW
        assert verdict["timestamp"]
        assert f"v1.0: checkpoint {verdict['checkpoint']}" in git(records, "log", "-1")

        (other,) = tmp_path.glob(f"v1.0/server/copies/example-north-*/{name}")
        assert traced(other, ledger) == [NORTH]
        assert not pywm.check(proof, other).matched


@pytest.mark.slow
def test_a_release_that_is_overtaken_publishes_nothing_until_it_is_run_again(
    release, records, wheel, tmp_path
):
    authority, ledger = Authority(tmp_path / "authority"), records / "ledger.db"

    def answer_after_another_release(query):
        if not hashes_in(ledger):
            pywm.stamp(wheel, [SOUTH], ledger=ledger, output=tmp_path / "other", key=KEY)
            git(records, "commit", "-am", "Record another release")
            git(records, "push")
        return authority.reply(query)

    with serving(answer_after_another_release) as url:
        job = release("v1.0", {}, tsa=url)
        job.play()
        assert not job.passed, job.log
        assert "rejected" in job.log
        assert not tree(tmp_path / "v1.0/server")

    job.settings["vars.TSA_URL"] = ""  # The authority is optional.
    job.play()
    assert job.passed == {"stamp"}, job.log
    git(records, "pull")
    assert hashes_in(ledger).keys() == {NORTH, SOUTH}
    (copy,) = tmp_path.glob("v1.0/server/copies/*/*.whl")
    assert traced(copy, ledger) == [NORTH]


# The static index


@contextmanager
def serving_files(folder):
    handler = partial(SimpleHTTPRequestHandler, directory=folder)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


@pytest.mark.slow
def test_the_plain_case_and_a_static_index(vendor, tmp_path):
    shell(recipes("Stamping and delivering")[0], vendor)
    ledger = vendor / "ledger.db"
    assert len(list(vendor.glob(f"copies/*/my_app-1.0-{TAG}-none-any.whl"))) == 3

    # The script needs no key, follows a rename, and is not misled by a misplaced wheel.
    (vendor / "vendor.key").unlink()
    pywm.rename_recipient(SOUTH, "South Group", ledger=ledger)
    (misplaced,) = vendor.glob("copies/beispiel-*/*.whl")
    (folder,) = vendor.glob("copies/example-north-*")
    misplaced.rename(folder / misplaced.name.replace("1.0", "2.0"))
    write(vendor, {"tokens.txt": f"{'s' * 32} {SOUTH}\n"})
    shell(recipes("A static index")[0], vendor)

    south, north = re.findall(r"(?m)^\S+", (vendor / "tokens.txt").read_text())
    assert len(list(vendor.glob("site/**/*.whl"))) == 2
    with serving_files(vendor / "site") as url:
        assert httpx2.get(url).text == ""
        assert 'href="my-app/"' in httpx2.get(f"{url}/{north}/").text
        assert traced(install("pip", f"{url}/{north}/", tmp_path / "a"), ledger) == [NORTH]
        assert traced(install("uv", f"{url}/{south}/", tmp_path / "b"), ledger) == ["South Group"]
    assert "site/ exists" in shell("python delivery/static_index.py", vendor, status=1).stderr


@pytest.mark.parametrize(
    ("tokens", "problem"),
    [
        (f"short {NORTH}", "tokens.txt:1: not a token"),
        (f"{'t' * 32} {NORTH}\n{'t' * 32} {SOUTH}", "tokens.txt:2: this token is taken"),
        (f"{'t' * 32} Nobody", 'records for "Nobody"'),
    ],
    ids=["short", "repeated", "unknown name"],
)
def test_bad_tokens_make_no_site(vendor, tokens, problem):
    pywm.create_ledger(vendor / "ledger.db", key=KEY)
    write(vendor, {"tokens.txt": tokens})
    assert problem in shell("python delivery/static_index.py", vendor, status=1).stderr
    assert not (vendor / "site").exists()


# Stamping on first download


class Service:
    def __init__(self, folder, port):
        self.folder, self.ledger, self.address = folder, folder / "ledger.db", f"127.0.0.1:{port}"

    def add(self, name):
        token = os.urandom(16).hex()
        with (self.folder / "tokens.txt").open("a", encoding="utf-8") as file:
            file.write(f"{token} {name}\n")
        return token

    def get(self, path, token=None):
        login = None if token is None else ("customer", token)
        return httpx2.get(f"http://{self.address}{path}", auth=login, timeout=60)

    def link(self, token):
        """Return the path of the customer's one wheel, and the hash that the index gives."""
        page = self.get("/simple/my-app/", token).raise_for_status().text
        ((path, digest),) = re.findall(r'href="(.*)#sha256=(\w+)"', page)
        return f"/simple/my-app/{path}", digest

    def downloaded_hash(self, token):
        path, promised = self.link(token)
        digest = hashlib.sha256(self.get(path, token).raise_for_status().content).hexdigest()
        assert digest == promised
        return digest


@pytest.fixture(scope="module")
def service(tmp_path_factory, wheel):
    folder = write(set_up_vendor(tmp_path_factory.mktemp("service"), wheel), {"tokens.txt": ""})
    pywm.create_ledger(folder / "ledger.db", key=KEY)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    env = {name: value for name, value in os.environ.items() if not name.startswith("PYWM_")}
    env |= {"PATH": PATH, "PYWM_KEY_FILE": "vendor.key", "UVICORN_PORT": str(port)}
    command = recipes("Stamping on first download")[0].split()
    log = folder / "log"
    with (
        log.open("w") as output,
        subprocess.Popen(command, cwd=folder, env=env, stdout=output, stderr=output) as server,
    ):
        try:
            deadline = time.monotonic() + 60
            while log.read_text().count("startup complete") < 2:
                assert server.poll() is None and time.monotonic() < deadline, log.read_text()
                time.sleep(0.1)
            yield Service(folder, port)
        finally:
            server.terminate()
    assert "Traceback" not in log.read_text()


@pytest.mark.slow
@pytest.mark.parametrize("installer", ["pip", "uv"])
def test_an_install_from_the_service_traces_to_its_customer(service, installer, tmp_path):
    name = f"{NEW} with {installer}"
    index = f"http://customer:{service.add(name)}@{service.address}/simple/"
    assert name not in hashes_in(service.ledger)
    assert traced(install(installer, index, tmp_path), service.ledger) == [name]


@pytest.mark.slow
def test_a_wrong_or_withdrawn_token_gets_nothing(service):
    token = service.add("Leaver")
    path, _ = service.link(token)
    assert 'href="my-app/"' in service.get("/simple/", token).text
    tokens = service.folder / "tokens.txt"
    tokens.write_bytes(tokens.read_bytes().replace(f"{token} Leaver\n".encode(), b""))
    valid, before = service.add("Stayer"), hashes_in(service.ledger)
    for wrong in (None, "", token, valid[:-1], "é" * 32):
        for asked in ("/simple/", "/simple/my-app/", path):
            assert service.get(asked, wrong).status_code == 401
    assert hashes_in(service.ledger) == before


@pytest.mark.slow
def test_nobody_gets_another_copy_or_the_original(service, wheel):
    north, south = service.add(NORTH), service.add(SOUTH)
    norths, _ = service.link(north)
    assert service.get(norths, south).status_code == 404
    souths, digest = service.link(south)
    assert service.get(norths, south).status_code == 404
    assert service.get(souths, south).headers["Cache-Control"] == "private, no-store"
    for path in (f"/simple/my-app/{digest}/{wheel.name}", f"/dist/{wheel.name}", "/simple/other/"):
        assert service.get(path, south).status_code == 404


@pytest.mark.slow
def test_a_repeated_download_has_the_same_hash(service):
    token = service.add("Regular")
    first = service.downloaded_hash(token)
    assert service.downloaded_hash(token) == first
    shutil.rmtree(service.folder / "served")
    assert service.downloaded_hash(token) == first
    assert hashes_in(service.ledger)["Regular"] == [first]


@pytest.mark.slow
def test_twenty_at_once_lose_no_row(service):
    """Each asks twice, so that the two workers also meet over one copy."""
    tokens = {f"Crowd {number}": service.add(f"Crowd {number}") for number in range(20)}
    names = sorted([*tokens, *tokens])
    with ThreadPoolExecutor(len(names)) as pool:
        digests = list(pool.map(service.downloaded_hash, map(tokens.get, names)))
    recorded = hashes_in(service.ledger)
    assert [recorded[name] for name in names] == [[digest] for digest in digests]
    assert len(set(digests)) == 20


def test_the_service_does_not_start_without_its_ledger(vendor):
    done = shell("uvicorn --app-dir delivery --port 0 service:app", vendor, status=1)
    assert "ledger.db" in done.stderr.splitlines()[-1]
    assert not (vendor / "ledger.db").exists()


# The image


@pytest.mark.slow
def test_the_steps_of_an_image(vendor, pywm_url, tmp_path):
    stamping, image = recipes("An image for each customer", "dockerfile")
    write(vendor, {"stamp.Dockerfile": stamping, "Dockerfile": image})
    stand_in = ROOT / "tests/helpers/docker_stand_in.py"
    tools = write(tmp_path / "bin", {"docker": f'#!/bin/sh\n"{sys.executable}" "{stand_in}" "$@"'})
    (tools / "docker").chmod(0o755)
    images, ledger = tmp_path / "images", vendor / "ledger.db"
    images.mkdir()
    (wheel,) = vendor.glob("dist/*")
    pywm.stamp(wheel, [NORTH], ledger=ledger, output=vendor / "copies", key=KEY)

    (script,) = recipes("An image for each customer")
    settings = {"CUSTOMER": SOUTH, "IMAGE": "my-app:south", "PYWM_URL": pywm_url}
    shell(script, vendor, PATH=f"{tools}:{PATH}", IMAGES=images, PIP_COMPILE="false", **settings)

    assert hashes_in(ledger).keys() == {NORTH, SOUTH}
    root = (images / "my-app:south").resolve()
    (program,) = json.loads(re.search("CMD (.*)", image)[1])
    assert run(root / "usr/bin" / program).stdout == OUTPUT
    (package,) = root.glob("usr/lib/*/site-packages/wordstats")
    assert traced(package, ledger) == [SOUTH]
    assert not list(package.glob("*.py"))
    for name, content in tree(root).items():
        assert not name.endswith((".whl", ".db"))
        assert SECRET.encode() not in content
        assert NORTH.encode() not in content
