"""Finding graphs that have gained, lost or redirected edges, by a beam search from node N down.

In the upper half the back edges form two interleaved chains, the ones and the zeros, so each node
reveals one bit. The lower half follows from those bits, and tells good readings from bad. Every
departure from that pattern costs: a foreign branch on an edge 1, a lost or redirected edge more.
The cheapest readings are only proposals, and the key decides among them.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from pywm.carriers.graphs.read.hamiltonian import Match, expected_steps
from pywm.carriers.graphs.read.normalise import EXIT, Graph
from pywm.codec import FORMS

_MOST_REPAIRS = 8
_FEWEST_LOOPS = 16
_REPAIR = 2
"""The cost of a lost or redirected edge."""
_SKIP = 2
"""The extra cost of taking a node that fits for a foreign one."""
_MOST_COLLAPSED = 7
_MOST_SOURCES = 24
_MOST_READINGS = 4
_ROUTES_PER_STEP = 8
"""Listing this many takes about as long as extending one walk."""


class _Beam(NamedTuple):
    width: int
    margin: int
    """How much more than the cheapest walk another may cost."""
    hops: int
    """The most foreign branches on one edge."""
    repairs: int


_ROUNDS = (
    # Beam; starts to try, per graph that there is room for; steps an earlier beam must have made.
    (_Beam(width=4, margin=1, hops=4, repairs=0), 4, 0),
    (_Beam(width=600, margin=2 * _REPAIR, hops=0, repairs=2), 4, 0),
    (_Beam(width=32, margin=4, hops=5, repairs=0), 2, 3),
    (_Beam(width=200, margin=3 * _REPAIR, hops=0, repairs=4), 2, 8),
    (_Beam(width=200, margin=7, hops=6, repairs=0), 1, 16),
    (_Beam(width=48, margin=3 * _REPAIR, hops=4, repairs=_MOST_REPAIRS), 1, 10),
)
"""Most damage is of one kind, and a search for one kind is far quicker than one for a mixture."""


def fewest_nodes(bits: int) -> int:
    """Return the size below which a graph is past repair. A lost edge can take two nodes."""
    return 2 * (bits - _MOST_REPAIRS)


def could_hold_graph(graph: Graph, bits: int) -> bool:
    return len(graph) >= fewest_nodes(bits) and _has_many_loops(graph)


def repair(graph: Graph, bits: int, steps: int) -> list[Match]:
    """Propose `bits`-bit numbers for the damaged graphs in `graph`, within about `steps`."""
    size = 2 * bits + 1
    graph = dict(graph)  # The search takes out each graph that it has settled.
    search = _BeamSearch(graph, bits, steps)
    furthest: Counter[int] = Counter()
    proposals: dict[int, Match] = {}
    for beam, starts, promising in _ROUNDS:
        if search.steps <= 0 or not could_hold_graph(graph, bits):
            break
        # Many edges end at s and N, so the busiest nodes are the likeliest starts.
        arrivals = Counter(to for pair in graph.values() for to in pair if to in graph)
        busiest = [node for node, _ in arrivals.most_common(starts * max(1, len(graph) // size))]
        if beam.repairs and not beam.hops:
            busiest.append(EXIT)  # Where the top of a graph ends up, if its path is cut there.
        for start in busiest:
            if search.steps <= 0 or len(graph) < fewest_nodes(bits):
                break
            if furthest[start] < promising or (start not in graph and start != EXIT):
                continue
            walks = search.run(start, beam)
            best = walks[0]
            furthest[start] = max(furthest[start], len(best.path))
            # The upper half holds all the bits, so a walk that got past it is worth proposing.
            matches = search.readings(walks) if len(best.path) > bits + 2 else []
            # A reading that is a bit short still fits, with a repair where the halves meet.
            settled = len(best.path) == size and not {bits, bits + 1} & set(best.repaired)
            proposals |= {m.number: m for m in matches if settled or m.number not in proposals}
            if settled:
                search.remove(best.path)
    return list(proposals.values())


def _has_many_loops(graph: Graph) -> bool:
    """Count loop heads. A graph has dozens; real functions, however long, have few."""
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
    """The upper half so far. Which chain holds the ones is known only at its end."""

    colours: int = 0
    """A bit for each step after the first: which of the two chains its node is in."""
    ends: tuple[int, int] = (0, 0)
    """The step at which each chain was last seen."""
    closed: int | None = None
    """The chain that has reached the fixed point, which is the last of the zeros."""


_Choice = tuple[int, _Chains]
"""A step that the next back edge may lead to, and what that would mean."""


class _Walk(NamedTuple):
    cost: int
    ahead: int | None
    """Where the path goes on, or None if that edge is gone."""
    path: tuple[int, ...]
    chains: _Chains
    real: int
    """A bit set of the nodes on the path."""
    stray: int
    """A bit set of the nodes taken to be foreign."""
    repaired: tuple[int, ...]


class _Routes(NamedTuple):
    """The nodes within a few hops of one, each with a bit set of the nodes on the way."""

    nearest_first: list[tuple[int, int]]
    by_end: dict[int, list[int]]


class _BeamSearch:
    """A step is a place on the path: step 0 is node N."""

    def __init__(self, graph: Graph, bits: int, steps: int) -> None:
        self.steps = steps
        """How many more walks may be extended."""
        self._graph, self._bits = graph, bits
        self._beam = _Beam(0, 0, 0, 0)
        self._ceiling = 0
        # Gives each node a bit of its own, when it is first met.
        self._masks: dict[int, int] = defaultdict(lambda: 1 << len(self._masks))
        self._routes: dict[int, _Routes] = {}
        self._sources: dict[int, list[int]] = defaultdict(list)
        for node, pair in graph.items():
            for following in pair:
                self._sources[following].append(node)

    def remove(self, nodes: tuple[int, ...]) -> None:
        for node in nodes:
            self._graph.pop(node, None)

    def run(self, start: int, beam: _Beam) -> list[_Walk]:
        """Return the walks from `start` that got furthest, cheapest first."""
        self._beam = beam
        self._routes.clear()
        self._masks.clear()
        walks = [_Walk(0, start, (), _Chains(), 0, 0, ())]
        # A cut near the top leaves the nodes above it no way on, and they all merge into EXIT.
        collapsed = [walks[0]._replace(ahead=None)] if start == EXIT else []
        for step in range(2 * self._bits + 1):
            longer = self._advance(walks + collapsed, step)
            if step >= _MOST_COLLAPSED:
                collapsed = []
            collapsed = [
                walk._replace(path=(*walk.path, EXIT), chains=chains)
                for walk in collapsed
                for _, chains in self._choices(walk.chains, step)
            ]
            if not (longer or collapsed) or self.steps <= 0:
                break
            walks = longer or collapsed
        return walks

    def readings(self, walks: list[_Walk]) -> list[Match]:
        size = 2 * self._bits + 1
        matches: dict[int, Match] = {}
        for walk in walks:
            number = self._number(walk.chains)
            if number not in matches and len(matches) < _MOST_READINGS:
                form = max(FORMS, key=lambda form: self._fit(walk, expected_steps(number, form)))
                missing = range(len(walk.path), size)
                repaired = tuple(size - step for step in sorted({*walk.repaired, *missing}))
                matches[number] = Match(number, form, walk.stray.bit_count(), repaired)
        return list(matches.values())

    def _fit(self, walk: _Walk, steps: list[int]) -> int:
        pairs = zip(walk.path, steps, strict=False)
        return sum(walk.path[step] in self._graph.get(node, ()) for node, step in pairs)

    def _number(self, chains: _Chains) -> int:
        """A number starts with a one, which settles which chain holds the ones."""
        leading_colour = chains.colours >> self._bits - 1
        return chains.colours if leading_colour else chains.colours ^ (1 << self._bits) - 1

    def _advance(self, walks: list[_Walk], step: int) -> list[_Walk]:
        """Extend each walk by one node, and keep the cheapest results."""
        self.steps -= len(walks)
        self._ceiling = max(walk.cost for walk in walks) + _REPAIR + 2 * self._beam.hops
        cheapest: dict[object, _Walk] = {}
        for walk in walks:
            for longer in self._extend(walk, step):
                self._ceiling = min(self._ceiling, longer.cost + self._beam.margin)
                outcome = longer.ahead, longer.path, longer.chains
                if longer.cost < cheapest.setdefault(outcome, longer).cost:
                    cheapest[outcome] = longer
        kept = [walk for walk in cheapest.values() if walk.cost <= self._ceiling]
        # Any step can be repaired. A repair that later steps have borne out is worth more.
        kept.sort(key=lambda walk: (walk.cost, walk.repaired[::-1]))
        return kept[: self._beam.width]

    def _choices(self, chains: _Chains, step: int) -> list[_Choice]:
        """In the upper half a node joins either chain, or ends one. Below, the number decides."""
        if step == 0:
            return [(0, chains)]
        if step > self._bits:
            number = self._number(chains)
            return [(to, chains) for to in {expected_steps(number, form)[step] for form in FORMS}]
        choices = []
        for colour in (0, 1) if step > 1 else (0,):
            if colour != chains.closed:
                colours = chains.colours | colour << step - 1
                ends = (chains.ends[0], step) if colour else (step, chains.ends[1])
                choices.append((chains.ends[colour], _Chains(colours, ends, chains.closed)))
                if chains.closed is None and chains.ends[colour] and step < self._bits:
                    choices.append((0, _Chains(colours, ends, colour)))
        return choices

    def _routes_from(self, start: int) -> _Routes:
        if start not in self._routes:
            routes = [(start, 0)]
            for node, passed in routes:  # Grows, one hop at a time.
                if passed.bit_count() == self._beam.hops:
                    break
                for following in self._graph.get(node, ()):
                    onward = passed | self._masks[node]
                    if not onward & self._masks[following]:
                        routes.append((following, onward))
            self.steps -= len(routes) // _ROUTES_PER_STEP
            by_end: dict[int, list[int]] = {}
            for node, passed in routes:
                by_end.setdefault(node, []).append(passed)
            self._routes[start] = _Routes(routes, by_end)
        return self._routes[start]

    def _extend(self, walk: _Walk, step: int) -> Iterator[_Walk]:
        """Yield the ways to account for one more node of the path."""
        choices = self._choices(walk.chains, step)
        ahead = walk.ahead
        routes = [] if ahead is None else self._routes_from(ahead).nearest_first
        fitting = 0  # A bit set of the nodes that could be next at no further cost.
        for node, passed in routes:
            if walk.cost + passed.bit_count() > self._ceiling:
                break
            if not passed & walk.real:
                cost = walk.cost + (passed & ~walk.stray).bit_count()
                cost += _SKIP * (passed & fitting).bit_count()
                for longer in self._place(walk, cost, node, passed, choices):
                    if longer.cost == cost:
                        fitting |= self._masks[node]
                    yield longer

        cost = walk.cost + _REPAIR
        if cost > self._ceiling or len(walk.repaired) >= min(self._beam.repairs, 3 + step // 8):
            return
        mended = walk._replace(cost=cost, repaired=(*walk.repaired, step))
        fits = ahead is not None and fitting & self._masks[ahead]
        if ahead is not None and (not fits or self._may_hide_damage(walk, ahead, choices)):
            yield from self._repair(mended, ahead, choices)
        if not fits and walk.path:
            # The path edge into this node is gone: find the node by its back edge instead.
            for to, chains in choices:
                for node in self._sources[walk.path[to]][:_MOST_SOURCES]:
                    yield from self._place(mended, cost, node, 0, [(to, chains)])

    def _may_hide_damage(self, walk: _Walk, ahead: int, choices: list[_Choice]) -> bool:
        """In the upper half, damage leaves a node with more or fewer than two edges coming in."""
        nearby = (ahead, *(walk.path[to] for to, _ in choices if to))
        return len(walk.path) <= self._bits and any(len(self._sources[n]) != 2 for n in nearby)

    def _place(
        self, walk: _Walk, cost: int, node: int, passed: int, choices: list[_Choice]
    ) -> Iterator[_Walk]:
        """Take `node`, reached over the foreign nodes in `passed`, for the next one."""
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
                        yield _Walk(total, ahead, path, chains, real, stray | way, walk.repaired)

    def _repair(self, walk: _Walk, ahead: int, choices: list[_Choice]) -> Iterator[_Walk]:
        """Yield the ways to account for the next node as damaged. `walk` has already paid."""
        for to, chains in choices:
            changed = walk._replace(path=(*walk.path, ahead), chains=chains)
            # A node that lost an edge no longer branches, and has merged with its successor.
            yield changed
            if walk.path and ahead == walk.path[to]:
                # What it lost was its path edge. The next step pays for finding the way on.
                unpaid = walk.cost - _REPAIR
                yield changed._replace(cost=unpaid, ahead=None, repaired=walk.repaired[:-1])
            # The node is there, but its back edge leads elsewhere.
            if not self._masks[ahead] & (walk.real | walk.stray):
                for following in self._graph.get(ahead, ()):
                    yield changed._replace(ahead=following, real=walk.real | self._masks[ahead])
