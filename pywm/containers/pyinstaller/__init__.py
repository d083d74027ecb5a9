"""All that pywm knows of PyInstaller.

`spec` runs a spec file as a release, `analysis` swaps marked modules into its lists, `read_back`
checks that they arrived, and `archive` reads the modules out of a leaked program.
"""
