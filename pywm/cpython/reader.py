"""A reader of marshal data from any supported version, with limits on memory and work.

`marshal.loads` trusts its input: a few bytes can make it allocate gigabytes or crash. This reader
builds no real code objects, hashes nothing, and allocates only for bytes that are really there.
Start with `read_pyc`.

In marshal data, each object starts with a byte that gives its type. If the top bit of that byte is
set, the object also gets the next number in a list, and later objects can refer to it by that
number.
"""

import struct
from typing import Any, NamedTuple

from pywm.base import limits
from pywm.base.errors import InputError, LimitExceeded
from pywm.cpython import versions

CO_OPTIMIZED = 0x1
"""The flag that functions have in `co_flags`, and that the bodies of modules and classes lack."""


class Code(NamedTuple):
    """The parts of a code object that say what it does and what it is called."""

    qualname: str
    bytecode: bytes
    consts: tuple[object, ...]
    exception_table: bytes
    names: tuple[object, ...] = ()
    flags: int = 0
    first_line: int = 0
    line_table: bytes = b""

    @property
    def is_function(self) -> bool:
        return bool(self.flags & CO_OPTIMIZED)


class Collection(NamedTuple):
    """A list, set, dictionary or slice, kept as a tuple of its items.

    The real object is not built, since hashing hostile items could take for ever. A dictionary's
    keys and values alternate.
    """

    kind: str
    items: tuple[object, ...]


class Module(NamedTuple):
    """The contents of a .pyc file."""

    version: versions.Version
    codes: list[Code]
    """Every code object once, inner ones first and the module body last."""


def read_pyc(data: bytes) -> Module:
    """Return the version and code objects of a .pyc file, or raise `InputError`."""
    version = versions.of_magic(data)
    reader = _Reader(data[versions.HEADER_BYTES :])
    if not isinstance(reader.load(), Code):
        raise _damaged("it holds no code")
    return Module(version, reader.codes)


def read_value(data: bytes) -> object:
    """Return the object in marshal data that has no .pyc header, or raise `InputError`."""
    return _Reader(data).load()


def check_loadable(module: Module) -> None:
    """Raise `InputError` if the module would crash or hang `marshal`.

    Two things harm `marshal` but not this reader. One is invalid instructions. The other is tuples
    that refer to each other so often that they would be vast if written out.
    """
    sizes: dict[int, int] = {}

    def expanded_size(value: object, depth: int) -> int:
        if not isinstance(value, tuple):
            return 1
        if id(value) not in sizes:
            size = 1
            for item in value if depth < 2 * limits.OBJECT_NESTING else ():
                size += expanded_size(item, depth + 1)
            if size > limits.MODULE_OBJECTS or depth >= 2 * limits.OBJECT_NESTING:
                raise _too_many_objects()
            sizes[id(value)] = size
        return sizes[id(value)]

    expanded_size(module.codes[-1], 0)
    for code in module.codes:
        if not module.version.is_well_formed(code.bytecode):
            raise _damaged(f"{code.qualname} has invalid instructions")


def _damaged(reason: str) -> InputError:
    return InputError(f"cut or damaged bytecode ({reason}); get an intact copy")


def _too_many_objects() -> LimitExceeded:
    return LimitExceeded(
        f"more than {limits.MODULE_OBJECTS:,} objects in one module; leave this file out"
    )


_int32 = struct.Struct("<i").unpack_from
_uint32 = struct.Struct("<I").unpack_from
_FLAG_REF = 0x80
"""The bit of a type byte which says that later objects may refer to this one."""
_CODE_FIELDS = [bytes, tuple, tuple, tuple, bytes, str, str, str, bytes, bytes]
"""The types of the objects in a marshalled code object, in order."""
_SINGLETONS = {"N": None, "F": False, "T": True, ".": ..., "S": StopIteration}
_COLLECTIONS = {"[": "list", "<": "set", ">": "frozenset", "{": "dict", "}": "frozendict"}
_UNFINISHED = object()
"""The placeholder for a numbered container whose items are still being read."""


class _Reader:
    """A reader of one piece of marshal data.

    Its private methods take the offset to read at, and return what they read with the next offset.
    """

    def __init__(self, data: bytes) -> None:
        self.codes: list[Code] = []
        self._data = data
        self._text = data.decode("latin-1")  # Slicing this is the quickest way to ASCII strings.
        self._refs: list[object] = []
        self._allowance = limits.MODULE_OBJECTS

    def load(self) -> object:
        try:
            (value,), end = self._objects(0, 1, 0)
        except (IndexError, struct.error):
            raise _damaged("it ends early or refers to nothing") from None
        except UnicodeDecodeError:
            raise _damaged("a string is not UTF-8") from None
        if end > len(self._data):
            raise _damaged("it ends early")
        return value

    def _objects(self, at: int, count: int, depth: int) -> tuple[list[Any], int]:
        """Read `count` objects. Searches spend most time here, so the common types are inline."""
        data, refs = self._data, self._refs
        self._spend(at, count, depth)
        items: list[Any] = []
        value: object
        for _ in range(count):
            tag = data[at]
            kind = tag & 0x7F
            if kind == 0x72:  # r: an earlier object
                value = refs[_uint32(data, at + 1)[0]]
                if value is _UNFINISHED:
                    raise _damaged("an object contains itself")
                items.append(value)
                at += 5
                continue
            if kind == 0x5A or kind == 0x7A:  # Z, z: short ASCII string
                start = at + 2
                at = start + data[at + 1]
                value = self._text[start:at]
            elif kind == 0x73:  # s: bytes
                start = at + 5
                at = start + _uint32(data, at + 1)[0]
                value = data[start:at]
            elif kind == 0x69:  # i: 32-bit integer
                value = _int32(data, at + 1)[0]
                at += 5
            elif chr(kind) in _SINGLETONS:
                items.append(_SINGLETONS[chr(kind)])
                at += 1
                continue
            else:
                # A container is numbered before its items are.
                number = len(refs)
                if tag & _FLAG_REF:
                    refs.append(_UNFINISHED)
                if kind == 0x29:  # ): short tuple
                    inner, at = self._objects(at + 2, data[at + 1], depth + 1)
                    value = tuple(inner)
                elif kind == 0x63:  # c: code
                    value, at = self._code(at + 1, depth + 1)
                else:
                    value, at = self._rare(chr(kind), at + 1, depth + 1)
                if tag & _FLAG_REF:
                    refs[number] = value
                items.append(value)
                continue
            if tag & _FLAG_REF:
                refs.append(value)
            items.append(value)
        return items, at

    def _spend(self, at: int, count: int, depth: int) -> None:
        """Charge `count` objects to the allowance. Refuse data that is too short or too deep."""
        if count > len(self._data) - at:
            raise _damaged("it ends early")
        self._allowance -= count
        if self._allowance < 0:
            raise _too_many_objects()
        if depth > limits.OBJECT_NESTING:
            raise LimitExceeded(
                f"objects nested more than {limits.OBJECT_NESTING} deep; leave this file out"
            )

    def _code(self, at: int, depth: int) -> tuple[Code, int]:
        (flags,) = _uint32(self._data, at + 16)  # After the argument counts and the stack size.
        fields, at = self._objects(at + 20, 8, depth)
        (first_line,) = _uint32(self._data, at)
        tables, at = self._objects(at + 4, 2, depth)
        bytecode, consts, names, _locals, _kinds, _file, _name, qualname = fields
        line_table, exception_table = tables
        if list(map(type, fields + tables)) != _CODE_FIELDS or len(bytecode) % 2:
            raise _damaged("a code object is malformed")
        code = Code(
            qualname, bytecode, consts, exception_table, names, flags, first_line, line_table
        )
        self.codes.append(code)
        return code, at

    def _rare(self, kind: str, at: int, depth: int) -> tuple[object, int]:
        """Read an object of one of the less common types, given the character for its type."""
        data = self._data
        if kind in "aAut":  # long ASCII string, or UTF-8
            end = at + 4 + _uint32(data, at)[0]
            encoding = "latin-1" if kind in "aA" else "utf-8"
            return data[at + 4 : end].decode(encoding, "surrogatepass"), end
        if kind == "g":  # float
            return struct.unpack_from("<d", data, at)[0], at + 8
        if kind == "y":  # complex
            return complex(*struct.unpack_from("<dd", data, at)), at + 16
        if kind == "f":
            return self._float_as_text(at)
        if kind == "x":
            real, at = self._float_as_text(at)
            imaginary, at = self._float_as_text(at)
            return complex(real, imaginary), at
        if kind == "I":  # 64-bit integer, which only old versions of marshal write
            return struct.unpack_from("<q", data, at)[0], at + 8
        if kind == "l":
            return self._long(at)
        if kind == ":":
            items, at = self._objects(at, 3, depth + 1)
            return Collection("slice", tuple(items)), at
        if kind in "([<>":
            items, at = self._objects(at + 4, _uint32(data, at)[0], depth + 1)
            return tuple(items) if kind == "(" else Collection(_COLLECTIONS[kind], tuple(items)), at
        if kind in "{}":
            items = []
            while data[at] != ord("0"):  # A dictionary has no count, but ends with a null object.
                pair, at = self._objects(at, 2, depth + 1)
                items += pair
            return Collection(_COLLECTIONS[kind], tuple(items)), at + 1
        raise _damaged(f"unknown object type {ord(kind):#x}")

    def _float_as_text(self, at: int) -> tuple[float, int]:
        """Read a float as marshal versions 0 and 1 write it."""
        end = at + 1 + self._data[at]
        try:
            return float(self._text[at + 1 : end]), end
        except ValueError:
            raise _damaged("a number is malformed") from None

    def _long(self, at: int) -> tuple[int, int]:
        """Read an integer of any size, which marshal stores as digits of 15 bits, lowest first."""
        (size,) = _int32(self._data, at)
        self._spend(at, abs(size), 0)
        digits = struct.unpack_from(f"<{abs(size)}H", self._data, at + 4)
        # Going through a binary string is linear; shifting digit by digit is quadratic.
        value = int("0" + "".join(f"{digit & 0x7FFF:015b}" for digit in reversed(digits)), 2)
        return -value if size < 0 else value, at + 4 + 2 * abs(size)
