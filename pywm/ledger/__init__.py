"""Who got what: the ledger file, and the lists of recipients that feed it."""

from pywm.ledger.recipients import Recipient, read_recipients
from pywm.ledger.records import Copy, Digests, Entry
from pywm.ledger.store import Ledger

__all__ = ["Copy", "Digests", "Entry", "Ledger", "Recipient", "read_recipients"]
