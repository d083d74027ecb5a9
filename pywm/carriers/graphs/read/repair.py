"""Repair, which reads full graphs that have gained, lost or redirected edges.

## An intact graph

The nodes of a graph lie on one path. Each node has two edges: a *path edge* to the next node, and a
*back edge* to an earlier node. This module calls the first node of the path *step 0*, the next node
step 1, and so on. The graph of an n-bit number has the steps 0 to 2n. Here is the graph of 20,
which is binary 10100:

    step          0  1  2  3  4  5    6  7  8  9  10
    bit              0  0  1  0  1
    back edge to  0  0  1  0  0  3    0  6  7  4  2

Steps 0 to n are the *upper half*. Step 0 points to itself. Steps 1 to n stand for the bits of the
number, lowest bit first. Their back edges join equal bits into two *chains*:

- Each 1 bit points to the previous 1 bit, or to step 0 if there is none. In the example, these
  edges form the chain 5 -> 3 -> 0.
- Each 0 bit points to the previous 0 bit in the same way. These edges form the chain 2 -> 1 -> 0.
- The *highest* 0 bit is an exception, and points straight to step 0. In the example it is step 4.

The remaining steps are the *lower half*. Their back edges can be computed from the bits, so they
serve as a check. `codec/forms.py` computes them.

## A damaged graph

Repair works on the output of `normalise.py`, which keeps only the nodes that still branch. A node
that has lost one of its two edges is therefore missing altogether.

Repair does not know which nodes make up the path. A *walk* is one guess at the path: a list that
has a node for step 0, a node for step 1, and so on. If the edges of those nodes do not fit an
intact graph, the walk has to assume damage. Each assumed fault adds to the walk's cost:

- A *stray* is an extra branch that an obfuscator put in the middle of an edge. It costs 1.
- A *break* is an edge that was lost or redirected. It costs 2.

A beam search extends the walks one step at a time, and keeps only the cheapest walks. A walk with a
wrong bit is soon dropped, because the later edges do not fit that walk.

For example, suppose that the back edge of step 4 was redirected to step 1. When the walk gets to
step 4, it has read steps 1 to 3. It expects an edge to step 2 for a 0 bit, to step 3 for a 1 bit,
or to step 0 for the highest 0 bit. An edge to step 1 fits none of these. The walk therefore assumes
a break, and pays 2. It now cannot know the bit of step 4, and splits into several walks that try
both bits. Only the walk with a 0 bit fits the later edges, and it reads the number 20.

The graph of 20 only serves as an illustration. pywm repairs the graphs of pieces, which have 35
bits.

The graphs of two different numbers can differ in just two edges, so a damaged graph may fit several
numbers. The numbers that repair finds are therefore only proposals. pywm later uses the key to
check which proposals are real pieces. Start reading at `repair`.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from pywm.carriers.graphs.read.hamiltonian import Match, expected_steps
from pywm.carriers.graphs.read.normalise import EXIT, Graph
from pywm.codec import FORMS

_MOST_BREAKS = 8
"""The most breaks that any round of repair allows."""
_FEWEST_LOOPS = 16
"""Control flow with fewer loops than this is not worth repairing."""
_BREAK_COST = 2
"""The cost of a break. A stray costs 1."""
_SKIP_COST = 2
"""The extra cost if a walk treats a node as a stray, although that node would fit as a step."""
_MOST_MISSING = 7
"""The most nodes that may be missing from the start of a path. See `_BeamSearch.run`."""
_MOST_SOURCES = 24
"""The most nodes that are tried as the next step, when the path edge to that step was lost."""
_MOST_READINGS = 4
"""The most numbers that one search proposes."""
_ROUTES_PER_EFFORT = 8
"""The search has a limit on its work. Computing this many `_Routes` counts as one unit of work."""


class _Beam(NamedTuple):
    """The limits of one beam search."""

    width: int
    """The most walks that are kept after each step."""
    margin: int
    """A walk is dropped if its cost exceeds that of the cheapest walk by more than this."""
    strays: int
    """The most strays on one edge."""
    breaks: int
    """The most breaks in one walk."""


class _Round(NamedTuple):
    """One round of repair.

    It is not known which node is step 0. A round therefore picks several likely *starts*, and runs
    a beam search from each.
    """

    beam: _Beam
    starts: int
    """The number of starts to try. A function that could hold two graphs gets twice as many."""
    depth: int
    """The fewest steps that a start must have reached in an earlier round, to be tried again."""


_ROUNDS = (
    _Round(_Beam(width=4, margin=1, strays=4, breaks=0), starts=4, depth=0),
    _Round(_Beam(width=600, margin=2 * _BREAK_COST, strays=0, breaks=2), starts=4, depth=0),
    _Round(_Beam(width=32, margin=4, strays=5, breaks=0), starts=2, depth=3),
    _Round(_Beam(width=200, margin=3 * _BREAK_COST, strays=0, breaks=4), starts=2, depth=8),
    _Round(_Beam(width=200, margin=7, strays=6, breaks=0), starts=1, depth=16),
    _Round(_Beam(width=48, margin=6, strays=4, breaks=_MOST_BREAKS), starts=1, depth=10),
)
"""The rounds of repair, in order.

Only the last round allows both strays and breaks. A damaged graph usually has just one of these
kinds of damage, and a search that allows only one kind is far quicker. To see the effect of
changing these numbers, run `python dev.py bench resilience rewrites`.
"""


def fewest_nodes(bits: int) -> int:
    """Return the fewest nodes that a damaged graph can have and still be repaired.

    An intact graph has about `2 * bits` nodes. To be safe, assume that each break removes two
    nodes.
    """
    return 2 * (bits - _MOST_BREAKS)


def could_hold_graph(graph: Graph, bits: int) -> bool:
    """Tell whether `graph` has enough nodes and loops to be worth repairing."""
    return len(graph) >= fewest_nodes(bits) and _has_many_loops(graph)


def repair(graph: Graph, bits: int, effort: int) -> list[Match]:
    """Return proposals for the numbers that a function's damaged graphs encode.

    `graph` is the control flow of the whole function. `bits` is the size of the numbers. `effort`
    limits the work. Extending one walk by one step takes one unit of effort.
    """
    size = 2 * bits + 1
    graph = dict(graph)  # Work on a copy, since the search deletes nodes that it has explained.
    search = _BeamSearch(graph, bits, effort)
    furthest: Counter[int] = Counter()
    proposals: dict[int, Match] = {}
    for beam, starts, depth in _ROUNDS:
        if search.effort <= 0 or not could_hold_graph(graph, bits):
            break
        # Many back edges lead to a graph's first node, so the nodes with the most incoming edges
        # are the likeliest starts.
        arrivals = Counter(to for pair in graph.values() for to in pair if to in graph)
        busiest = [node for node, _ in arrivals.most_common(starts * max(1, len(graph) // size))]
        if beam.breaks and not beam.strays:
            # Also look for a graph that has lost its first nodes. `_BeamSearch.run` explains this.
            busiest.append(EXIT)
        for start in busiest:
            if search.effort <= 0 or len(graph) < fewest_nodes(bits):
                break
            if furthest[start] < depth or (start not in graph and start != EXIT):
                continue
            walks = search.run(start, beam)
            best = walks[0]
            furthest[start] = max(furthest[start], len(best.path))
            # Propose a number once the walk has read every bit, and has gone two steps further.
            matches = search.readings(walks) if len(best.path) > bits + 2 else []
            settled = _is_settled(best, bits)
            proposals |= {m.number: m for m in matches if settled or m.number not in proposals}
            if settled:
                # Delete this graph's nodes, so that the search can find the function's next graph.
                # If the walk has a break at its last step, its last node may really be part of
                # that next graph. Do not delete that node.
                search.remove(best.path[:-1] if size - 1 in best.breaks else best.path)
    return list(proposals.values())


def _is_settled(walk: "_Walk", bits: int) -> bool:
    """Tell whether a walk is good enough for the search of its graph to stop.

    The walk has to cover the whole graph. It must also have no break where the two halves meet,
    because a walk with a break there often has the wrong number.
    """
    return len(walk.path) == 2 * bits + 1 and not {bits, bits + 1} & set(walk.breaks)


def _has_many_loops(graph: Graph) -> bool:
    """Tell whether `graph` has at least `_FEWEST_LOOPS` loops, by a depth-first search.

    The graph of a piece has dozens of loops. Even a long ordinary function has only a few.
    """
    heads, done, active = set(), set(), set()
    for root in graph:
        stack = [root]
        while stack:
            node = stack[-1]
            if node in active or node in done:
                stack.pop()
                active.discard(node)
                done.add(node)
                continue
            active.add(node)
            for following in graph[node]:
                if following in active:
                    heads.add(following)
                    if len(heads) == _FEWEST_LOOPS:
                        return True
                elif following in graph and following not in done:
                    stack.append(following)
    return False


class _Chains(NamedTuple):
    """The two chains of the upper half, as far as a walk has got.

    At first, a walk cannot tell which chain holds the 1 bits. It therefore uses the arbitrary names
    *chain 0* and *chain 1*, and puts step 1 into chain 0. Step n stands for the highest bit, which
    is always 1. So the chain that step n joins is the chain of the 1 bits.
    """

    members: int = 0
    """A bit mask of the steps that have joined chain 1. Its lowest bit stands for step 1."""
    ends: tuple[int, int] = (0, 0)
    """The latest step of each chain, or 0 if it has none yet."""
    closed: int | None = None
    """The chain that can take no more steps, or None.

    Once a walk guesses that some step is the highest 0 bit, that step's chain is closed.
    """


_Choice = tuple[int, _Chains]
"""One possible target for the next back edge, with the chains as they would be after that edge."""


class _Walk(NamedTuple):
    """One guess at a graph's path, from step 0 as far as the search has got."""

    cost: int
    ahead: int | None
    """The node to which the last step's path edge leads, or None if that edge was lost."""
    path: tuple[int, ...]
    """The node at each step so far."""
    chains: _Chains
    real: int
    """The nodes on the path, as a bit set."""
    stray: int
    """The nodes that the walk treats as strays, as a bit set."""
    breaks: tuple[int, ...]
    """The steps at which the walk assumes a break."""


class _Routes(NamedTuple):
    """The short routes that start at one node.

    Strays turn one edge into a route through several nodes. A route is stored as two values: the
    node where it ends, and a bit set of the strays that it passes through.
    """

    nearest_first: list[tuple[int, int]]
    """The routes, the shortest first."""
    by_end: dict[int, list[int]]
    """The same routes, indexed by the node where they end."""


class _BeamSearch:
    """The search for the cheapest walks through one graph."""

    def __init__(self, graph: Graph, bits: int, effort: int) -> None:
        self.effort = effort
        """The effort that is left."""
        self._graph, self._bits = graph, bits
        self._beam = _Beam(0, 0, 0, 0)
        self._ceiling = 0
        """The highest cost that a walk may have after the current step."""
        # Each node gets its own bit for the bit sets, when it is first met.
        self._masks: dict[int, int] = defaultdict(lambda: 1 << len(self._masks))
        self._routes: dict[int, _Routes] = {}
        self._sources: dict[int, list[int]] = defaultdict(list)
        """The nodes that have an edge to each node."""
        for node, pair in graph.items():
            for following in pair:
                self._sources[following].append(node)

    def remove(self, nodes: tuple[int, ...]) -> None:
        for node in nodes:
            self._graph.pop(node, None)

    def run(self, start: int, beam: _Beam) -> list[_Walk]:
        """Return the walks from `start` that got furthest, cheapest first.

        Damage near the start of a graph can make `normalise` remove the first few nodes. The graph
        then has no step 0 to start from. To search for such a graph, pass `EXIT` as `start`. The
        walks then begin with `EXIT` in place of each missing node. The bits of those nodes are
        unknown, so there is a walk for every combination of bits.
        """
        self._beam = beam
        self._routes.clear()
        self._masks.clear()
        walks = [_Walk(0, start, (), _Chains(), 0, 0, ())]
        # These are the walks that have not yet reached a real node.
        headless = [walks[0]._replace(ahead=None)] if start == EXIT else []
        for step in range(2 * self._bits + 1):
            longer = self._advance(walks + headless, step)
            if step >= _MOST_MISSING:
                headless = []
            headless = [
                walk._replace(path=(*walk.path, EXIT), chains=chains)
                for walk in headless
                for _, chains in self._choices(walk.chains, step)
            ]
            if not (longer or headless) or self.effort <= 0:
                break
            walks = longer or headless
        return walks

    def readings(self, walks: list[_Walk]) -> list[Match]:
        """Return the numbers that `walks` encode, without repeats. Only the first few are kept.

        A number's graph has two forms, called F1 and F2. Each match says which of the
        two fits the walk better.
        """
        size = 2 * self._bits + 1
        matches: dict[int, Match] = {}
        for walk in walks:
            number = self._number(walk.chains)
            if number not in matches and len(matches) < _MOST_READINGS:
                form = max(FORMS, key=lambda form: self._fit(walk, expected_steps(number, form)))
                missing = range(len(walk.path), size)
                # A `Match` uses the paper's node labels, which count down from `size` to 1.
                repaired = tuple(size - step for step in sorted({*walk.breaks, *missing}))
                matches[number] = Match(number, form, walk.stray.bit_count(), repaired)
        return list(matches.values())

    def _fit(self, walk: _Walk, steps: list[int]) -> int:
        """Return how many nodes of the walk have the back edge that `steps` expects."""
        pairs = zip(walk.path, steps, strict=False)
        return sum(walk.path[step] in self._graph.get(node, ()) for node, step in pairs)

    def _number(self, chains: _Chains) -> int:
        """Return the number that the chains encode, given that its highest bit is a one."""
        ones_are_chain_1 = chains.members >> (self._bits - 1)
        return chains.members if ones_are_chain_1 else chains.members ^ ((1 << self._bits) - 1)

    def _advance(self, walks: list[_Walk], step: int) -> list[_Walk]:
        """Extend each walk by one node, and keep the cheapest results."""
        self.effort -= len(walks)
        self._ceiling = max(walk.cost for walk in walks) + _BREAK_COST + 2 * self._beam.strays
        cheapest: dict[object, _Walk] = {}
        for walk in walks:
            for longer in self._extend(walk, step):
                self._ceiling = min(self._ceiling, longer.cost + self._beam.margin)
                outcome = longer.ahead, longer.path, longer.chains
                if longer.cost < cheapest.setdefault(outcome, longer).cost:
                    cheapest[outcome] = longer
        kept = [walk for walk in cheapest.values() if walk.cost <= self._ceiling]
        # Among walks of equal cost, prefer the walk whose latest break is furthest back. That walk
        # has matched the most edges since its break, and so is the likeliest to be right.
        kept.sort(key=lambda walk: (walk.cost, walk.breaks[::-1]))
        return kept[: self._beam.width]

    def _choices(self, chains: _Chains, step: int) -> list[_Choice]:
        """Return the steps to which the back edge of `step` may lead.

        A step of the upper half joins either chain 0 or chain 1. For each chain, there are up to
        two choices:

        - The step is an ordinary bit, and points to the latest step of that chain.
        - The step is the highest 0 bit, and points to step 0. The chain is then closed.

        In the lower half, the walk already knows its number. A number has two graphs, the forms F1
        and F2, which differ in at most a few edges. The step may fit either form.
        """
        if step == 0:
            return [(0, chains)]
        if step > self._bits:
            number = self._number(chains)
            return [(to, chains) for to in {expected_steps(number, form)[step] for form in FORMS}]
        choices = []
        for chain in (0, 1) if step > 1 else (0,):
            if chain != chains.closed:
                members = chains.members | (chain << (step - 1))
                ends = (chains.ends[0], step) if chain else (step, chains.ends[1])
                choices.append((chains.ends[chain], _Chains(members, ends, chains.closed)))
                if chains.closed is None and chains.ends[chain] and step < self._bits:
                    choices.append((0, _Chains(members, ends, chain)))
        return choices

    def _routes_from(self, start: int) -> _Routes:
        """Return the routes from `start` that have no more strays than the beam allows."""
        if start not in self._routes:
            routes = [(start, 0)]
            for node, passed in routes:  # The list grows during the loop.
                if passed.bit_count() == self._beam.strays:
                    break
                for following in self._graph.get(node, ()):
                    onward = passed | self._masks[node]
                    if not onward & self._masks[following]:
                        routes.append((following, onward))
            self.effort -= len(routes) // _ROUTES_PER_EFFORT
            by_end: dict[int, list[int]] = {}
            for node, passed in routes:
                by_end.setdefault(node, []).append(passed)
            self._routes[start] = _Routes(routes, by_end)
        return self._routes[start]

    def _extend(self, walk: _Walk, step: int) -> Iterator[_Walk]:
        """Yield each walk that is `walk` with one more step."""
        choices = self._choices(walk.chains, step)
        ahead = walk.ahead
        routes = [] if ahead is None else self._routes_from(ahead).nearest_first
        fitting = 0  # A bit set of the nodes whose back edges fit this step exactly.
        for node, passed in routes:
            if walk.cost + passed.bit_count() > self._ceiling:
                break
            if not passed & walk.real:
                cost = walk.cost + (passed & ~walk.stray).bit_count()
                cost += _SKIP_COST * (passed & fitting).bit_count()
                for longer in self._place(walk, cost, node, passed, choices):
                    if longer.cost == cost:
                        fitting |= self._masks[node]
                    yield longer

        # Now try assuming a break at this step. The round limits the number of breaks. A short walk
        # has a tighter limit, which starts at 3 and rises by 1 every 8 steps.
        cost = walk.cost + _BREAK_COST
        if cost > self._ceiling or len(walk.breaks) >= min(self._beam.breaks, 3 + step // 8):
            return
        broken = walk._replace(cost=cost, breaks=(*walk.breaks, step))
        fits = ahead is not None and fitting & self._masks[ahead]
        if ahead is not None and (not fits or self._may_hide_damage(walk, ahead, choices)):
            yield from self._after_break(walk, broken, ahead, choices)
        if not fits and walk.path:
            # The path edge to the next node may be lost. Look for a node whose back edge fits.
            for to, chains in choices:
                for node in self._sources[walk.path[to]][:_MOST_SOURCES]:
                    yield from self._place(broken, cost, node, 0, [(to, chains)])

    def _may_hide_damage(self, walk: _Walk, ahead: int, choices: list[_Choice]) -> bool:
        """Tell whether to try a break at the next node, even though that node fits.

        A redirected back edge can fit by accident, and so give a wrong bit. Counting edges can
        reveal that. In an intact graph, most nodes have exactly two incoming edges. If an edge is
        redirected, its old target loses an edge and its new target gains one. So the answer is yes
        if some nearby node does not have exactly two incoming edges. Only the upper half is
        checked.
        """
        nearby = (ahead, *(walk.path[to] for to, _ in choices if to))
        return len(walk.path) <= self._bits and any(len(self._sources[n]) != 2 for n in nearby)

    def _place(
        self, walk: _Walk, cost: int, node: int, passed: int, choices: list[_Choice]
    ) -> Iterator[_Walk]:
        """Yield the walks that go on to `node`, if its back edge fits one of `choices`.

        `passed` is the bit set of the strays on the way to `node`.
        """
        stray, real = walk.stray | passed, walk.real | self._masks[node]
        if node not in self._graph or real == walk.real or stray & real:
            return
        path = (*walk.path, node)
        left, right = self._graph[node]
        for back, ahead in ((left, right), (right, left)):
            routes = self._routes_from(back).by_end
            for to, chains in choices:
                for way in routes.get(path[to], ()):
                    total = cost + (way & ~stray).bit_count()
                    if not way & real and total <= self._ceiling:
                        yield _Walk(total, ahead, path, chains, real, stray | way, walk.breaks)

    def _after_break(
        self, walk: _Walk, broken: _Walk, ahead: int, choices: list[_Choice]
    ) -> Iterator[_Walk]:
        """Yield the walks that assume a break at the current step.

        `broken` is `walk` with the cost of that break added.
        """
        path = (*walk.path, ahead)
        for to, chains in choices:
            changed = broken._replace(path=path, chains=chains)
            # Case 1: this step's node lost its back edge, and `normalise` removed the node.
            yield changed
            # Case 2: this step's node lost its path edge, and `normalise` removed the node. The
            # next step's node is then unknown, and the walk will have to search for it. That
            # search adds the cost of the break, so the cost is not added here.
            if walk.path and ahead == walk.path[to]:
                yield walk._replace(path=path, chains=chains, ahead=None)
            # Case 3: this step's node is `ahead`, but its back edge was redirected.
            if not self._masks[ahead] & (walk.real | walk.stray):
                for following in self._graph.get(ahead, ()):
                    yield changed._replace(ahead=following, real=walk.real | self._masks[ahead])
