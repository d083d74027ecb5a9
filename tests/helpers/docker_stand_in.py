"""A stand-in for `docker build` and `docker save`, which tests the manual's Dockerfiles.

It needs no Docker engine. Each build stage is a folder, and a virtual environment takes the place
of the base image. `RUN` lines really run, with their absolute paths moved into the stage's folder.
There is no isolation and no cache. Images are kept in the folder that $IMAGES names.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
import venv
from pathlib import Path

IMAGES = Path(os.environ["IMAGES"])


def fields(text):
    """Parse an option's value, such as "id=key,src=vendor.key", into a dictionary."""
    return dict(field.split("=", 1) for field in text.split(","))


def build(options):
    given = dict(each.split("=", 1) for each in options.build_arg)
    stages = {}
    for line in Path(options.file).read_text().replace("\\\n", "").splitlines():
        match line.split():
            case ["FROM", base, *naming]:
                root, arguments = Path(tempfile.mkdtemp(dir=IMAGES)), {}
                if naming:
                    stages[naming[-1]] = root
                if base != "scratch":
                    venv.create(root / "usr", symlinks=True)
            case ["ARG", name]:
                arguments[name] = given[name]
            case ["RUN", *words]:
                run_line(words, root, arguments, options)
            case ["COPY", origin, source, target]:
                stage = stages[origin.removeprefix("--from=")]
                shutil.copytree(f"{stage}{source}", f"{root}{target}", dirs_exist_ok=True)
            case [] | ["USER" | "CMD", *_]:
                pass
            case _:
                sys.exit(f"not understood: {line}")
    if options.output:
        shutil.copytree(root, options.output)
    else:
        (IMAGES / options.tag).symlink_to(root)


def run_line(words, root, arguments, options):
    """Run a `RUN` line in the stage's folder `root`, with symbolic links in place of mounts."""
    secrets = {each["id"]: each["src"] for each in map(fields, options.secret)}
    mounts = []
    while words[0].startswith("--mount="):
        mount = fields(words.pop(0).removeprefix("--mount="))
        if mount["type"] == "secret":
            source, target = secrets[mount["id"]], f"/run/secrets/{mount['id']}"
        else:
            source, target = Path(options.context, mount.get("source", "")), mount["target"]
        link = Path(f"{root}{target}")
        link.parent.mkdir(parents=True, exist_ok=True)
        link.symlink_to(Path(source).resolve())
        mounts.append(link)

    command = re.sub(r"(?<= )/", f"{root}/", " ".join(words))
    env = {name: value for name, value in os.environ.items() if not name.startswith("PYWM_")}
    env.pop("CUSTOMER", None)  # A real build sees this variable only through --build-arg.
    env |= arguments | {"PATH": f"{root}/usr/bin:{os.defpath}"}
    pip = f'pip() {{ "{sys.executable}" -m pip --python "{root}/usr/bin/python" "$@"; }}'
    subprocess.run(["sh", "-c", f"{pip}; {command}"], cwd=root, env=env, check=True)
    for link in mounts:
        link.unlink()


def save(options):
    with tarfile.open(options.output, "w") as archive:
        archive.add((IMAGES / options.image).resolve(), ".")


def main():
    parser = argparse.ArgumentParser()
    commands = parser.add_subparsers(required=True)
    building = commands.add_parser("build")
    building.set_defaults(command=build)
    for name in ("context", "--file", "--output", "--tag"):
        building.add_argument(name)
    for name in ("--secret", "--build-arg"):
        building.add_argument(name, action="append", default=[])
    saving = commands.add_parser("save")
    saving.set_defaults(command=save)
    for name in ("image", "--output"):
        saving.add_argument(name)
    options = parser.parse_args()
    options.command(options)


if __name__ == "__main__":
    main()
