"""The commands that write copies: `pywm embed`, `pywm stamp` and `pywm prepare`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

import pywm
from pywm.base.text import PLAIN_MARK_WARNING, Detail, Remark, count, say, tell, warn
from pywm.base.threshold import Threshold
from pywm.cli import parameters
from pywm.cli.console import print_json, progress_bar, result
from pywm.cli.parameters import PATH, examples, load_key
from pywm.cli.slips import ask_about_slips
from pywm.watermark.compiler_settings import CYTHON_ADVICE

_PYTHON_HELP = (
    "The Python that the copy is for: a version such as 3.12, or an interpreter's path. "
    "Default: the running Python"
)


@click.command(
    epilog=examples(
        "embed app.py --w 20 --key-file vendor.key",
        "embed app-1.0-py3-none-any.whl --w 20 --as-source '*' -o marked",
    )
)
@parameters.source
@parameters.w
@click.option(
    "-o",
    "--output",
    metavar="OUT",
    help="Where to write the copy. Default: x.pyc for x.py, and in marked/ for other inputs.",
)
@click.option("--python", metavar="PYTHON", help=f"{_PYTHON_HELP}.")
@parameters.embedding
@parameters.plain
@parameters.common
def embed(
    source: Path, plain: bool, key: str | None, key_file: Path | None, as_json: bool, **options: Any
) -> None:
    """Mark a program with a number of your choice, called w.

    INPUT is a module, folder, wheel, zip file or native program. It is never run or changed.
    """
    loaded = None if plain and key is None and key_file is None else load_key(key, key_file)
    _warn_of_unused_settings(source, options | {"plain": plain})
    with progress_bar() as progress:
        done = pywm.embed(source, key=loaded, plain=plain, progress=progress, **options)
    tell(done.notes)
    if plain:
        warn(PLAIN_MARK_WARNING)
    tell(map(Detail, _details(done, Threshold(options["max_error"]))))
    python = f"; the copy needs Python {done.python}" if done.graphs else ""
    say(f"marked {source} and read the mark back{python}")
    if as_json:
        print_json(asdict(done))
    else:
        result(done.output)


def _details(done: pywm.Embedding, threshold: Threshold) -> Iterator[str]:
    """Yield the lines that -v adds, which say what each carrier put into the copy."""
    growth = done.marked_bytes - done.original_bytes
    if done.graphs:
        modules = count(len({graph.module for graph in done.graphs}), "module")
        share = f" ({growth / done.original_bytes:.1%})" if growth < done.original_bytes else ""
        yield f"graphs: {len(done.graphs):,} in {modules}, +{growth:,} bytes{share}, checked"
    if done.constants:
        yield f"strings: {sum(done.constants.values()):,} in {count(len(done.constants), 'file')}"
    elif branches := done.branches:
        sites, bits = count(branches.sites, "site"), int(branches.evidence_bits)
        if bits >= threshold.branch_bits:
            yield f"branch mark: {sites}, {bits:,} bits of evidence, checked"
        else:
            yield "branch mark: the program is too small, so a decompiled copy cannot be traced"


@click.command(
    epilog=examples(
        "stamp app.whl --recipients customers.csv --ledger ledger.db -o copies",
        "stamp wheelhouse/ --python 3.12 --python 3.13 --to Ann --ledger ledger.db -o copies",
        'stamp app.spec --to "Example Ltd" --ledger ledger.db -o copies',
    )
)
@parameters.inputs
@click.option("--to", multiple=True, metavar="NAME", help="A recipient's name. May be repeated.")
@click.option(
    "--recipients",
    type=PATH,
    metavar="FILE",
    help="A list of recipients, as text, CSV, JSON or .xlsx.",
)
@click.option("--name-column", metavar="NAME", help="The column of the list that holds the names.")
@click.option(
    "--encoding",
    metavar="NAME",
    help="The encoding of the list, such as cp1251. Default: UTF-8, UTF-16 or UTF-32.",
)
@parameters.ledger
@click.option(
    "-o",
    "--output",
    required=True,
    type=PATH,
    metavar="DIR",
    help="The folder that gets a subfolder for each recipient.",
)
@click.option("--product", help="The product's name in the ledger. Default: the input's name.")
@click.option(
    "--product-version",
    "version",
    help="The product's version in the ledger. Default: a wheel's version.",
)
@click.option("--python", multiple=True, metavar="PYTHON", help=f"{_PYTHON_HELP}. May be repeated.")
@click.option(
    "--label",
    metavar="PATH",
    help="A JSON file inside INPUT. In each copy it is replaced with the recipient's name.",
)
@click.option(
    "--detail",
    multiple=True,
    metavar="COLUMN",
    help="Put this column of the list in the label too. May be repeated.",
)
@click.option(
    "--dry-run",
    is_flag=True,
    help="Make every check and show which recipients are new, but write nothing.",
)
@click.option(
    "--allow-marked",
    is_flag=True,
    help="Accept an INPUT that already carries a recipient's mark, as in a resale.",
)
@click.option(
    "--force",
    is_flag=True,
    help="Replace outputs that carry another mark, or are for another Python.",
)
@parameters.embedding
@parameters.common
def stamp(
    inputs: tuple[Path, ...],
    to: tuple[str, ...],
    recipients: Path | None,
    name_column: str | None,
    encoding: str | None,
    key: str | None,
    key_file: Path | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Make a marked copy for each recipient, and record it.

    INPUT is a module, folder, wheel, zip file, native program or PyInstaller spec file. A spec file
    is run, but no other input is. If INPUT is a folder of wheels, each wheel is stamped.

    A wheel that was built for one Python version is stamped for that version. Any other input is
    stamped once for each --python.
    """
    if bool(to) == bool(recipients):
        raise pywm.UsageError("give either --to NAME or --recipients FILE")
    if (name_column or encoding) and not recipients:
        option = "--name-column" if name_column else "--encoding"
        raise pywm.UsageError(f"{option} needs --recipients FILE")
    people = (
        pywm.read_recipients(recipients, name_column=name_column, encoding=encoding, tell=tell)
        if recipients
        else to
    )
    loaded = load_key(key, key_file)
    _warn_of_unused_settings(inputs[0], options)
    if recipients:
        _warn_if_list_ships(recipients, inputs, options["output"])
    if not options["dry_run"]:
        ask_about_slips(people, options["ledger"], loaded)
    with progress_bar() as progress:
        done = pywm.stamp(inputs, people, key=loaded, progress=progress, tell=tell, **options)
    assert done.strength
    tell(map(Remark if options["dry_run"] else Detail, done.strength.statements))
    if options["dry_run"]:
        _show_dry_run(done, as_json)
        return
    made, summary = count(len(done.copies), "copy", "copies"), done.strength.summary
    if done.strength.python:
        made += f" for Python {', '.join(sorted({copy.python for copy in done.copies}))}"
    if len(done.copies) > len(done.new) + len(done.known):
        summary = f"in the weakest copy, {summary}"
    say(f"made {made}, recorded in {options['ledger']}; {summary}")
    if as_json:
        print_json([asdict(copy) for copy in done.copies])
    else:
        for copy in done.copies:
            result(copy.recipient, copy.output)


def _warn_if_list_ships(recipients: Path, inputs: tuple[Path, ...], output: Path) -> None:
    """Warn if the list of recipients lies in a folder that is copied for each of them."""
    from pywm.tracing.inputs import expand_wheelhouses

    programs, _ = expand_wheelhouses(inputs, output)
    if any(recipients.resolve().is_relative_to(path.resolve()) for path in programs):
        warn(f"{recipients}: inside the input, so every recipient gets the list; keep it elsewhere")


def _show_dry_run(done: pywm.Stamping, as_json: bool) -> None:
    """List each recipient as new to the ledger or as known."""
    say(f"dry run: {len(done.new):,} new and {len(done.known):,} known; nothing was written")
    states = dict.fromkeys(done.new, "new") | dict.fromkeys(done.known, "known")
    if as_json:
        print_json([{"recipient": name, "new": state == "new"} for name, state in states.items()])
    else:
        for name, state in states.items():
            result(name, state)


@click.command(
    epilog=examples(
        "prepare dist/app-1.0.tar.gz -o prepared/",
        "prepare myproject -o prepared --exclude tests",
    )
)
@parameters.source
@click.option(
    "-o",
    "--output",
    required=True,
    type=PATH,
    metavar="OUT",
    help="Where to write the prepared copy.",
)
@parameters.selection
@parameters.as_json
def prepare(source: Path, output: Path, as_json: bool, **options: Any) -> None:
    """Make source ready for Cython, mypyc or Nuitka.

    INPUT is an sdist, a folder or one module. `prepare` writes a copy in which each module has
    blanks: strings that reserve room for a mark. Compile that copy, and then let `stamp` or `embed`
    fill in the blanks. `prepare` needs no key.
    """
    done = pywm.prepare(source, output, **options)
    tell(done.notes)
    say(f"prepared {count(len(done.modules), 'module')}; build the output, and stamp the result")
    say(f"if you compile it, Nuitka's onefile needs {done.settings['nuitka']}, and Cython needs")
    for advice in CYTHON_ADVICE:
        say(f"  {advice}")
    if as_json:
        print_json(asdict(done))
    else:
        result(done.output)


def _warn_of_unused_settings(source: Path, options: Mapping[str, object]) -> None:
    """Warn if the input's project has `[tool.pywm]` settings that differ from `options`.

    Only the build hooks read that table, but a user may expect the commands to read it too.
    """
    parent = source.absolute().parent
    folders = [source, parent]
    if parent.name in ("dist", "src"):
        folders.append(parent.parent)
    projects = [folder / "pyproject.toml" for folder in folders]
    if project := next((path for path in projects if path.is_file()), None):
        from pywm.hooks.settings import unused_settings

        if unused := unused_settings(project, options):
            warn(
                f"{project}: [tool.pywm] sets {', '.join(unused)}, which only build hooks read; "
                "pass the options to use them here"
            )
