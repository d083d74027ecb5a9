"""One generated opcode table per CPython version. `generate.py` writes them."""
