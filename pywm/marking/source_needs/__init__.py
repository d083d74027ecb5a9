"""What will not work without its source. `causes` is the table to extend."""

from pywm.marking.source_needs.finding import Need, find_needs
from pywm.marking.source_needs.program import Signs
from pywm.marking.source_needs.reading import signs

__all__ = ["Need", "Signs", "find_needs", "signs"]
