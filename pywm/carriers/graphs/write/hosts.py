"""The hosts that each module offers to the planner, and the order in which they are used.

A *host* is a function that holds a graph. A module's *body*, its top-level code, can be a host too.
The guard of a graph runs on every call of its host, so functions that seldom run are used first.
`Heat` in `carriers/outline.py` sorts functions into three groups. A *hot* function runs often, and
a *cold* function runs seldom. A *tiny* function is not hot, but is so short that a guard would slow
it noticeably.
"""

from collections import Counter, defaultdict
from collections.abc import Container, Iterator
from functools import cached_property
from hashlib import blake2b
from itertools import cycle
from posixpath import basename, splitext

from pywm.carriers.outline import CallCounts, Candidate, Heat, Outline
from pywm.cpython.pyc import CodePath

BODY: CodePath = ()
"""The path of a module's body, which is its outermost code object."""

# `ModuleHosts._substitutes` explains these two constants.
_SMALL_MODULE_BYTES = 512
_SUBSTITUTES = 2
_HOT_CALLS = 100
"""A function is hot if a profile shows more calls than this."""


class ModuleHosts:
    """The hosts of one module, and the number of graphs that the planner has given it so far."""

    def __init__(
        self,
        outline: Outline,
        safe: Container[CodePath],
        subkey: bytes,
        looped: frozenset[str],
        calls: CallCounts | None,
    ) -> None:
        self.outline = outline
        self.stem = splitext(outline.name)[0]
        self.live = 0
        """The number of live graphs."""
        self.guarded: Counter[CodePath] = Counter()
        """The number of times that each host has been chosen for a guarded graph."""
        self.promised = 0
        """The number of graphs that the module must have in the end."""
        self._safe, self._subkey, self._looped, self._calls = safe, subkey, looped, calls

    @property
    def graphs(self) -> int:
        """The number of live and guarded graphs so far. Top-up graphs are not included."""
        return self.live + self.guarded.total()

    @property
    def top_up(self) -> int:
        """The number of promised graphs that the module still lacks."""
        return max(0, self.promised - self.graphs)

    def rank(self, qualname: str) -> bytes:
        """Return the value by which a function is sorted. Pass "" to rank the module itself.

        The value is a keyed hash of the module's name and the function's name. It does not depend
        on the code, so the order stays the same from one release to the next.
        """
        name = f"{self.stem}:{qualname}".encode(errors="surrogatepass")
        return blake2b(name, key=self._subkey).digest()

    @cached_property
    def hosts(self) -> dict[Heat, list[CodePath]]:
        """The hosts, grouped by heat. Each group is in the order in which its hosts are used.

        A function is *unsafe* if a library might read its bytecode. The graph that an unsafe
        function would have got goes into the module's body instead. So each unsafe function is
        replaced by `BODY`, and moved to the end of its list. For example, if the cold functions are
        f, g and h, and only f is safe, the cold hosts are `[f, BODY, BODY]`.
        """
        hosts: dict[Heat, list[CodePath]] = {heat: [] for heat in Heat}
        functions = self.outline.candidates()
        safe = [function for function in functions if function.path in self._safe]
        for function in sorted(safe, key=lambda function: self.rank(function.qualname)):
            hosts[self._heat(function)].append(function.path)
        for function in functions:
            if function.path not in self._safe:
                hosts[self._heat(function)].append(BODY)
        return hosts

    def _heat(self, function: Candidate) -> Heat:
        if self._calls is None:
            return Heat.HOT if function.name in self._looped else function.heat
        calls = self._calls(self.outline.name, function)
        if calls > _HOT_CALLS:
            return Heat.HOT
        return min(function.heat, Heat.TINY) if calls else Heat.COLD

    def coldest_hosts(self) -> list[CodePath]:
        """Return the cold functions, or else the tiny ones, or else the module's body.

        The body runs only once, so it is a better host than a hot function.
        """
        cold = [host for host in self.hosts[Heat.COLD] if host != BODY]
        tiny = [host for host in self.hosts[Heat.TINY] if host != BODY]
        return cold or tiny or [BODY]

    def free_hosts(self, heat: Heat) -> Iterator[CodePath]:
        """Yield the hosts of this heat that have no graph yet. The body always counts as free."""
        hosts = self.hosts[heat]
        if heat is Heat.COLD and not hosts:
            hosts = self._substitutes()
        yield from [host for host in hosts if host == BODY or host not in self.guarded]

    def _substitutes(self) -> list[CodePath]:
        """Return the hosts to treat as cold, for a module that has no cold function.

        The planner uses cold hosts first, and its budget may run out before it gets to any others.
        Without substitutes, this module would then get no graph. The substitutes are up to two tiny
        functions. If the module has no tiny function, its body is used twice. A module of 512 bytes
        or less gets no substitutes.
        """
        if self.outline.size <= _SMALL_MODULE_BYTES:
            return []
        return self.hosts[Heat.TINY][:_SUBSTITUTES] or [BODY] * _SUBSTITUTES


def hosts_in_turn(modules: list[ModuleHosts]) -> Iterator[tuple[ModuleHosts, CodePath]]:
    """Yield each free host with its module, from cold to hot.

    The modules take turns, so that any part of the program has its share of the graphs. Hot
    functions are reached only if the budget pays for more graphs than the other hosts can take.
    """
    for heat in Heat:
        turns = [(module, module.free_hosts(heat)) for module in modules]
        while turns:
            turns, current = [], turns
            for module, hosts in current:
                if (host := next(hosts, None)) is not None:
                    turns.append((module, hosts))
                    yield module, host


def coldest_hosts_forever(modules: list[ModuleHosts]) -> Iterator[tuple[ModuleHosts, CodePath]]:
    """Yield the coldest hosts of the modules, without end.

    The free hosts come first. After those, hosts are repeated, and so get several graphs each.
    """
    for module, host in hosts_in_turn(modules):
        if host in module.coldest_hosts():
            yield module, host
    pairs = [(module, host) for module in modules for host in module.coldest_hosts()]
    functions = [(module, host) for module, host in pairs if host != BODY]
    yield from cycle(functions or pairs)


def surest_to_run(modules: list[ModuleHosts]) -> list[ModuleHosts]:
    """Return the modules that are likeliest to run whenever the program runs, likeliest first.

    Only *root* modules are returned. A root is a module outside any package, or the `__init__` of
    an outermost package. The roots are sorted into three groups, in this order:

    1. `__main__` or `__init__` in the top folder.
    2. Scripts and packages that lie in the top folder, or one folder down.
    3. The rest.

    Within each group, a root comes earlier if more bytes of code depend on it.
    """
    packages = {m.stem.removesuffix("/__init__") for m in modules if m.stem.endswith("/__init__")}

    def outermost_package(module: ModuleHosts) -> str:
        name = module.stem
        while (parent := name.rpartition("/")[0]) in packages:
            name = parent
        return name

    members = defaultdict(list)
    for module in modules:
        members[outermost_package(module)].append(module)
    dependent_bytes: Counter[str] = Counter()
    roots = {}
    for name, inside in members.items():
        root = next(module for module in inside if module.stem in (name, f"{name}/__init__"))
        size = sum(module.outline.size for module in inside)
        roots[name] = root
        for needed in {basename(name), *root.outline.certain_imports}:
            dependent_bytes[needed] += size

    def certainty(name: str) -> tuple[bool, bool, int, bool]:
        is_entry = (roots[name].outline.is_script or name in packages) and name.count("/") < 2
        is_top = name in ("__main__", "__init__")
        return is_top, is_entry, dependent_bytes[basename(name)], name == "__main__"

    return [roots[name] for name in sorted(roots, key=certainty, reverse=True)]
