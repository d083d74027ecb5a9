"""Lists of recipients, as people and spreadsheets save them."""

from pywm.ledger.recipients.names import Recipient, checked, folder_name
from pywm.ledger.recipients.reading import parse_recipients, read_recipients

__all__ = ["Recipient", "checked", "folder_name", "parse_recipients", "read_recipients"]
