"""Code for the files that programs come in: folders, wheels, archives and executables.

Nothing here knows about marks. `releases` opens a vendor's input and writes copies of it.
`unpacking` finds the Python in a leak, whatever the leak is wrapped in. `pyinstaller` does both
jobs for programs that PyInstaller builds.
"""
