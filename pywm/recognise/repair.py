"""Finding graphs that have gained, lost or redirected edges.

A beam search walks the Hamiltonian path from N down. In the upper half the back edges form two
interleaved chains, the ones and the zeros, so each node reveals one bit. The lower half follows
from those bits, and tells good readings from bad. Every departure from that pattern costs: a
foreign branch on an edge a little, a lost or redirected edge more. The cheapest readings are only
proposals, and the key decides among them.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from pywm import limits
from pywm.codec import FORMS
from pywm.recognise.match import Match, expected_steps
from pywm.recognise.normalise import EXIT, Graph

MOST_REPAIRS = 8

_REPAIR = 2
"""The cost of a repair, where a foreign branch costs 1."""
_SKIP = 2
_MOST_COLLAPSED = 7
_MOST_SOURCES = 24
_MOST_READINGS = 4
_FEWEST_LOOPS = 16
_STARTS_PER_GRAPH = 8
_STEPS_PER_NODE = 400


class _Beam(NamedTuple):
    width: int
    margin: int
    """How much more than the cheapest walk another may cost."""
    hops: int
    """The most foreign branches on one edge."""
    repairs: int
    after: int
    """How many steps an earlier beam must have made for this one to be worth its time."""


_BEAMS = (
    _Beam(width=4, margin=1, hops=4, repairs=0, after=0),
    _Beam(width=600, margin=2 * _REPAIR, hops=0, repairs=2, after=0),
    _Beam(width=48, margin=4, hops=5, repairs=0, after=3),
    _Beam(width=200, margin=3 * _REPAIR, hops=0, repairs=4, after=8),
    _Beam(width=250, margin=7, hops=6, repairs=0, after=16),
    _Beam(width=64, margin=3 * _REPAIR, hops=4, repairs=MOST_REPAIRS, after=10),
)
"""Tried in turn. Most damage is of one kind, and a search for one kind is far quicker."""


class _Chains(NamedTuple):
    """The upper half so far. Which chain holds the ones is known only at its end."""

    colours: int = 0
    ends: tuple[int, int] = (0, 0)
    """The step at which each chain was last seen."""
    closed: int | None = None
    """The chain that has reached the fixed point, the last of the zeros."""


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


def damaged_graphs(graph: Graph, bits: int) -> Iterator[tuple[Match, list[int]]]:
    """Yield proposals for the graphs of `bits`-bit numbers, with the nodes that they account for."""
    free = dict(graph)
    search = _Search(free, bits)
    size = 2 * bits + 1
    # Many edges end at s and N, so the busiest nodes are the likeliest starts.
    arrivals = Counter(to for pair in free.values() for to in pair)
    starts = [node for node, _ in arrivals.most_common(_STARTS_PER_GRAPH * (len(free) // size + 1))]
    proposed = set()
    room = None
    for start in starts:
        if room is None:
            room = len(free) >= size - 2 * MOST_REPAIRS and _count_loops(free) >= _FEWEST_LOOPS
        if not room or search.steps <= 0:
            return
        if start in free or start == EXIT:
            matches, nodes = search.read(start)
            yield from ((match, nodes) for match in matches if match.number not in proposed)
            proposed.update(match.number for match in matches)
            if nodes:
                room = None


def _count_loops(graph: Graph) -> int:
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
                elif following in graph and following not in done:
                    stack.append(following)
    return len(heads)


class _Search:
    def __init__(self, graph: Graph, bits: int) -> None:
        self.steps = min(limits.REPAIR_STEPS, _STEPS_PER_NODE * len(graph))
        self._graph, self._bits = graph, bits
        self._ceiling = self._hops = self._repairs = 0
        self._masks: dict[int, int] = defaultdict(lambda: 1 << len(self._masks))
        self._routes: dict[int, dict[int, list[int]]] = {}
        self._sources: dict[int, list[int]] = defaultdict(list)
        for node, pair in graph.items():
            for following in pair:
                self._sources[following].append(node)

    def read(self, start: int) -> tuple[list[Match], list[int]]:
        """Return the readings of a graph at `start`, and its nodes if it was found whole."""
        doubtful: dict[int, Match] = {}
        furthest = 0
        for beam in _BEAMS:
            if furthest < beam.after:
                continue
            best, *_ = walks = self.run(start, beam)
            furthest = max(furthest, len(best.path))
            if len(best.path) <= self._bits + 4:
                continue
            matches = {match.number: match for match in self.readings(walks)} | doubtful
            # A reading that is a bit short still fits, with a repair where the halves meet.
            aligned = not {self._bits, self._bits + 1} & set(best.repaired)
            doubtful = matches
            if len(best.path) > 2 * self._bits and (aligned or beam == _BEAMS[-1]):
                for node in best.path:
                    self._graph.pop(node, None)
                self._routes.clear()
                self._masks.clear()
                return list(matches.values()), list(best.path)
        return list(doubtful.values()), []

    def run(self, start: int, beam: _Beam) -> list[_Walk]:
        """Return the walks from `start` that got furthest, cheapest first."""
        if beam.hops != self._hops:
            self._hops = beam.hops
            self._routes.clear()
        self._repairs = beam.repairs
        walks = [_Walk(0, start, (), _Chains(), 0, 0, ())]
        for step in range(2 * self._bits + 1):
            self.steps -= len(walks)
            self._ceiling = max(walk.cost for walk in walks) + _REPAIR + 2 * beam.hops
            cheapest: dict[object, _Walk] = {}
            for walk in walks:
                for longer in self._extend(walk, step):
                    if longer.real:
                        self._ceiling = min(self._ceiling, longer.cost + beam.margin)
                    rival = cheapest.setdefault(longer[1:4], longer)
                    if longer.cost < rival.cost:
                        cheapest[longer[1:4]] = longer
            if not cheapest or self.steps <= 0:
                break
            waiting = [walk for walk in cheapest.values() if not walk.real and not walk.cost]
            walks = [w for w in cheapest.values() if w.cost <= self._ceiling and (w.real or w.cost)]
            # Any step can be repaired. A repair that later steps have borne out is worth more.
            walks = sorted(walks, key=lambda walk: (walk.cost, walk.repaired[::-1]))[: beam.width]
            walks += waiting[: beam.width]
        return walks

    def readings(self, walks: list[_Walk]) -> list[Match]:
        size = 2 * self._bits + 1
        matches: dict[int, Match] = {}
        for walk in walks:
            number = self._number(walk.chains)
            if number not in matches and walk.cost <= walks[0].cost + 2 * _REPAIR:
                form = max(FORMS, key=lambda form: self._fit(walk, expected_steps(number, form)))
                missing = range(len(walk.path), size)
                repaired = tuple(size - step for step in sorted({*walk.repaired, *missing}))
                matches[number] = Match(number, form, walk.stray.bit_count(), repaired)
        return list(matches.values())[:_MOST_READINGS]

    def _fit(self, walk: _Walk, steps: list[int]) -> int:
        pairs = zip(walk.path, steps, strict=False)
        return sum(walk.path[step] in self._graph.get(node, ()) for node, step in pairs)

    def _number(self, chains: _Chains) -> int:
        leading_colour = chains.colours >> self._bits - 1
        return chains.colours if leading_colour else chains.colours ^ (1 << self._bits) - 1

    def _choices(self, chains: _Chains, step: int) -> list[tuple[int, _Chains]]:
        """Return the steps that this node's back edge may lead to, and what each would mean."""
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

    def _routes_from(self, start: int) -> dict[int, list[int]]:
        """Return the nodes within a few hops, each with the bit sets of the nodes on the way."""
        if start not in self._routes:
            routes: dict[int, list[int]] = {start: [0]}
            frontier = [(start, 0)]
            for _ in range(self._hops):
                frontier = [
                    (following, onward)
                    for node, passed in frontier
                    for following in self._graph.get(node, ())
                    if not (onward := passed | self._masks[node]) & self._masks[following]
                ]
                for node, passed in frontier:
                    routes.setdefault(node, []).append(passed)
            self._routes[start] = routes
        return self._routes[start]

    def _leading_to(self, target: int) -> list[int]:
        near = self._sources[target][:_MOST_SOURCES]
        return (near + [far for node in near for far in self._sources[node][:4]])[:_MOST_SOURCES]

    def _extend(self, walk: _Walk, step: int) -> Iterator[_Walk]:
        """Yield the ways to account for one more node of the path."""
        choices = self._choices(walk.chains, step)
        fitting = 0
        for node, ways in self._routes_from(walk.ahead).items() if walk.ahead is not None else ():
            for passed in ways:
                # A foreign branch seldom happens to fit, so passing over one that does is dear.
                cost = walk.cost + (passed & ~walk.stray).bit_count()
                cost += _SKIP * (passed & fitting).bit_count()
                if cost <= self._ceiling and not passed & walk.real:
                    for longer in self._place(walk, cost, node, passed, choices):
                        fitting |= self._masks[node] * (longer.cost == cost)
                        yield longer
        if self._repairs and walk.ahead == EXIT and not walk.real and not walk.cost and step < _MOST_COLLAPSED:
            # A cut near the top leaves the nodes above it no way on, and they all merge away.
            for _, chains in choices:
                yield walk._replace(path=(*walk.path, EXIT), chains=chains)
        cost = walk.cost + _REPAIR
        if cost > self._ceiling or len(walk.repaired) >= min(self._repairs, 3 + step // 8):
            return
        mended = walk._replace(cost=cost, repaired=(*walk.repaired, step))
        # Damage can hide behind a node that fits, but only in the upper half, and then it leaves
        # a node near by with more or fewer than the usual two edges coming in.
        fits = walk.ahead is not None and fitting & self._masks[walk.ahead]
        if walk.ahead is not None and (
            not fits or (step <= self._bits and self._is_suspect(walk, choices))
        ):
            yield from self._repair(mended, walk.ahead, choices)
        if not fits and walk.path:
            # The path edge into this node is gone: find the node by its back edge instead.
            for choice in choices:
                for node in self._leading_to(walk.path[choice[0]]):
                    yield from self._place(mended, cost, node, 0, [choice])

    def _is_suspect(self, walk: _Walk, choices: list[tuple[int, _Chains]]) -> bool:
        assert walk.ahead is not None
        ends = (walk.path[to] for to, _ in choices if to)
        arrivals = [len(self._sources[node]) for node in (walk.ahead, *ends)]
        return any(count != 2 for count in arrivals)

    def _place(
        self, walk: _Walk, cost: int, node: int, passed: int, choices: list[tuple[int, _Chains]]
    ) -> Iterator[_Walk]:
        """Take `node`, reached over the foreign nodes in `passed`, for the next one."""
        stray, real = walk.stray | passed, walk.real | self._masks[node]
        if node not in self._graph or real == walk.real or stray & real:
            return
        path = (*walk.path, node)
        left, right = self._graph[node]
        for back, ahead in ((left, right), (right, left)):
            routes = self._routes_from(back)
            for to, chains in choices:
                for way in routes.get(path[to], ()):
                    total = cost + (way & ~stray).bit_count()
                    if not way & real and total <= self._ceiling:
                        yield _Walk(total, ahead, path, chains, real, stray | way, walk.repaired)

    def _repair(self, walk: _Walk, ahead: int, choices: list[tuple[int, _Chains]]) -> Iterator[_Walk]:
        """Yield the ways to account for the next node as damaged. `walk` has already paid."""
        for to, chains in choices:
            changed = walk._replace(path=(*walk.path, ahead), chains=chains)
            # A node that lost an edge no longer branches, and has merged with its successor.
            yield changed
            if walk.path and ahead == walk.path[to]:
                # What it lost was its path edge. The next step pays for finding the way on.
                yield changed._replace(
                    cost=walk.cost - _REPAIR, ahead=None, repaired=walk.repaired[:-1]
                )
            # The node is there, but its back edge leads elsewhere.
            if not self._masks[ahead] & (walk.real | walk.stray):
                for following in self._graph.get(ahead, ()):
                    yield changed._replace(ahead=following, real=walk.real | self._masks[ahead])
