"""Everything pywm raises on purpose. Each message names the cause and the remedy."""


class PywmError(Exception):
    """Base class. The command line prints these, a line for each argument, and exits with 2."""

    def __str__(self) -> str:
        return "\n  ".join(map(str, self.args))


class UsageError(PywmError, ValueError):
    """An argument or setting is wrong."""


class InvalidEncoding(PywmError, ValueError):
    """A permutation or graph encodes no number."""


class InputError(PywmError):
    """A file cannot be used as it is."""

    def at(self, location: object) -> "InputError":
        """Return the same error, with the name of the file in front."""
        return type(self)(f"{location}: {self}")


class LimitExceeded(InputError):
    """A file asks for more memory or work than `limits` allows."""


class OutputError(PywmError):
    """The result could not be written, or did not read back."""


class TimestampError(PywmError):
    """A timestamp could not be fetched, or does not verify."""


class LedgerError(PywmError):
    """The ledger is missing, damaged, too new, or belongs to another key."""
