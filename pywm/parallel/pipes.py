"""Sending objects through pipes, unbuffered so that `poll` sees every one that waits."""

import fcntl
import os
import pickle
from contextlib import ExitStack, suppress
from io import FileIO
from typing import Any

_LENGTH_BYTES = 8
_ROOMY = 1 << 18
"""A writer waits for the reader whenever the pipe is full, and the default size is 64 KiB."""


def pipe(readers: ExitStack, writers: ExitStack) -> tuple[FileIO, FileIO]:
    """Return the two ends of a new pipe, each to be closed by its own stack."""
    reader, writer = os.pipe()
    ends = readers.enter_context(FileIO(reader)), writers.enter_context(FileIO(writer, "w"))
    with suppress(OSError):
        fcntl.fcntl(writer, fcntl.F_SETPIPE_SZ, _ROOMY)
    return ends


def send(message: object, writer: FileIO) -> None:
    data = pickle.dumps(message)
    rest = memoryview(len(data).to_bytes(_LENGTH_BYTES) + data)
    while rest:
        rest = rest[writer.write(rest) :]


def receive(reader: FileIO) -> Any:
    """Return the next object, or raise `EOFError` if the writer has gone."""
    length = int.from_bytes(_read(reader, _LENGTH_BYTES))
    return pickle.loads(_read(reader, length))


def _read(reader: FileIO, size: int) -> bytearray:
    data = bytearray(size)
    rest = memoryview(data)
    while rest:
        if not (count := reader.readinto(rest)):
            raise EOFError
        rest = rest[count:]
    return data
