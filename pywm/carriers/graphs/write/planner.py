"""The planner, which decides how many graphs each module gets, and which functions host them.

The planner uses these terms:

- A *whole mark* is enough graphs to read w. For a 32-bit w, that is five graphs.
- A *live* graph runs once, when its module is imported.
- A *guarded* graph never runs, because a test in front of it always jumps over it.
- The *budget* is how much the graphs may add to the bytecode. By default it is 10%.
- The *room* is the same budget, converted from a percentage into bytes.

A plan is made in four steps. Each step is a method of `_Planner`.

1. The modules that are likeliest to run get a whole mark of live graphs.
2. Each module is promised three graphs, so that a leak of that module alone names its recipient.
   This step places no graphs yet. It skips small modules that define no function or class.
3. The modules take turns to get a guarded graph, until the room is spent. By default, this step
   places at most 160 graphs.
4. If the program has fewer than a minimum number of graphs, it gets more, even if the room is
   spent. For `stamp`, the minimum is 16. For `embed`, it is normally a whole mark plus six graphs.

After step 4, a module may have fewer graphs than it was promised. The missing graphs are then added
to the module's top-level code. This is called *topping up*. Top-up graphs are normally half graphs,
which are small. They count against the budget only if the user has passed `--budget`.

For example, suppose that `embed` marks a program of 200,000 bytes on Python 3.11. The room is
20,000 bytes. Three modules may get graphs: a.py and b.py with 20 functions each, and c.py with one
function.

1. b.py is likeliest to run. It gets 5 live graphs, which take 11,345 bytes.
2. Each of the three modules is promised 3 graphs.
3. The remaining 8,655 bytes pay for 12 guarded graphs of 716 bytes each. One of them goes into
   c.py, and the rest go into a.py and b.py.
4. The program now has 17 graphs. That is above the minimum of 5 + 6, so it gets no more.

c.py has one graph but was promised three, so two more graphs top it up.

The plan depends on the size of w, but not on its value. Every recipient's w has the same size, so
all recipients have their graphs in the same functions.
"""

from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field
from itertools import count, cycle, islice

from pywm.base.key import Key
from pywm.carriers.graphs.safe_hosts import safe_hosts
from pywm.carriers.graphs.write import guarded, live
from pywm.carriers.graphs.write.hosts import (
    ModuleHosts,
    coldest_hosts_forever,
    hosts_in_turn,
    surest_to_run,
)
from pywm.carriers.outline import Outline
from pywm.carriers.protocol import Program
from pywm.cpython.pyc import CodePath

EVERY_FUNCTION_BUDGET = 100_000
"""With a budget this large, any function may be a host, even if a library might read its bytecode.

It is for testing pywm itself.
"""

_GRAPHS_TO_NAME_RECIPIENT = 3
"""How many different pieces it takes to single out one of 100,000 recipients, by default."""

_GRAPHS_PER_PERCENT = 16
"""The cap on the number of guarded graphs, for each percent of the budget.

The cap keeps large programs quick to mark. It hardly weakens the mark, since a few hundred graphs
preserve a mark about as well as thousands do.
"""
_SPARE_GRAPHS = 6
"""A program gets at least a whole mark plus this many graphs, unless the budget is 0."""
_LIVE_SHARE = 0.25
"""The share of the room that live graphs may take. The first whole mark may exceed this share."""
_MOST_LIVE_MARKS = 3
"""The most modules that get live graphs, unless the release has several executables."""
_CONSTANT_BYTES = 5
"""The size of a small integer constant in a .pyc file."""
_WORTH_TRACING_BYTES = 1000
"""A module that defines no function or class is topped up only if it is larger than this."""


@dataclass
class ModulePlan:
    """The graphs of one module, by their serial numbers.

    The graph with the serial number n carries piece `n % 64`. The graphs of a module have
    consecutive numbers, so a module repeats a piece only if it has more than 64 graphs.
    """

    live: list[int] = field(default_factory=list)
    """The live graphs, which all go into the module's body."""
    guarded: dict[CodePath, list[int]] = field(default_factory=dict)
    """The guarded graphs of each host."""
    top_up: list[int] = field(default_factory=list)
    """The graphs that top the module up.

    They are guarded graphs too. They go into the module's body, where their guards run only once.
    """


def plan(program: Program, hosting: Set[str], key: Key) -> dict[str, ModulePlan]:
    """Return the plan of each module that gets graphs.

    `hosting` has the names of the modules that may get graphs. `key` decides the order of the
    modules and of their hosts. A plain mark has no key, so the caller then passes a dummy key.
    """
    planner = _Planner(program, _modules(program, hosting, key))
    planner.place_whole_marks()
    if program.key:  # A mark without a key has no recipients to tell apart.
        planner.promise_graphs()
    planner.spend_room()
    planner.reach_minimum()
    return planner.plans()


def _modules(program: Program, hosting: Set[str], key: Key) -> list[ModuleHosts]:
    """Return the modules in `hosting`, in the order in which they take turns."""
    outlines = [outline for name, outline in program.outlines.items() if name in hosting]
    safe: Mapping[str, Set[CodePath]]
    if program.quota.percent >= EVERY_FUNCTION_BUDGET:
        safe = {outline.name: {path for path, *_ in outline.functions} for outline in outlines}
    else:
        # All modules are looked at, since any of them can hand a function to a library.
        safe = safe_hosts({name: outline.exposure for name, outline in program.outlines.items()})
    looped = frozenset[str]().union(*(outline.looped_names for outline in outlines))
    subkey = key.digest("hosts")
    modules = [
        ModuleHosts(outline, safe[outline.name], subkey, looped, program.calls)
        for outline in outlines
    ]
    return sorted(modules, key=lambda module: module.rank(""))


class _Planner:
    """A plan in the making: the graphs that each module has so far, and the room that is left."""

    def __init__(self, program: Program, modules: list[ModuleHosts]) -> None:
        self._modules = modules
        self._quota = quota = program.quota
        size = sum(program.outlines[name].size for name in program.compiled)
        self._room = size * quota.percent / 100
        self._minimum = max(quota.at_least, quota.needed + (0 if quota.lean else _SPARE_GRAPHS))
        """The fewest graphs that the program may have."""
        groups = ([m for m in modules if m.outline.name in names] for names in program.executables)
        self._executables = [group for group in groups if group]
        """The modules of each executable. The list is empty unless the release has several."""

        self._nodes = quota.nodes_in(program.form)
        guarded_units = guarded.most_units(self._nodes, lean=quota.lean)
        self._guarded_bytes = quota.bundle * _bytes_for(guarded_units)
        top_up_units = guarded.most_units(quota.nodes_in(program.form or "half"), lean=True)
        self._top_up_bytes = 0 if quota.budget is None else _bytes_for(top_up_units)
        """The bytes that are taken from the room for each top-up graph.

        Top-up graphs count against the budget only if the user has set one. Otherwise this is 0.
        """

    def place_whole_marks(self) -> None:
        """Step 1: give a whole mark of live graphs to the modules that are likeliest to run.

        The likeliest module always gets a whole mark. The next two modules get one as well, as long
        as all the live graphs fit into a quarter of the room. There are no live graphs if the
        budget is 0, or if the mark is made without a key.

        A release may have several executables, each of which can leak alone. The main module of
        each executable then gets a whole mark of live graphs, and one guarded graph as a spare.

        With the option `per_module`, every module gets enough graphs for a whole mark, plus one
        spare. Guarded graphs make up whatever a module lacks.
        """
        quota = self._quota
        main_modules = {surest_to_run(modules)[0] for modules in self._executables}
        if quota.live and not quota.lean:
            # Each node of a live graph uses a constant. The graphs of a mark share their constants.
            mark_bytes = quota.needed * _bytes_for(live.most_units(self._nodes))
            mark_bytes += _CONSTANT_BYTES * self._nodes
            marks = int(max(1, min(_MOST_LIVE_MARKS, self._room * _LIVE_SHARE // mark_bytes)))
            for module in main_modules.union(surest_to_run(self._modules)[:marks]):
                module.live = quota.needed
                self._room -= mark_bytes
        spare = 0 if quota.lean else 1
        for module in self._modules if quota.per_module else main_modules:
            missing = quota.needed + spare - module.live
            module.guarded.update(islice(cycle(module.coldest_hosts()), missing))
        self._room -= self._guarded_count() * self._guarded_bytes

    def promise_graphs(self) -> None:
        """Step 2: promise three graphs to each module that is worth tracing.

        By default, a promise takes no room, and so every such module gets one. With `--budget`,
        each promise reserves room for its graphs, and the room may run out. The largest modules are
        served first. Promises must not use the room that step 4 will need.
        """
        kept_back = self._guarded_bytes * self._short_of_minimum(self._modules)
        available, spent = max(0, self._room - kept_back), 0
        for module in sorted(self._modules, key=lambda module: -module.outline.size):
            if _is_worth_tracing(module.outline):
                cost = self._top_up_bytes * max(0, _GRAPHS_TO_NAME_RECIPIENT - module.graphs)
                if spent + cost > available:
                    break
                module.promised = _GRAPHS_TO_NAME_RECIPIENT
                spent += cost
        self._room -= spent

    def spend_room(self) -> None:
        """Step 3: give the modules guarded graphs in turn, until the room is spent.

        The step also ends if no host is left, or if the number of graphs reaches its cap. That cap
        is `_GRAPHS_PER_PERCENT` for each percent of the budget.
        """
        most = int(self._quota.percent * _GRAPHS_PER_PERCENT) - self._guarded_count()
        for module, host in islice(hosts_in_turn(self._modules), max(0, most)):
            # If the module was promised more graphs than it has, it now needs one top-up graph
            # fewer. The room that step 2 reserved for that top-up graph becomes free again.
            freed = self._top_up_bytes if module.top_up else 0
            self._room -= self._guarded_bytes - freed
            if self._room < 0:
                break
            module.guarded[host] += 1

    def reach_minimum(self) -> None:
        """Step 4: add guarded graphs until the program has the minimum, whatever the budget.

        If the release has several executables, each of them gets the minimum.
        """
        for modules in (*self._executables, self._modules):
            missing = self._short_of_minimum(modules)
            for module, host in islice(coldest_hosts_forever(modules), missing):
                module.guarded[host] += 1

    def plans(self) -> dict[str, ModulePlan]:
        """Give the graphs their serial numbers, and return the plan of each module that has any."""
        serials = count()

        def take(number: int) -> list[int]:
            return list(islice(serials, number))

        return {
            module.outline.name: ModulePlan(
                take(module.live),
                {host: take(n * self._quota.bundle) for host, n in module.guarded.items()},
                take(module.top_up),
            )
            for module in self._modules
            if module.graphs or module.top_up
        }

    def _guarded_count(self) -> int:
        return sum(module.guarded.total() for module in self._modules)

    def _short_of_minimum(self, modules: Sequence[ModuleHosts]) -> int:
        """Return how many more graphs `modules` need, to have the minimum between them."""
        return max(0, self._minimum - sum(module.graphs for module in modules))


def _is_worth_tracing(outline: Outline) -> bool:
    """Tell whether a module defines a function or class, or else is large."""
    defines = outline.exposure.functions or outline.exposure.classes
    return bool(defines) or outline.size > _WORTH_TRACING_BYTES


def _bytes_for(units: int) -> int:
    """Return about how many bytes some instructions add to a .pyc file.

    `units` is the length of the instructions, in units of two bytes. The result includes their line
    table, and a little for constants and exception tables.
    """
    return 2 * units + units // 4 + 32
