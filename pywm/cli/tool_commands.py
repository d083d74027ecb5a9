"""The small tools: `pywm keygen`, `pywm fingerprint`, `pywm graph` and `pywm show`."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import click

import pywm
from pywm.base.text import count, say
from pywm.cli import parameters
from pywm.cli.console import result, write_output
from pywm.cli.parameters import PATH, examples, load_key, number

_SUFFIXES = {
    "": "text",
    ".txt": "text",
    ".json": "json",
    ".dot": "dot",
    ".gv": "dot",
    ".svg": "svg",
}
"""The format that each ending of an output's name selects."""

_format = click.option(
    "--format",
    "kind",
    type=click.Choice(["text", "json", "dot", "svg"]),
    help="The output format. Default: by the ending of the name after -o, or else text.",
)
_output = click.option(
    "-o", "--output", type=PATH, metavar="FILE", help="The file to write. Default: standard output."
)


@click.command(epilog=examples("keygen -o vendor.key"))
@click.option(
    "-o",
    "--output",
    type=PATH,
    metavar="FILE",
    help="Write the key to this new file, which only you can read. Default: standard output.",
)
def keygen(output: Path | None) -> None:
    """Make a new key."""
    if output is None:
        result(pywm.generate_key())
        return
    try:
        descriptor = os.open(output, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        raise pywm.UsageError(
            f"{output}: exists, and marks cannot be read without their key; choose another name"
        ) from None
    try:
        with open(descriptor, "w") as file:
            file.write(pywm.generate_key() + "\n")
    except BaseException:
        output.unlink()
        raise
    say(f"wrote {output}; keep it secret, and keep a backup")


@click.command(epilog=examples("fingerprint --key-file vendor.key"))
@parameters.key
def fingerprint(key: str | None, key_file: Path | None) -> None:
    """Print the key's fingerprint.

    Ledgers and reports use the fingerprint to identify a key without revealing it.
    """
    result(load_key(key, key_file).fingerprint)


@click.command(epilog=examples("graph 20", "graph 45 --form f2 -o graph.svg"))
@click.argument("w", type=number)
@click.option(
    "--form",
    type=click.Choice(["f1", "f2", "half"]),
    default="f1",
    help="The graph's form: the paper's F1 or F2, or a half graph. Default: f1.",
)
@_format
@_output
def graph(w: int, form: Literal["f1", "f2", "half"], kind: str | None, output: Path | None) -> None:
    """Show how the number W is encoded as a graph.

    The output has W's permutation, the permutation's bitonic runs, and the flow-graph.
    """
    from pywm.report.graph import FORMATS

    _deliver(FORMATS[_choose_format(kind, output)](w, form), output)


@click.command(epilog=examples("show app.pyc", "show app.pyc --function Invoice.add -o add.svg"))
@click.argument("file", type=PATH)
@click.option(
    "--function",
    metavar="NAME",
    help="The function to show. Default: list the functions that have graphs, or draw the first.",
)
@_format
@_output
@parameters.key
def show(
    file: Path,
    function: str | None,
    kind: str | None,
    output: Path | None,
    key: str | None,
    key_file: Path | None,
) -> None:
    """Show a function's control flow, and the graphs in it.

    FILE is a .py or .pyc file. The key is optional. With the key, `show` also says which w each
    graph belongs to, and which piece of that w the graph holds.
    """
    from pywm.base.staging import refuse_to_replace_input
    from pywm.carriers.pieces import GRAPH_BITS
    from pywm.report import function as views

    refuse_to_replace_input(output, "output", [file, key_file])
    in_environment = os.environ.get("PYWM_KEY") or os.environ.get("PYWM_KEY_FILE")
    has_key = key is not None or key_file or in_environment
    keys = [load_key(key, key_file)] if has_key else []
    kind = _choose_format(kind, output, keys)
    flows = views.functions_in(file, function, keys[0] if keys else None)
    _deliver(views.render(flows, kind, is_chosen=function is not None), output, keys)
    if function is None and kind in ("dot", "svg"):
        say(views.say_what_is_drawn(flows))

    marks = [mark for flow in flows for mark in flow.marks]
    unread = sum(mark.w is None and mark.number.bit_length() == GRAPH_BITS for mark in marks)
    if keys and unread:
        say(
            f"no w for {count(unread, 'graph')}: the key is another, or this file has too few "
            "pieces; `pywm extract` reads a whole release"
        )


def _choose_format(kind: str | None, output: Path | None, keys: Sequence[pywm.Key] = ()) -> str:
    """Return the format that --format gives, or else the format that the output's name implies."""
    from pywm.watermark.secrets import refuse_to_replace_secret

    if kind or output is None:
        return kind or "text"
    # Check this first, or the error below would advise the user how to overwrite a key or a ledger.
    refuse_to_replace_secret(output, keys)
    if output.suffix.lower() not in _SUFFIXES:
        raise pywm.UsageError(
            f"{output}: the formats are text, json, dot and svg; "
            "end the name in .txt, .json, .dot or .svg, or give --format"
        )
    return _SUFFIXES[output.suffix.lower()]


def _deliver(text: str, output: Path | None, keys: Sequence[pywm.Key] = ()) -> None:
    """Write `text` to the file `output`, or to standard output if `output` is None."""
    if output:
        write_output(output, f"{text}\n".encode(), keys)
    else:
        click.echo(text)
