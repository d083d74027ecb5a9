"""The statistics."""

import re
from collections import Counter
from importlib import resources


def words(text: str) -> list[str]:
    return re.findall(r"[a-z]+(?:'[a-z]+)?", text.lower())


def commonest(text: str, how_many: int) -> list[tuple[str, int]]:
    ignored = set(resources.files("wordstats").joinpath("stopwords.txt").read_text().split())
    return Counter(word for word in words(text) if word not in ignored).most_common(how_many)


def reading_ease(text: str) -> float:
    """Return the Flesch score, with groups of vowels standing in for syllables."""
    found = words(text)
    if not found:
        return 0.0
    sentences = max(1, len(re.findall(r"[.!?]+", text)))
    syllables = sum(max(1, len(re.findall("[aeiouy]+", word.rstrip("e")))) for word in found)
    return 206.835 - 1.015 * len(found) / sentences - 84.6 * syllables / len(found)
