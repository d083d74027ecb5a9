"""The planner, which decides how many graphs each module gets, and which functions host them.

The plan depends on the key and the program. For a mark made with a key, the value of w does not
affect the plan. Only the number of pieces that it takes to read w does. A *whole mark* is enough
graphs to read w. The aims are to stay out of hot code, to give every part of the program a share,
and to keep the same hosts from release to release.

`plan` turns the budget into bytes of *room*, and spends the room in these steps:

1. Live graphs. Up to three modules that are surest to run get a whole mark each, within a quarter
   of the room. The surest of all gets one even if that takes more room. If a release has several
   executables, the surest module of each, its *head*, also gets one whatever the room.
2. Each such head gets guarded graphs until it has a whole mark and one spare graph. With
   `per_module`, every module does. An ordinary release skips this step.
3. Each module that is worth tracing is promised three graphs, so that a leak of that module alone
   names its recipient. If such a module still has fewer than three after step 5, more graphs are
   added to *top it up*. They go into its body. If the user set a budget, these graphs count against
   the room, and topping up stops when the room is spent.
4. The modules take turns to get one guarded graph, until the room is spent or there are 16 guarded
   graphs for each percent of the budget. Cold functions come first, then tiny ones, then hot ones.
   A keyed hash of their names orders functions of equal heat.
5. A program that has fewer graphs than the minimum gets the rest, whatever the budget. The
   minimum is a whole mark and six spare graphs, or `GraphQuota.at_least` if that is more.

A budget of 0 gives no live or spare graphs. A plain mark, which is made without a key, has no live
graphs and is not topped up.

For example, take 200,000 bytes of bytecode on Python 3.11. The user sets no budget, so the room is
the default 10%, or 20,000 bytes. Three modules may be marked: a.py and b.py with 20 cold functions
each, and c.py with one. A whole mark is 5 graphs, and b.py is surest to run. Step 1 gives b.py 5
live graphs for 11,345 bytes. The other 8,655 bytes pay for 12 guarded graphs of 716 bytes in step
4: one in c.py, and 11 in the other two modules. Two half graphs top c.py up. With 17 full graphs,
the minimum of 11 is met.
"""

from collections import Counter, defaultdict
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from hashlib import blake2b
from itertools import count, cycle, islice
from posixpath import basename, splitext

from pywm.base.key import Key
from pywm.carriers.graphs.safe_hosts import safe_hosts
from pywm.carriers.graphs.write import guarded, live
from pywm.carriers.outline import CallCounts, Candidate, Heat, Outline
from pywm.carriers.protocol import GraphQuota
from pywm.codec import Form
from pywm.cpython.pyc import CodePath

BODY: CodePath = ()
"""The path of a module's body, which is its outermost code object."""

EVERY_FUNCTION_BUDGET = 100_000
"""The budget from which every function may be a host, even if a library might read its bytecode.

It is for testing pywm itself.
"""

GRAPHS_TO_NAME_RECIPIENT = 3
"""The number of different pieces that name one of 100,000 recipients, at the default threshold."""

_GRAPHS_PER_PERCENT = 16
"""The most guarded graphs that each percent of the budget buys.

The cap keeps large programs quick to mark. A few hundred graphs are as hard to lose as thousands.
"""
_SPARE_GUARDED = 6
"""The graphs beyond a whole mark that even the smallest program gets, unless the budget is 0."""
_LIVE_SHARE = 0.25
"""The share of the room that live graphs may take."""
_MOST_LIVE_MARKS = 3
_TRIVIAL_MODULE_BYTES = 512
"""A module above this size gets its turn while cold hosts are being used, even if it has none."""
_BODY_GRAPHS = 2
"""The most graphs that a module without cold hosts gets in those turns, in tiny functions or its
body.
"""
_WORTH_TRACING_BYTES = 1000
"""A module that defines no function or class is topped up only if it is larger than this."""


@dataclass
class ModulePlan:
    """The graphs of one module, by their serial numbers.

    Graph n carries piece n modulo the number of pieces, so consecutive graphs carry different
    pieces.
    """

    live: list[int] = field(default_factory=list)
    """The live graphs, which all go into the module's body."""
    guarded: dict[CodePath, list[int]] = field(default_factory=dict)
    """The guarded graphs of each host."""
    top_up: list[int] = field(default_factory=list)
    """The further guarded graphs that the module needs, to name its recipient by itself.

    They go into its body, where their guards run once and not at each call of a function.
    """


def plan(
    outlines: Sequence[Outline],
    total_size: int,
    quota: GraphQuota,
    form: Form | None,
    key: Key,
    calls: CallCounts | None = None,
    bystanders: Sequence[Outline] = (),
    programs: Sequence[frozenset[str]] = (),
    top_up: int = 0,
) -> dict[str, ModulePlan]:
    """Return the plan of each module that gets graphs, by the steps in this module's docstring.

    Args:
        outlines: The modules that may get graphs.
        total_size: The bytes of bytecode in the whole program, of which the budget is a share.
        quota: The size of a graph and of a whole mark, and the budget.
        form: The form of every graph. With None, top-up graphs are half and the rest are full.
        key: The key, which orders the modules and the hosts.
        calls: The call counts of a profile, which replace the guesses of which functions are hot.
        bystanders: The program's other modules. They get no graphs, but can make a function unsafe
            to host one, by handing it to a library that might read its bytecode.
        programs: Sets of modules that can leak separately. Each set has a head and a minimum.
        top_up: The number of graphs that each module should have, if it is worth tracing.
    """
    if quota.percent >= EVERY_FUNCTION_BUDGET:
        safe = {outline.name: {path for path, *_ in outline.functions} for outline in outlines}
    else:
        everything = (*outlines, *bystanders)
        safe = safe_hosts({outline.name: outline.exposure for outline in everything})
    looped = frozenset[str]().union(*(outline.looped_names for outline in outlines))
    subkey = key.digest("hosts")
    modules = [
        _ModuleHosts(outline, safe[outline.name], subkey, looped, calls) for outline in outlines
    ]
    modules.sort(key=lambda module: module.rank(""))
    room = total_size * quota.percent / 100
    nodes = quota.nodes_in(form)
    guarded_cost = quota.bundle * _bytes_for(guarded.most_units(nodes, lean=quota.lean))
    parts = [[module for module in modules if module.outline.name in names] for names in programs]
    parts = [part for part in parts if part]
    # Each of `programs` gets a whole mark in a single module, its head. The graphs of one module
    # get consecutive numbers, so they carry different pieces.
    heads = list(dict.fromkeys(_surest_to_run(part)[0] for part in parts))

    # Step 1.
    if quota.live and not quota.lean:
        # A live graph tests a counter against one constant for each node, and a constant takes five
        # bytes. The constants are charged once for the whole mark.
        cost = quota.needed * _bytes_for(live.most_units(nodes)) + 5 * nodes
        marks = int(max(1, min(_MOST_LIVE_MARKS, room * _LIVE_SHARE // cost)))
        for module in {*heads, *_surest_to_run(modules)[:marks]}:
            module.live = quota.needed
            room -= cost
    # Step 2.
    for module in modules if quota.per_module else heads:
        whole_mark = quota.needed + (not quota.lean) - module.live
        module.guarded.update(islice(cycle(module.calm_hosts()), whole_mark))

    placed = sum(module.guarded.total() for module in modules)
    room -= placed * guarded_cost
    minimum = max(quota.at_least, quota.needed + (0 if quota.lean else _SPARE_GUARDED))

    # Step 3. If the user gave a budget, room for the minimum is reserved first. Topping up may use
    # the rest.
    top_up_units = guarded.most_units(quota.nodes_in(form or "half"), lean=True)
    top_up_cost = 0 if quota.budget is None else _bytes_for(top_up_units)
    owed = guarded_cost * max(0, minimum - sum(module.graphs for module in modules))
    room -= _top_up(modules, top_up, top_up_cost, max(0, room - owed))

    # Step 4.
    most = int(quota.percent * _GRAPHS_PER_PERCENT) - placed
    for module, host in islice(_best_places(modules), max(0, most)):
        # A module that gets this graph needs one top-up graph fewer, which gives that room back.
        room -= guarded_cost - (top_up_cost if module.top_up else 0)
        if room < 0:
            break
        module.guarded[host] += 1

    # Step 5.
    for part in (*parts, modules):
        missing = minimum - sum(module.graphs for module in part)
        for module, host in islice(_calm_places(part), max(0, missing)):
            module.guarded[host] += 1

    serials = count()
    return {
        module.outline.name: ModulePlan(
            list(islice(serials, module.live)),
            {host: list(islice(serials, n * quota.bundle)) for host, n in module.guarded.items()},
            list(islice(serials, module.top_up)),
        )
        for module in modules
        if module.graphs or module.top_up
    }


def _top_up(modules: list["_ModuleHosts"], pieces: int, cost: int, room: float) -> int:
    """Promise `pieces` graphs to each module that is worth tracing, from the largest module down.

    Each missing graph takes `cost` bytes. Stop when `room` runs out, and return the bytes spent.
    """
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
    """Return about how many bytes `units` units of instructions add to a .pyc file.

    That counts the instructions, their line table, and a little for constants and exception tables.
    """
    return 2 * units + units // 4 + 32


class _ModuleHosts:
    """The places that one module has for graphs, and how many each has been given so far."""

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
        """The number of graphs that the module is to be topped up to."""
        self._safe, self._subkey, self._looped, self._calls = safe, subkey, looped, calls

    @property
    def graphs(self) -> int:
        """The number of graphs so far, without those that top the module up."""
        return self.live + self.guarded.total()

    @property
    def top_up(self) -> int:
        """The number of promised graphs that the module still lacks."""
        return max(0, self.promised - self.graphs)

    def rank(self, qualname: str) -> bytes:
        """Return the sort key of a function, or of the module itself for an empty `qualname`.

        It depends only on the names and the key, so that hosts stay put from one release to the
        next.
        """
        name = f"{self.stem}:{qualname}".encode(errors="surrogatepass")
        return blake2b(name, key=self._subkey).digest()

    @cached_property
    def hosts(self) -> dict[Heat, list[CodePath]]:
        """The hosts, grouped by heat, and in the order in which they are to be used.

        If a library might read a function's bytecode, the module's body is listed in its place. The
        module thus keeps its share of the graphs.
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
        return Heat.HOT if calls > 100 else min(function.heat, Heat.TINY) if calls else Heat.COLD

    def calm_hosts(self) -> list[CodePath]:
        """Return the cold functions, or else the tiny ones, or else the module's body.

        The body runs only once, so it is a better host than a hot function.
        """
        cold = [host for host in self.hosts[Heat.COLD] if host != BODY]
        tiny = [host for host in self.hosts[Heat.TINY] if host != BODY]
        return cold or tiny or [BODY]

    def hosts_in_tier(self, heat: Heat) -> Iterator[CodePath]:
        """Yield the hosts of this heat that have no graph yet. The body can take any number.

        A module above `_TRIVIAL_MODULE_BYTES` that has no cold hosts offers tiny functions or its
        body instead, so that it gets its turn.
        """
        hosts = self.hosts[heat]
        if heat is Heat.COLD and not hosts and self.outline.size > _TRIVIAL_MODULE_BYTES:
            hosts = self.hosts[Heat.TINY][:_BODY_GRAPHS] or [BODY] * _BODY_GRAPHS
        yield from [host for host in hosts if host == BODY or host not in self.guarded]


def _best_places(modules: list[_ModuleHosts]) -> Iterator[tuple[_ModuleHosts, CodePath]]:
    """Yield each free host with its module, from cold to hot.

    The modules take turns, so that any part of the program has its share of the graphs.
    """
    for heat in Heat:
        turns = [(module, module.hosts_in_tier(heat)) for module in modules]
        while turns:
            turns, current = [], turns
            for module, hosts in current:
                if (host := next(hosts, None)) is not None:
                    turns.append((module, hosts))
                    yield module, host


def _calm_places(modules: list[_ModuleHosts]) -> Iterator[tuple[_ModuleHosts, CodePath]]:
    """Yield hosts that are not hot, without end: first the free ones, then all in a cycle."""
    for module, host in _best_places(modules):
        if host in module.calm_hosts():
            yield module, host
    places = [(module, host) for module in modules for host in module.calm_hosts()]
    yield from cycle([place for place in places if place[1] != BODY] or places)


def _surest_to_run(modules: list[_ModuleHosts]) -> list[_ModuleHosts]:
    """Return the top-level modules and the `__init__` of each top-level package, surest first.

    A top-level `__main__` or `__init__` comes first, and then scripts and packages near the top
    folder. Within each of those groups, the module that the most code depends on comes first.
    """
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
