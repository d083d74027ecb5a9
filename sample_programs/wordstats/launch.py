"""The entry script of the frozen program."""

from wordstats.cli import main

main()
