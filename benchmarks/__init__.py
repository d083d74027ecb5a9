"""Measurements too long for the test suite. Run one with `python dev.py bench NAME`."""
