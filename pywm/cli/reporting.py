"""The handling of `--report`, which makes a search write its evidence as an HTML page."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import pywm
from pywm.base.staging import refuse_to_replace_input
from pywm.base.text import command_line, say, warn
from pywm.base.threshold import DEFAULT_MAX_ERROR
from pywm.cli.console import write_output

if TYPE_CHECKING:
    from pywm.report.page import Outcome


class Reporting(NamedTuple):
    """The values of --report and of the options that go with it.

    A command calls `check` before its search, and `write` afterwards.
    """

    report: Path | None
    case: str
    examiner: str
    detail: tuple[str, ...]
    no_details: bool

    def check(self, *other_files: Path | None) -> None:
        """Refuse options that conflict, and a report that would replace one of `other_files`.

        These mistakes are caught early, so that a long search is not wasted.
        """
        if not self.report and (self.case or self.examiner or self.detail or self.no_details):
            raise pywm.UsageError("--case, --examiner, --detail and --no-details need --report")
        if self.detail and self.no_details:
            raise pywm.UsageError("give --detail or --no-details, not both")
        refuse_to_replace_input(self.report, "report", other_files)

    def write(self, outcome: Outcome, keys: Sequence[pywm.Key], words: Sequence[object]) -> None:
        """Write the report, if --report was given.

        The report shows the command that repeats the search. `words` are that command's arguments,
        without --key-file and --max-error, which are added here.
        """
        if self.report is None:
            return
        from pywm.report.page import Heading, details, render

        command = _as_typed(outcome, [*words, *["--key-file", "KEY_FILE"] * len(keys)])
        check_command, titles = "", list[str]()
        if isinstance(outcome, pywm.Tracing) and outcome.suspects:
            is_dated = any(checkpoint.token for checkpoint in outcome.suspects[0].checkpoints)
            root = ["--tsa-root", "ROOT.pem"] if is_dated else []
            proof = outcome.proof or "PROOF.json"
            check_command = _as_typed(outcome, ["check", proof, *outcome.scan.inputs, *root])
            titles = sorted({title for suspect in outcome.suspects for title in details(suspect)})
        heading = Heading(self.case, self.examiner, self._chosen(titles))
        fingerprints = [key.fingerprint for key in keys]
        page = render(outcome, heading, fingerprints, command, check_command).encode()
        if any(key.occurs_in(page) for key in keys):
            raise pywm.UsageError(
                f"{self.report}: the report would hold the key; take it out of any file name"
            )
        write_output(self.report, page, keys)
        shown = f"the details {', '.join(heading.columns)}" if heading.columns else "no details"
        say(f"wrote {self.report}, with {shown}" if titles else f"wrote {self.report}")

    def _chosen(self, titles: Sequence[str]) -> Sequence[str]:
        """Return the titles of the recipient details to show, by --detail and --no-details."""
        for column in self.detail:
            if column.casefold() not in map(str.casefold, titles):
                warn(f'no detail "{column}" to report; there are: {", ".join(titles) or "none"}')
        if not (self.detail or self.no_details):
            return titles
        return [title for title in titles if title.casefold() in map(str.casefold, self.detail)]


def _as_typed(outcome: Outcome, arguments: Sequence[object]) -> str:
    """Return a pywm command line, with --max-error added if the search used one."""
    words = ["pywm", *map(str, arguments)]
    if not isinstance(outcome, pywm.Extraction) and outcome.max_error != DEFAULT_MAX_ERROR:
        words += ["--max-error", repr(outcome.max_error)]
    return command_line(words)
