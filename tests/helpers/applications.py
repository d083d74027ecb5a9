"""Small programs that use real libraries in ways that a mark, or missing source, could break."""

import sys
from typing import NamedTuple

import pywm
from pywm.cpython import pyc
from pywm.watermark.source_needs import find_needs, signs
from tests.helpers.support import make_wheel, python, run, tree, write

KEYS = [pywm.Key(f"application key {number}") for number in range(6)]
_COMPILE_ONCE = {"PYTHONDONTWRITEBYTECODE": ""}
"""An environment that lets Python cache bytecode, so that big libraries compile only once."""


class Application(NamedTuple):
    """A small program, and a check of whether it still works."""

    library: str
    """The name of the module that must be installed for the program to run."""
    files: dict[str, str]
    check: str
    """Python code to run in the program's folder. A copy must print what the original does."""
    needs: tuple[str, ...] = ()
    """The modules that pywm must name as needing their source."""

    def output(self, folder):
        """Run the check in `folder`. Return what it printed, or "failed: " and its error."""
        done = python("-c", self.check, cwd=folder, status=None, env=_COMPILE_ONCE)
        return done.stdout if done.returncode == 0 else f"failed: {done.stderr}"


def needs_of(files):
    """Return pywm's reasons to keep source in a release. `files` maps names to contents."""
    modules = {name: text for name, text in files.items() if name.endswith(".py")}
    codes = {
        name: list(pyc.walk(pyc.compile_source(text, name, 0))) for name, text in modules.items()
    }
    return find_needs(files, {name: signs(name, each) for name, each in codes.items()}, modules)


def modules_to_keep(folder):
    """Return the modules in `folder` that pywm says need their source."""
    return tuple(sorted({name for need in needs_of(tree(folder)) for name in need.modules}))


# The libraries of these programs inspect the bytecode of functions, so a graph could mislead them.
READ_BYTECODE = {
    "Pony hybrid members": Application(
        "pony",
        {
            "pricing.py": "def taxed(amount):\n    return amount * 2 + amount * 3 + amount * 4 + 1",
            "shop.py": """
                from pony.orm import Database, Required, db_session, select
                from pricing import taxed

                db = Database("sqlite", ":memory:")

                class Line(db.Entity):
                    a = Required(int)
                    b = Required(int)

                    @property
                    def total(self):
                        return self.a * self.b

                    def exceeds(self, limit):
                        return self.total > limit

                db.generate_mapping(create_tables=True)
                with db_session:
                    Line(a=2, b=3), Line(a=5, b=7)
                    print(list(select(taxed(x.total) for x in Line if x.exceeds(10))))
            """,
        },
        "import shop",
    ),
    "Automat inputs": Application(
        "automat",
        {
            "lamp.py": """
                from automat import MethodicalMachine

                class Lamp:
                    machine = MethodicalMachine()

                    @machine.input()
                    def flip(self):
                        "The switch was flipped."

                    @machine.state(initial=True)
                    def off(self):
                        "Dark."

                    @machine.output()
                    def glow(self):
                        return "glowing"

                    off.upon(flip, enter=off, outputs=[glow])
            """
        },
        "import lamp; print(lamp.Lamp().flip())",
    ),
}

# These programs break if certain modules ship only as bytecode.
NEED_SOURCE = {
    "Alembic migrations": Application(
        "alembic",
        {
            "alembic.ini": "[alembic]\nscript_location = db\n",
            "db/env.py": """
                import sqlalchemy
                from alembic import context

                with sqlalchemy.create_engine("sqlite://").connect() as connection:
                    context.configure(connection=connection)
                    context.run_migrations()
                    print(sqlalchemy.inspect(connection).get_table_names())
            """,
            "db/versions/a1_users.py": """
                import sqlalchemy
                from alembic import op

                revision, down_revision = "a1", None

                def upgrade():
                    op.create_table("users", sqlalchemy.Column("id", sqlalchemy.Integer))
            """,
        },
        "import alembic.config; alembic.config.main(['upgrade', 'head'])",
        ("db/versions/a1_users.py",),
    ),
    "Gunicorn settings": Application(
        "gunicorn",
        {"gunicorn.conf.py": "workers = 7", "site_app.py": "def app(environ, start): pass"},
        "from gunicorn.app.wsgiapp import WSGIApplication as App; import sys\n"
        "sys.argv[1:] = ['site_app:app']; print(App().cfg.workers)",
        ("gunicorn.conf.py",),
    ),
    "beartype's import hook": Application(
        "beartype",
        {
            "calc/__init__.py": "import beartype.claw\nbeartype.claw.beartype_this_package()",
            "calc/core.py": "def double(n: int): return n * 2",
            "other.py": "",
        },
        "from calc.core import double\ntry: double('a')\nexcept Exception as e: print(type(e))",
        ("calc/__init__.py", "calc/core.py"),
    ),
    "pydantic's attribute docstrings": Application(
        "pydantic",
        {
            "base.py": """
                from pydantic import BaseModel, ConfigDict

                class Documented(BaseModel):
                    model_config = ConfigDict(use_attribute_docstrings=True)
            """,
            "users.py": """
                from base import Documented

                class User(Documented):
                    age: int
                    "In years."
            """,
            "other.py": "def main(): pass",
        },
        "import users; print(users.User.model_fields['age'].description)",
        ("base.py", "users.py"),
    ),
    "A data file found through a frame": Application(
        "inspect",
        {
            "words/__init__.py": "",
            "words/list.txt": "apple",
            "words/load.py": """
                import inspect, os

                def load():
                    here = os.path.dirname(inspect.getfile(inspect.currentframe()))
                    return open(os.path.join(here, "list.txt")).read()
            """,
        },
        "import os, words.load; os.chdir('..'); print(words.load.load())",
        ("words/load.py",),
    ),
    "A project template": Application(
        "pathlib",
        {"new.py": "", "templates/{{name}}/settings.py": "NAME = '{{name}}'"},
        "print(open('templates/{{name}}/settings.py').read())",
        ("templates/{{name}}/settings.py",),
    ),
}

NOT_INSTALLED = {
    "Hydra's config package": Application(
        "hydra",
        {
            "train/__init__.py": "",
            "train/conf/__init__.py": "",
            "train/conf/config.yaml": "rate: 3",
            "train/cli.py": """
                import hydra

                @hydra.main(version_base=None, config_path="conf", config_name="config")
                def main(config):
                    print(config.rate)
            """,
        },
        "import sys, train.cli; sys.argv[1:] = ['--cfg', 'job']; train.cli.main()",
        ("train/conf/__init__.py",),
    ),
    "A Hydra script": Application(
        "hydra",
        {
            "conf/config.yaml": "rate: 3",
            "model.py": "",
            "train.py": """
                import hydra

                @hydra.main(version_base=None, config_path="conf", config_name="config")
                def main(config):
                    print(config.rate)

                if __name__ == "__main__":
                    main()
            """,
        },
        "import os, runpy, sys; sys.path[0] = os.getcwd(); os.chdir('..')\n"
        "sys.argv[1:] = ['--cfg', 'job']; runpy.run_module('train', None, '__main__', True)",
        ("train.py",),
    ),
    "tyro's field docstrings": Application(
        "tyro",
        {
            "cli.py": "import tyro\nfrom options import Options\ndef main(): tyro.cli(Options)",
            "options.py": """
                from dataclasses import dataclass

                @dataclass
                class Options:
                    rate: int = 3
                    "How fast to learn."
            """,
        },
        "import sys, cli; sys.argv[1:] = ['--help']; cli.main()",
        ("options.py",),
    ),
}
"""More programs that need source. Their test installs the `applications` extra itself."""

_BUNDLED = {
    "demo/__init__.py": """
        import helper
        def main():
            print(__file__, helper.__file__, sep='\\n')
    """
}


def make_bundle(tool, folder, *options):
    """Build a pex or shiv file, and return its path. When run, it prints its two modules' paths."""
    wheel = make_wheel(folder, _BUNDLED)
    loose = write(folder / "loose", {"helper.py": ""})
    bundle = folder / f"app.{tool}"
    sources = ["-D" if tool == "pex" else "--site-packages", loose]
    # From 3.12, pex would fetch a pip of its own to resolve a requirement.
    wheels = ["--pre-resolved-dists", wheel, "demo"] if tool == "pex" else ["--no-index", wheel]
    entry = [] if "--exe" in options else ["-e", "demo:main"]
    arguments = [*entry, "-o", bundle, *sources, *options, *wheels]
    python("-m", tool, *arguments, env=_caches(folder))
    return bundle


def marks_that_run(bundle, folder, key):
    """Start a bundle, and return the marks in each module that it really ran."""
    command = ["sh"] if bundle.is_file() and bundle.read_bytes().startswith(b"#!/bin/sh") else []
    paths = run(*command or [sys.executable], bundle, env=_caches(folder)).stdout.splitlines()
    return [pywm.extract(path, key=key).values for path in paths]


def _caches(folder):
    """Return an environment that keeps the caches of pex and shiv inside `folder`."""
    return dict.fromkeys(["PEX_ROOT", "SHIV_ROOT"], folder / "cache") | _COMPILE_ONCE
