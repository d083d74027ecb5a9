"""Which graph goes where. It depends on the key and the program, and on w only by its width."""

from collections import Counter, defaultdict
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from hashlib import blake2b
from itertools import count, cycle, islice
from posixpath import basename, splitext

from pywm.base.key import Key
from pywm.carriers.graphs.write import guarded, live
from pywm.carriers.outline import CallCounts, Candidate, Heat, Outline
from pywm.carriers.protocol import Demand
from pywm.codec import Form
from pywm.cpython.plain_functions import plain_functions
from pywm.cpython.pyc import CodePath

BODY: CodePath = ()

EVERY_FUNCTION_BUDGET = 100_000
"""From this budget up, functions in doubt are hosts too. It is for testing pywm itself."""

GRAPHS_TO_NAME_RECIPIENT = 3
"""So many different pieces name one of 100,000 recipients, at the default threshold."""

_GRAPHS_PER_PERCENT = 16
"""Keeps large programs quick to mark. A few hundred graphs are as hard to lose as thousands."""
_SPARE_GUARDED = 6
_LIVE_SHARE = 0.25
_MOST_LIVE_MARKS = 3
_TRIVIAL_MODULE_BYTES = 512
_BODY_GRAPHS = 2
_WORTH_TRACING_BYTES = 1000
"""A module that defines no function or class is topped up only if it is larger than this."""


@dataclass
class ModulePlan:
    """The serial numbers of a module's graphs. Consecutive ones carry different pieces."""

    live: list[int] = field(default_factory=list)
    guarded: dict[CodePath, list[int]] = field(default_factory=dict)
    top_up: list[int] = field(default_factory=list)
    """Guarded graphs that the module needs besides, to name its recipient alone.

    They go into its body, where their guards run once and not at each call of a function.
    """


def plan(
    outlines: Sequence[Outline],
    total_size: int,
    demand: Demand,
    form: Form | None,
    key: Key,
    calls: CallCounts | None = None,
    bystanders: Sequence[Outline] = (),
    programs: Sequence[frozenset[str]] = (),
    top_up: int = 0,
) -> dict[str, ModulePlan]:
    """Spread graphs over the modules in `outlines`, part of a program of `total_size` bytes.

    `form` is that of all graphs. With None, half graphs top modules up, and the rest are full.
    `bystanders` are its other modules. They get no graphs, but can put functions in doubt.
    `programs` are sets of modules that can leak apart, so each gets a whole mark.
    `top_up` is the number of graphs that each module should have, if it is worth tracing.
    """
    if demand.percent >= EVERY_FUNCTION_BUDGET:
        plain = {outline.name: {path for path, *_ in outline.functions} for outline in outlines}
    else:
        everything = (*outlines, *bystanders)
        plain = plain_functions({outline.name: outline.exposure for outline in everything})
    looped = frozenset[str]().union(*(outline.looped_names for outline in outlines))
    subkey = key.digest("hosts")
    modules = [
        _ModuleHosts(outline, plain[outline.name], subkey, looped, calls) for outline in outlines
    ]
    modules.sort(key=lambda module: module.rank(""))
    room = total_size * demand.percent / 100
    nodes = demand.nodes_in(form)
    guarded_cost = demand.bundle * _bytes_for(guarded.most_units(nodes, lean=demand.lean))
    parts = [[module for module in modules if module.outline.name in names] for names in programs]
    parts = [part for part in parts if part]
    # Only within one module are the pieces sure to differ.
    heads = list(dict.fromkeys(_surest_to_run(part)[0] for part in parts))

    if demand.live and not demand.lean:
        # The thresholds are constants, of five bytes each.
        cost = demand.needed * _bytes_for(live.most_units(nodes)) + 5 * nodes
        marks = int(max(1, min(_MOST_LIVE_MARKS, room * _LIVE_SHARE // cost)))
        for module in {*heads, *_surest_to_run(modules)[:marks]}:
            module.live = demand.needed
            room -= cost
    for module in modules if demand.per_module else heads:
        whole_mark = demand.needed + (not demand.lean) - module.live
        module.guarded.update(islice(cycle(module.calm_hosts()), whole_mark))

    placed = sum(module.guarded.total() for module in modules)
    room -= placed * guarded_cost
    minimum = max(demand.at_least, demand.needed + (0 if demand.lean else _SPARE_GUARDED))

    # Topping up is paid for only under a cap, where it comes right after the smallest mark.
    top_up_units = guarded.most_units(demand.nodes_in(form or "half"), lean=True)
    top_up_cost = 0 if demand.budget is None else _bytes_for(top_up_units)
    owed = guarded_cost * max(0, minimum - sum(module.graphs for module in modules))
    room -= _top_up(modules, top_up, top_up_cost, max(0, room - owed))

    most = int(demand.percent * _GRAPHS_PER_PERCENT) - placed
    for module, host in islice(_best_places(modules), max(0, most)):
        room -= guarded_cost - (top_up_cost if module.top_up else 0)  # It saves one such graph.
        if room < 0:
            break
        module.guarded[host] += 1

    for part in (*parts, modules):
        missing = minimum - sum(module.graphs for module in part)
        for module, host in islice(_calm_places(part), max(0, missing)):
            module.guarded[host] += 1

    serials = count()
    return {
        module.outline.name: ModulePlan(
            list(islice(serials, module.live)),
            {host: list(islice(serials, n * demand.bundle)) for host, n in module.guarded.items()},
            list(islice(serials, module.top_up)),
        )
        for module in modules
        if module.graphs or module.top_up
    }


def _top_up(modules: list["_ModuleHosts"], pieces: int, cost: int, room: float) -> int:
    """Promise modules `pieces` graphs each, the largest first. Return how much `room` that took."""
    spent = 0
    for module in sorted(modules, key=lambda module: -module.outline.size):
        if _is_worth_tracing(module.outline):
            price = cost * max(0, pieces - module.graphs)
            if spent + price > room:
                break
            module.promised = pieces
            spent += price
    return spent


def _is_worth_tracing(outline: Outline) -> bool:
    """Tell whether a module defines a function or class, or is large without doing so."""
    defines = outline.exposure.functions or outline.exposure.classes
    return bool(defines) or outline.size > _WORTH_TRACING_BYTES


def _bytes_for(units: int) -> int:
    """Instructions, their line table, and a little for constants and exception tables."""
    return 2 * units + units // 4 + 32


class _ModuleHosts:
    """The places that one module has for graphs, and how many each has been given so far."""

    def __init__(
        self,
        outline: Outline,
        plain: Container[CodePath],
        subkey: bytes,
        looped: frozenset[str],
        calls: CallCounts | None,
    ) -> None:
        self.outline = outline
        self.stem = splitext(outline.name)[0]
        self.live = 0
        self.guarded: Counter[CodePath] = Counter()
        self.promised = 0
        """The number of graphs that the module is to be topped up to."""
        self._plain, self._subkey, self._looped, self._calls = plain, subkey, looped, calls

    @property
    def graphs(self) -> int:
        """The number of graphs so far, without those that top the module up."""
        return self.live + self.guarded.total()

    @property
    def top_up(self) -> int:
        """The number of graphs that the module lacks of those promised."""
        return max(0, self.promised - self.graphs)

    def rank(self, qualname: str) -> bytes:
        """Order by name and key alone, so that hosts stay put from one release to the next."""
        name = f"{self.stem}:{qualname}".encode(errors="surrogatepass")
        return blake2b(name, key=self._subkey).digest()

    @cached_property
    def hosts(self) -> dict[Heat, list[CodePath]]:
        """The body stands in for each function in doubt, so that the module keeps its share."""
        hosts: dict[Heat, list[CodePath]] = {heat: [] for heat in Heat}
        functions = self.outline.candidates()
        plain = [function for function in functions if function.path in self._plain]
        for function in sorted(plain, key=lambda function: self.rank(function.qualname)):
            hosts[self._heat(function)].append(function.path)
        for function in functions:
            if function.path not in self._plain:
                hosts[self._heat(function)].append(BODY)
        return hosts

    def _heat(self, function: Candidate) -> Heat:
        if self._calls is None:
            return Heat.HOT if function.name in self._looped else function.heat
        calls = self._calls(self.outline.name, function)
        return Heat.HOT if calls > 100 else min(function.heat, Heat.TINY) if calls else Heat.COLD

    def calm_hosts(self) -> list[CodePath]:
        """Return the coolest places. The body runs once, so it comes before a hot function."""
        cold = [host for host in self.hosts[Heat.COLD] if host != BODY]
        tiny = [host for host in self.hosts[Heat.TINY] if host != BODY]
        return cold or tiny or [BODY]

    def hosts_in_tier(self, heat: Heat) -> Iterator[CodePath]:
        """Yield the free hosts of this heat. A module with no cold ones still gets a turn."""
        hosts = self.hosts[heat]
        if heat is Heat.COLD and not hosts and self.outline.size > _TRIVIAL_MODULE_BYTES:
            hosts = self.hosts[Heat.TINY][:_BODY_GRAPHS] or [BODY] * _BODY_GRAPHS
        yield from [host for host in hosts if host == BODY or host not in self.guarded]


def _best_places(modules: list[_ModuleHosts]) -> Iterator[tuple[_ModuleHosts, CodePath]]:
    """Yield hosts from cold to hot. Modules take turns, so any part of the files has its share."""
    for heat in Heat:
        turns = [(module, module.hosts_in_tier(heat)) for module in modules]
        while turns:
            turns, current = [], turns
            for module, hosts in current:
                if (host := next(hosts, None)) is not None:
                    turns.append((module, hosts))
                    yield module, host


def _calm_places(modules: list[_ModuleHosts]) -> Iterator[tuple[_ModuleHosts, CodePath]]:
    """Yield hosts that are not hot, without end: free ones first, then all of them again."""
    for module, host in _best_places(modules):
        if host in module.calm_hosts():
            yield module, host
    places = [(module, host) for module in modules for host in module.calm_hosts()]
    yield from cycle([place for place in places if place[1] != BODY] or places)


def _surest_to_run(modules: list[_ModuleHosts]) -> list[_ModuleHosts]:
    """Return the program's outermost modules, by how much of it cannot run without them."""
    # The input folder itself does not count: it may be run in ways that ignore its __init__.
    packages = {m.stem.removesuffix("/__init__") for m in modules if m.stem.endswith("/__init__")}

    def top(module: _ModuleHosts) -> str:
        name = module.stem
        while (parent := name.rpartition("/")[0]) in packages:
            name = parent
        return name

    members = defaultdict(list)
    for module in modules:
        members[top(module)].append(module)
    reach: Counter[str] = Counter()
    roots = {}
    for name, inside in members.items():
        root = next(module for module in inside if module.stem in (name, f"{name}/__init__"))
        size = sum(module.outline.size for module in inside)
        roots[name] = root
        for needed in {basename(name), *root.outline.certain_imports}:
            reach[needed] += size

    def certainty(name: str) -> tuple[bool, bool, int]:
        is_entry = roots[name].outline.is_script or name in packages
        depth = name.count("/")
        return name in ("__main__", "__init__"), is_entry and depth < 2, reach[basename(name)]

    ranked = sorted(roots, key=lambda name: (certainty(name), name == "__main__"), reverse=True)
    return [roots[name] for name in ranked]
