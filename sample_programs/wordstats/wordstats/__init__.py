"""Word counts and reading ease for English text."""

__version__ = "1.0"
