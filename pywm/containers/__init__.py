"""What programs come in. Nothing here knows about marks.

`releases` are opened to be marked, and written again. `unpacking` opens whatever a leak is wrapped
in. `pyinstaller` does both for frozen programs."""
