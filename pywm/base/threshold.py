"""How much evidence a claim needs.

The user chooses how likely a false claim may be in one run. pywm makes several statistical tests,
and divides that chance among them. Each test therefore needs a few extra bits of evidence.
docs/format.md derives the numbers that are used here.
"""

from dataclasses import dataclass
from math import ceil, log2

from pywm.base.errors import UsageError

DEFAULT_MAX_ERROR = 2.0**-40
HIGHEST_MAX_ERROR = 1e-3


@dataclass(frozen=True)
class Threshold:
    """The evidence, in bits, that keeps the chance of a false claim within `max_error`."""

    max_error: float = DEFAULT_MAX_ERROR
    """The highest accepted chance that a run makes any false claim."""

    def __post_init__(self) -> None:
        if type(self.max_error) is not float or not 0 < self.max_error <= HIGHEST_MAX_ERROR:
            raise UsageError("max-error must be a chance above 0 and at most 1e-3, such as 1e-6")

    @property
    def mark_bits(self) -> float:
        """The value that a mark's `evidence_bits` must reach. By default it is 41."""
        return 1 - log2(self.max_error)

    @property
    def branch_bits(self) -> float:
        """The evidence that sites must give if there are no pieces. By default it is 43."""
        return self.mark_bits + 2

    def sites_needed(self, tries: int) -> int:
        """Return the fewest sites that can prove a match, if `tries` values of w are tested.

        The result assumes that every site agrees. By default it is 43 sites for one value of w, and
        53 sites for a thousand values.
        """
        return ceil(self.branch_bits + log2(max(1, tries)))

    @property
    def notice(self) -> str | None:
        """A warning to show with each result, or None if the threshold is the default one."""
        if self.max_error == DEFAULT_MAX_ERROR:
            return None
        direction = "lowered" if self.max_error > DEFAULT_MAX_ERROR else "raised"
        return (
            f"the threshold is {direction}: a false match has a chance of up to {self.max_error:g} "
            f"(1 in {1 / self.max_error:,.0f}), and not the default 1 in a trillion"
        )


DEFAULT_THRESHOLD = Threshold()
