"""Reading full graphs that have gained, lost or redirected edges.

The graph of an n-bit number has a path from node N = 2n + 1 down to node 1. A *step* is a place on
that path: node N is step 0. For an n-bit number, steps 0 to n are the *upper half*. Each of the
steps 1 to n stands for one bit, lowest first, and its back edge leads to the last earlier step with
the same bit, or else to step 0. The back edges thus form two *chains*, the ones and the zeros. The
exception is the last step whose bit is a zero. Its back edge always leads to step 0. The code calls
that node the *fixed point*. The back edges of the *lower half* follow from the bits, and so serve
as a check.

A *walk* is one guess at the path, as far as some step. Each departure from the pattern adds to its
cost: 1 for a *foreign* branch that a rewrite put on an edge, and 2 for a lost or redirected edge. A
beam search extends the walks one step at a time, and keeps only the cheapest. A wrong guess at a
bit is soon dropped, because the later edges do not fit it.

For example, this is the graph of 20, which is binary 10100:

    step          0  1  2  3  4  5    6  7  8  9  10
    bit              0  0  1  0  1
    back edge to  0  0  1  0  0  3    0  6  7  4  2

Suppose that the back edge of step 4 is redirected to step 1. The chains so far end at steps 2 and
3, so that edge fits neither. The walk pays 2, and splits into a guess for each chain. Only the
guess that step 4 is a zero fits all the later edges. The result is 20, with a repair at step 4,
which is node 7.

The cheapest numbers are only proposals, since two valid graphs can differ in just two edges. The
key decides among them later. Start reading at `repair`.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from pywm.carriers.graphs.read.hamiltonian import Match, expected_steps
from pywm.carriers.graphs.read.normalise import EXIT, Graph
from pywm.codec import FORMS

_MOST_REPAIRS = 8
"""The most lost or redirected edges in one graph."""
_FEWEST_LOOPS = 16
"""The fewest loop heads in control flow that is worth repairing."""
_REPAIR = 2
"""The cost of a lost or redirected edge."""
_SKIP = 2
"""The extra cost of treating a node as foreign although it would fit as the next step."""
_MOST_COLLAPSED = 7
"""The most nodes at the top of a graph that may have been merged into `EXIT`."""
_MOST_SOURCES = 24
"""The most nodes that are tried as the next step where the path is cut."""
_MOST_READINGS = 4
"""The most numbers that one search proposes."""
_ROUTES_PER_STEP = 8
"""Listing this many routes costs about as much time as extending one walk."""


class _Beam(NamedTuple):
    """The limits of one beam search."""

    width: int
    """The most walks that are kept after each step."""
    margin: int
    """The most by which a kept walk may cost more than the cheapest."""
    hops: int
    """The most foreign branches on one edge."""
    repairs: int
    """The most lost or redirected edges in one walk."""


_ROUNDS = (
    # Each row is (beam, starts, depth). `starts` is how many nodes the round tries as a first node,
    # for each graph that the function has room for. A node is skipped unless earlier rounds got at
    # least `depth` steps from it.
    (_Beam(width=4, margin=1, hops=4, repairs=0), 4, 0),
    (_Beam(width=600, margin=2 * _REPAIR, hops=0, repairs=2), 4, 0),
    (_Beam(width=32, margin=4, hops=5, repairs=0), 2, 3),
    (_Beam(width=200, margin=3 * _REPAIR, hops=0, repairs=4), 2, 8),
    (_Beam(width=200, margin=7, hops=6, repairs=0), 1, 16),
    (_Beam(width=48, margin=3 * _REPAIR, hops=4, repairs=_MOST_REPAIRS), 1, 10),
)
"""The searches that `repair` makes, in order.

Most allow only foreign branches or only repairs. Most damage is of one kind, and a search for one
kind is far quicker than a search for a mixture.
"""


def fewest_nodes(bits: int) -> int:
    """Return the number of nodes below which a graph is past repair.

    Each lost edge can remove two nodes from the normalised graph.
    """
    return 2 * (bits - _MOST_REPAIRS)


def could_hold_graph(graph: Graph, bits: int) -> bool:
    """Tell whether `graph` has enough nodes and loops to be worth repairing."""
    return len(graph) >= fewest_nodes(bits) and _has_many_loops(graph)


def repair(graph: Graph, bits: int, effort: int) -> list[Match]:
    """Propose `bits`-bit numbers for the damaged graphs in `graph`.

    `effort` is about how many times walks may be extended in all.
    """
    size = 2 * bits + 1
    graph = dict(graph)  # The search takes out each graph that it has settled.
    search = _BeamSearch(graph, bits, effort)
    furthest: Counter[int] = Counter()
    proposals: dict[int, Match] = {}
    for beam, starts, promising in _ROUNDS:
        if search.effort <= 0 or not could_hold_graph(graph, bits):
            break
        # Many back edges lead to a graph's first node, so the nodes with the most incoming edges
        # are the likeliest starts.
        arrivals = Counter(to for pair in graph.values() for to in pair if to in graph)
        busiest = [node for node, _ in arrivals.most_common(starts * max(1, len(graph) // size))]
        if beam.repairs and not beam.hops:
            # If the path is cut near the top, normalising has merged the nodes above the cut into
            # EXIT.
            busiest.append(EXIT)
        for start in busiest:
            if search.effort <= 0 or len(graph) < fewest_nodes(bits):
                break
            if furthest[start] < promising or (start not in graph and start != EXIT):
                continue
            walks = search.run(start, beam)
            best = walks[0]
            furthest[start] = max(furthest[start], len(best.path))
            # The upper half holds all the bits, so a walk that got past it is worth proposing.
            matches = search.readings(walks) if len(best.path) > bits + 2 else []
            # A graph is settled, and not searched again, once a walk covers all of it. The
            # exception is a walk with a repair where the halves meet. Such a walk may have skipped
            # a node of the upper half, which shifts the later bits, and the repair may hide that.
            settled = len(best.path) == size and not {bits, bits + 1} & set(best.repaired)
            proposals |= {m.number: m for m in matches if settled or m.number not in proposals}
            if settled:
                search.remove(best.path)
    return list(proposals.values())


def _has_many_loops(graph: Graph) -> bool:
    """Tell whether a depth-first search finds `_FEWEST_LOOPS` targets of back edges.

    A piece's graph has dozens. Real functions have few, however long they are.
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

    The chains are called colour 0 and colour 1. Which of them holds the ones is known only at the
    end of the upper half, since the highest bit is always a one.
    """

    colours: int = 0
    """The colour of each step from step 1 on, as one bit each, lowest first."""
    ends: tuple[int, int] = (0, 0)
    """The latest step of each chain, or 0 if it has none yet."""
    closed: int | None = None
    """The colour of the chain that has reached the fixed point, and can take no more nodes."""


_Choice = tuple[int, _Chains]
"""A step that the next back edge may lead to, and the chains that would result."""


class _Walk(NamedTuple):
    """One guess at a graph's path, from node N as far as some step."""

    cost: int
    ahead: int | None
    """The node to which the path's next edge leads, or None if that edge is gone."""
    path: tuple[int, ...]
    """The node at each step so far."""
    chains: _Chains
    real: int
    """A bit set of the nodes on the path."""
    stray: int
    """A bit set of the nodes taken to be foreign."""
    repaired: tuple[int, ...]
    """The steps at which an edge was lost or redirected."""


class _Routes(NamedTuple):
    """The nodes within a few hops of one node, each with a bit set of the nodes on the way there.

    Both fields hold the same routes. The nodes on the way count as foreign if a walk takes the
    route.
    """

    nearest_first: list[tuple[int, int]]
    by_end: dict[int, list[int]]


class _BeamSearch:
    """The search for the cheapest walks through one graph."""

    def __init__(self, graph: Graph, bits: int, effort: int) -> None:
        self.effort = effort
        """The effort that is left: how many more times a walk may be extended."""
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
        """Return the walks from `start` that got furthest, cheapest first."""
        self._beam = beam
        self._routes.clear()
        self._masks.clear()
        walks = [_Walk(0, start, (), _Chains(), 0, 0, ())]
        # If the path is cut near the top, the nodes above the cut have no way on, and all merge
        # into EXIT. A `collapsed` walk guesses the bits of those nodes.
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
            if not (longer or collapsed) or self.effort <= 0:
                break
            walks = longer or collapsed
        return walks

    def readings(self, walks: list[_Walk]) -> list[Match]:
        """Return the first few different numbers of `walks`, each in the form that fits best."""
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
        """Return how many nodes of the walk have the back edge that `steps` expects."""
        pairs = zip(walk.path, steps, strict=False)
        return sum(walk.path[step] in self._graph.get(node, ()) for node, step in pairs)

    def _number(self, chains: _Chains) -> int:
        """Return the number that the chains encode, given that its highest bit is a one."""
        leading_colour = chains.colours >> self._bits - 1
        return chains.colours if leading_colour else chains.colours ^ (1 << self._bits) - 1

    def _advance(self, walks: list[_Walk], step: int) -> list[_Walk]:
        """Extend each walk by one node, and keep the cheapest results."""
        self.effort -= len(walks)
        self._ceiling = max(walk.cost for walk in walks) + _REPAIR + 2 * self._beam.hops
        cheapest: dict[object, _Walk] = {}
        for walk in walks:
            for longer in self._extend(walk, step):
                self._ceiling = min(self._ceiling, longer.cost + self._beam.margin)
                outcome = longer.ahead, longer.path, longer.chains
                if longer.cost < cheapest.setdefault(outcome, longer).cost:
                    cheapest[outcome] = longer
        kept = [walk for walk in cheapest.values() if walk.cost <= self._ceiling]
        # Among walks of equal cost, prefer the one whose last repair is earliest. A repair can
        # excuse any mismatch, so it is more credible the more steps have fitted since.
        kept.sort(key=lambda walk: (walk.cost, walk.repaired[::-1]))
        return kept[: self._beam.width]

    def _choices(self, chains: _Chains, step: int) -> list[_Choice]:
        """Return the steps to which the back edge of `step` may lead.

        In the upper half, a node joins one of the two chains, and may also be the fixed point,
        which ends that chain. In the lower half the number is known, so the only choice is between
        the two full forms, F1 and F2.
        """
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
        """Return the routes from `start` that are within the beam's limit on hops."""
        if start not in self._routes:
            routes = [(start, 0)]
            for node, passed in routes:  # The list grows during the loop, one hop at a time.
                if passed.bit_count() == self._beam.hops:
                    break
                for following in self._graph.get(node, ()):
                    onward = passed | self._masks[node]
                    if not onward & self._masks[following]:
                        routes.append((following, onward))
            self.effort -= len(routes) // _ROUTES_PER_STEP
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

        # The other ways take a repair. A walk may have three at first, and one more every 8 steps.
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
        """Tell whether a repair is worth trying although the next node fits.

        It is worth it in the upper half, if that node or a possible target of its back edge does
        not have exactly two edges coming in. That is a sign of damage.
        """
        nearby = (ahead, *(walk.path[to] for to, _ in choices if to))
        return len(walk.path) <= self._bits and any(len(self._sources[n]) != 2 for n in nearby)

    def _place(
        self, walk: _Walk, cost: int, node: int, passed: int, choices: list[_Choice]
    ) -> Iterator[_Walk]:
        """Yield the walks that go on to `node`, if its back edge fits one of `choices`.

        `passed` is the bit set of the foreign nodes on the way to `node`.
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
                        yield _Walk(total, ahead, path, chains, real, stray | way, walk.repaired)

    def _repair(self, walk: _Walk, ahead: int, choices: list[_Choice]) -> Iterator[_Walk]:
        """Yield the walks in which the next node is damaged. `walk` has the repair's cost."""
        for to, chains in choices:
            changed = walk._replace(path=(*walk.path, ahead), chains=chains)
            # A node that lost an edge no longer branches, and has merged with its successor.
            yield changed
            if walk.path and ahead == walk.path[to]:
                # The node lost its path edge. The next step will charge for that repair, so take
                # back this step's charge to avoid paying twice.
                unpaid = walk.cost - _REPAIR
                yield changed._replace(cost=unpaid, ahead=None, repaired=walk.repaired[:-1])
            # The node is there, but its back edge leads elsewhere.
            if not self._masks[ahead] & (walk.real | walk.stray):
                for following in self._graph.get(ahead, ()):
                    yield changed._replace(ahead=following, real=walk.real | self._masks[ahead])
