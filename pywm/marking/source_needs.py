"""Signs that a module reads Python source at run time, and so may not work as a lone .pyc."""

from collections.abc import Set

_SIGNS = {
    "inspect.getsource": ({"inspect"}, {"getsource", "getsourcelines", "findsource"}),
    "Numba": ({"numba"}, {"jit", "njit", "vectorize", "guvectorize", "cfunc", "jitclass"}),
    "TorchScript": ({"torch", "jit"}, {"script", "script_method"}),
    "Triton": ({"triton"}, {"jit"}),
    "typeguard": ({"typeguard"}, {"typechecked", "install_import_hook"}),
}
"""For each user of source: names that must all occur, and names of which one must."""


def reason_to_keep_source(names: Set[str]) -> str | None:
    """Return what needs source, given every name that a module uses."""
    for reason, (every, some) in _SIGNS.items():
        if not some.isdisjoint(names):
            parts = {part for name in names for part in name.split(".")}
            if every <= parts:
                return reason
    return None
