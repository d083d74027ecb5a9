"""The command line: arguments in, words out. The work happens in `pywm.api`."""

import atexit
import gc
import io
import signal
import sys
import threading
from typing import Any

import click

import pywm
from pywm.cli import finding, marking, tools, tracing
from pywm.cli.console import say

_INTERRUPTED = 130


class _Pywm(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        _prepare_process()
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise  # click ends quietly on this.
        except (pywm.PywmError, OSError) as error:
            say(f"error: {error}")
        except MemoryError:
            say("error: out of memory; give fewer or smaller files")
        except KeyboardInterrupt:  # click would exit with 1, which here means "no mark".
            say("interrupted")
            ctx.exit(_INTERRUPTED)
        raise click.exceptions.Exit(2)


def _prepare_process() -> None:
    gc.set_threshold(200_000)  # The work makes many small tuples and next to no cycles.
    atexit.register(gc.freeze)  # Spares the final collection, which frees nothing that matters.
    sys.set_int_max_str_digits(0)  # `graph` takes numbers of any size.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    if threading.current_thread() is threading.main_thread():
        # A cancelled pipeline should clean up as Ctrl-C does.
        signal.signal(signal.SIGTERM, signal.default_int_handler)


@click.group(cls=_Pywm, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(pywm.__version__, prog_name="pywm")
def main() -> None:
    """Watermark Python bytecode, and trace a leaked copy to its recipient.

    The key comes from --key, --key-file, PYWM_KEY or PYWM_KEY_FILE.

    Exit status: 0 done or found, 1 no mark or no match, 2 bad usage or input.
    """


for _command in (
    marking.embed,
    marking.stamp,
    finding.extract,
    finding.verify,
    finding.stress,
    tracing.trace,
    tracing.ledger,
    tools.keygen,
    tools.graph,
):
    main.add_command(_command)
