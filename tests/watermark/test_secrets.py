"""Neither the key nor a ledger ever ships."""

import base64
import bz2
import gzip
import lzma
import random
import sys
import zipfile

import pytest

import pywm
from tests.helpers import repositories
from tests.helpers.support import KEY, SECRET, cli, make_wheel, tar_of, tree, write, zip_of

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

pytestmark = pytest.mark.on_one_version

HIDING_PLACES = {
    "vendor.key": f"{SECRET}\r\n".encode(),
    "notepad.txt": SECRET.encode("utf-16"),
    "big-endian.txt": SECRET.encode("utf-16-be"),
    ".env": f"DEBUG=1\nPYWM_KEY='{SECRET}'\n".encode(),
    "settings.py": f"KEY = {SECRET!r}".encode(),
    "large.bin": bytes((4 << 20) - 5) + SECRET.encode(),
    "key.gz": gzip.compress(SECRET.encode()),
    "key.bz2": bz2.compress(SECRET.encode()),
    "key.xz": lzma.compress(SECRET.encode() * 9),
    "backup.tgz": tar_of({"old.zip": zip_of({"key": SECRET})}, "w:gz"),
}


@pytest.mark.parametrize("name", HIDING_PLACES)
def test_the_key_in_any_file(name, tmp_path):
    source = write(tmp_path / "in", {"a.py": "", name: HIDING_PLACES[name]})
    with pytest.raises(pywm.InputError, match=f"{name}.*holds the key"):
        pywm.embed(source, 1, key=KEY)
    assert not (tmp_path / "marked").exists()


NOISE = random.Random(0).randbytes(3000)
WRAPPINGS = {
    "zipapp": lambda data: b"#!/usr/bin/env python3\n" + zip_of({"secret": data}),
    "tar.zst": lambda data: zstd.compress(tar_of({"secret": data})),
    "self-extractor": lambda data: b"#!/bin/sh\nexit\n" + tar_of({"secret": data}, "w:xz"),
    "base64": lambda data: base64.encodebytes(zip_of({"secret": data, "noise": NOISE})),
    "after damage": lambda data: zip_of({"cut": gzip.compress(NOISE)[:99], "secret": data}),
    "git pack": lambda data: repositories.pack([repositories.entry(data)]),
}


@pytest.mark.parametrize("wrapping", WRAPPINGS)
@pytest.mark.parametrize("in_zip", [False, True])
def test_a_secret_in_whatever_a_trace_opens(wrapping, in_zip, app, place, tmp_path):
    pywm.stamp(app, ["Ann"], **place)
    secrets = {"holds the key": SECRET.encode() * 9, "is a ledger": place["ledger"].read_bytes()}
    for words, secret in secrets.items():
        files = {"a.py": b"", "data": WRAPPINGS[wrapping](secret)}
        source = write(tmp_path / "in", files)
        if in_zip:
            source = write(tmp_path, {"in.zip": zip_of(files)}) / "in.zip"
        with pytest.raises(pywm.InputError, match=f"data!.*{words}"):
            pywm.embed(source, 1, key=KEY)


@pytest.mark.parametrize("before", [0, (1 << 20) - 5, 3 << 20])
def test_the_key_anywhere_in_a_member_that_holds_no_python(before, tmp_path):
    archive = zip_of({"key": b"Rar!\x1a\x07" + bytes(before) + SECRET.encode()}, zipfile.ZIP_STORED)
    source = write(tmp_path / "in", {"a.py": "", "old.zip": archive})
    with pytest.raises(pywm.InputError, match=r"old\.zip!key: this holds the key"):
        pywm.embed(source, 1, key=KEY)


def test_the_key_from_the_environment_in_a_wheel(tmp_path):
    wheel = make_wheel(tmp_path, {"demo/__init__.py": "", "demo/vendor.key": SECRET})
    assert "demo/vendor.key" in cli("embed", wheel, "--w", 1, status=2).stderr


def test_a_comment_ships_only_with_its_source(tmp_path):
    source = write(tmp_path / "in", {"a.py": "", "b.py": f"# {SECRET}"})
    pywm.embed(source, 1, key=KEY)
    with pytest.raises(pywm.InputError, match=r"b\.py.*holds the key"):
        pywm.embed(source, 1, key=KEY, keep_source=["b.py"])


def test_a_short_key_counts_only_alone_or_after_its_variable(tmp_path):
    source = write(tmp_path / "in", {"a.py": "test = 'a test'", "notes": "a test of it"})
    assert pywm.embed(source, 1, key="test").graphs
    for content in ("test\n", "export PYWM_KEY=test"):
        with pytest.raises(pywm.InputError, match="holds the key"):
            pywm.embed(write(source, {"notes": content}), 1, key="test")


def test_a_ledger(app, place, tmp_path):
    pywm.stamp(app, ["Ann"], **place)
    source = write(tmp_path / "in", {"a.py": "", "data/old.bak": place["ledger"].read_bytes()})
    for settings in ({"key": KEY}, {"plain": True}):
        with pytest.raises(pywm.InputError, match=r"old\.bak: this is a ledger"):
            pywm.embed(source, 1, **settings)


def test_the_key_reaches_neither_the_ledger_nor_a_report(app, marked_app, place, tmp_path):
    with pytest.raises(pywm.UsageError, match="hold the key"):
        pywm.stamp(app, [pywm.Recipient("Ann", {"note": SECRET})], **place)
    leak = write(tmp_path / "leak", {f"{SECRET}.pyc": marked_app.read_bytes()})
    cli("extract", leak, "--report", tmp_path / "report.html", status=2)
    assert not (tmp_path / "report.html").exists()


@pytest.mark.parametrize("victim", ["ledger.db", "vendor.key", "last-year.key"])
def test_no_output_replaces_a_key_or_a_ledger(victim, app, marked_app, place, tmp_path):
    pywm.stamp(app, ["Ann"], **place)
    write(tmp_path, {"vendor.key": SECRET, "last-year.key": pywm.generate_key() + "\n"})
    before = tree(tmp_path)
    for words in (
        ["embed", app, "--w", 1, "-o"],
        ["extract", marked_app, "--report"],
        ["trace", marked_app, "--ledger", "ledger.db", "--report"],
        ["ledger", "export", "--ledger", "ledger.db", "-o"],
        ["graph", 20, "-o"],
    ):
        done = cli(*words, victim, env={"PYWM_KEY_FILE": "vendor.key"}, cwd=tmp_path, status=2)
        assert "would replace" in done.stderr
    assert tree(tmp_path) == before


def test_a_second_key_file_is_not_taken_silently(tmp_path):
    write(tmp_path, {"a.key": "an earlier key of some length", "b.key": SECRET})
    done = cli("fingerprint", "--key-file", "a.key", "--key-file", "b.key", cwd=tmp_path)
    assert (done.stdout, "only the last" in done.stderr) == (f"{KEY.fingerprint}\n", True)


def test_a_key_knows_its_own_file(tmp_path):
    data = f"{SECRET}\n".encode()
    key = pywm.Key.from_file(write(tmp_path, {"vendor.key": data}) / "vendor.key")
    assert key.is_own_file(len(data), lambda: data)
    assert not key.is_own_file(len(data), data.upper)
    assert not KEY.is_own_file(0, bytes)


def test_a_ledger_in_an_old_or_deeply_nested_tar_file(app, place, tmp_path):
    pywm.stamp(app, ["Ann"], **place)
    nested = place["ledger"].read_bytes()
    v7 = bytearray(tar_of({"old.db": nested}, "w"))
    v7[148:156], v7[257:265] = b" " * 8, bytes(8)
    v7[148:155] = b"%06o\0" % sum(v7[:512])
    for _ in range(3):
        nested = tar_of({"inner": nested}, "w:gz")
    for archive in gzip.compress(v7), nested:
        source = write(tmp_path / "in", {"a.py": "", "backup.tgz": archive})
        with pytest.raises(pywm.InputError, match="this is a ledger"):
            pywm.embed(source, 1, key=KEY)


def test_an_export_does_not_replace_the_key_that_it_is_given(app, place, tmp_path):
    pywm.stamp(app, ["Ann"], **place)
    key_file = write(tmp_path, {"vendor.key": SECRET}) / "vendor.key"
    words = ["--ledger", place["ledger"], "--key-file", key_file, "-o", key_file]
    assert "would replace" in cli("ledger", "export", *words, status=2).stderr
