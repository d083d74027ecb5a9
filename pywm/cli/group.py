"""The `pywm` command: its subcommands, and how their errors become exit codes."""

import os
from typing import Any

import click

import pywm
from pywm.base.text import VERBOSE, say
from pywm.cli import ledger_commands, mark_commands, search_commands, tool_commands, trace_command
from pywm.cli.parameters import examples


class _Pywm(click.Group):
    """A click group that prints an expected error without a traceback, and exits with 2."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise  # click exits quietly when the reader of the output has gone.
        except pywm.PywmError as error:
            say(f"error: {error.args[0]}")
            for detail in error.args[1:]:
                say(f"  {detail}")
        except OSError as error:
            say(f"error: {error}")
        except MemoryError:
            say("error: out of memory; give fewer or smaller files")
        raise click.exceptions.Exit(2)


@click.group(
    cls=_Pywm,
    epilog=examples(
        "keygen -o vendor.key",
        "embed app.py --w 20 --key-file vendor.key",
        "extract app.pyc --key-file vendor.key",
        "stamp app.whl --to Ann --ledger ledger.db -o copies --key-file vendor.key",
        "trace leak.zip --ledger ledger.db --key-file vendor.key",
    ),
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(pywm.__version__, prog_name="pywm")
def group() -> None:
    """Watermark Python programs, and trace a leaked copy to its recipient.

    A mark is a number, called w, that is hidden in a program under your secret key. The key comes
    from --key, --key-file, PYWM_KEY or PYWM_KEY_FILE.

    The exit status is 0 for done or found, 1 for no mark or no match, and 2 for bad usage or input.
    """


for _command in (
    mark_commands.embed,
    mark_commands.stamp,
    mark_commands.prepare,
    search_commands.extract,
    search_commands.verify,
    search_commands.stress,
    trace_command.trace,
    search_commands.check,
    ledger_commands.ledger,
    tool_commands.keygen,
    tool_commands.fingerprint,
    tool_commands.graph,
    tool_commands.show,
):
    group.add_command(_command)


def _show_details(context: click.Context, _parameter: object, is_wanted: bool) -> None:
    """Handle -v by setting PYWM_VERBOSE, which `tell` reads, until the command ends."""
    if is_wanted and os.environ.get(VERBOSE) != "1":
        os.environ[VERBOSE] = "1"
        context.call_on_close(lambda: os.environ.pop(VERBOSE))


_verbose = click.option(
    "-v",
    "--verbose",
    is_flag=True,
    expose_value=False,
    callback=_show_details,
    help="Print more details.",
)
# -v is accepted both before and after the name of a command.
for _command in (group, *group.commands.values(), *ledger_commands.ledger.commands.values()):
    _verbose(_command)
