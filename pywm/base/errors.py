"""The exceptions that pywm raises on purpose. Each message names the cause and the remedy."""


class PywmError(Exception):
    """The base class of every error that pywm raises on purpose.

    Each argument is one line of the message. The command line prints the message, and exits with
    status 2.
    """

    def __str__(self) -> str:
        return "\n  ".join(map(str, self.args))


class UsageError(PywmError, ValueError):
    """An argument or setting is wrong, or the key is missing or unusable."""


class InvalidEncoding(PywmError, ValueError):
    """A permutation or graph that was given to `pywm.codec` does not encode any number."""


class InputError(PywmError):
    """An input file cannot be used as it is. For example, it is damaged or does not compile."""

    def at(self, location: object) -> "InputError":
        """Return an error of the same class, with `location` in front of the message."""
        return type(self)(f"{location}: {self}")


class LimitExceeded(InputError):
    """A file would take more memory or work than pywm's limits allow. See `limits.py`."""


class OutputError(PywmError):
    """The output could not be written, or its mark could not be read back."""


class TimestampError(PywmError):
    """A timestamp could not be fetched from its authority, or does not verify."""


class LedgerError(PywmError):
    """The ledger is missing, damaged, too new, or belongs to another key."""
