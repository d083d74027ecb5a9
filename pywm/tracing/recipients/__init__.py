"""Lists of recipients, as people and spreadsheets save them.

`list_file` or `workbook` reads one into a `table`, and `selection` takes the names out of that.
"""

from pywm.tracing.recipients.list_file import parse_recipients, read_recipients
from pywm.tracing.recipients.names import Recipient, checked, folder_name

__all__ = ["Recipient", "checked", "folder_name", "parse_recipients", "read_recipients"]
