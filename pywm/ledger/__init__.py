"""Who got what: the ledger file, and the lists of recipients that feed it."""

from pywm.ledger.recipients import Recipient, read_recipients
from pywm.ledger.store import Copy, Entry, Ledger

__all__ = ["Copy", "Entry", "Ledger", "Recipient", "read_recipients"]
