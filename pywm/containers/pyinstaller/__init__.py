"""Reading and building PyInstaller programs.

A *spec file* is a Python script that builds a program in *steps*. `Analysis` lists the modules and
files that the program needs. `PYZ` packs the pure modules, and `EXE` makes an executable. `COLLECT`
fills a folder, and `BUNDLE` makes a macOS application. The steps hand each other lists of *rows*
(see `analysis.TocRow`). A *target* is the object that a step returns.

Start with `spec`, which runs a spec file as a release. `analysis` swaps marked modules into the
rows. `read_back` checks that the modules reached the program, and `places` works out where they
lie. `archive` reads the modules out of a leaked program.
"""
