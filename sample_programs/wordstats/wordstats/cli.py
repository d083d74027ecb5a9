"""The command line."""

import argparse

from wordstats import measures


def main() -> None:
    parser = argparse.ArgumentParser(prog="wordstats")
    parser.add_argument("text", nargs="?", default="The cat saw the dog. The dog saw a bird.")
    parser.add_argument("--top", type=int, default=2)
    arguments = parser.parse_args()
    print(f"reading ease {measures.reading_ease(arguments.text):.0f}")
    for word, times in measures.commonest(arguments.text, arguments.top):
        print(times, word)
