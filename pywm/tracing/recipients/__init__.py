"""This package reads lists of recipients, as people and spreadsheets save them.

Start at `parse_recipients` in `list_file.py`. A list goes through three steps:

1. `list_file.py` reads text, CSV or JSON into the `Table` of `table.py`. `workbook.py` does the
   same for an .xlsx file.
2. `selection.py` takes the recipients out of the table, and skips comments, totals and footers.
3. `names.py` tidies the names, and refuses empty and repeated ones.

A misread row would become a recipient in the ledger, or cost a customer their copy. Guesses are
therefore reported in notes, and a list that could be read in two ways is refused.
"""

from pywm.tracing.recipients.list_file import parse_recipients, read_recipients
from pywm.tracing.recipients.names import Recipient, checked, folder_name

__all__ = ["Recipient", "checked", "folder_name", "parse_recipients", "read_recipients"]
