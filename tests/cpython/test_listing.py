"""The examples that explain the two notations hold on every version."""

import doctest
import re

from pywm.cpython import listing, pyc, versions


def test_the_example_of_letters():
    source, letters = re.search(r"`(if .*)` reads `(.*?)`", listing.__doc__).groups()
    (function,) = list(pyc.walk(compile(f"def f(x):\n {source}", "", "exec")))[1:]
    found = listing.Listing(pyc.as_read(function[1]), versions.running())
    assert letters in found.letters.replace("_", "")


def test_the_example_of_units():
    assert doctest.testmod(listing) == (0, 3)
