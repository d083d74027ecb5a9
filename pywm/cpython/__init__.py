"""Everything that depends on the CPython version. Nothing here knows how a mark is encoded.

- Reading works for the bytecode of every supported version, whichever version is running. `reader`
  gets the code objects out of a .pyc file. `control_flow` decodes all their instructions, and
  `listing` searches them without decoding. `versions` describes the opcodes.
- Writing is for the running version only. `pyc` compiles and saves code, and `assemble` makes and
  inserts instructions. `editable` turns a code object into blocks that can be rewired.
- The analyses that tell where a mark is safe are for the running version too. They are
  `code_facts`, `symbols`, `expressions` and `interrupts`.

Offsets into bytecode count *units* of two bytes, an opcode and its argument. An instruction can
take several units, since EXTENDED_ARG prefixes may precede it and inline caches may follow it.
"""
