"""Drawing the graph of a number as an SVG picture.

The nodes are numbered as in the paper. A path leads from s, the highest node, down to t, which is
node 0. Each node between s and t also has a back edge to a higher node. A small graph is laid out
on a line, and a large graph on a ring.

In this module, `w` is any number to draw. In a keyed mark that number is a piece.
"""

from collections.abc import Collection, Iterable, Iterator
from math import cos, hypot, pi, sin
from textwrap import wrap
from typing import NamedTuple

from pywm.codec import Form, back_edges, bitonic_runs, encode_sip
from pywm.codec.forms import node_count

# Okabe and Ito's colours, which colour-blind readers can tell apart. Yellow is too pale for lines.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
_INK = "#333333"
# Lengths are in pixels.
_RADIUS = 11
"""The radius of a node."""
_MARGIN = 24
_LINE_STEP, _RING_STEP = 42, 31
"""The distance between neighbouring nodes on a line, and on a ring."""
_MOST_ON_A_LINE = 16
"""The most nodes, s and t included, that are laid out on a line."""
_NARROWEST = 560
"""The least width of a picture, which leaves room for the caption."""
_ROW, _LETTER = 20, 7.6
"""The height of a line of the caption, and the estimated width of one letter."""

_Point = tuple[float, float]


class Figure(NamedTuple):
    """SVG elements and the size that they take up. A figure can be placed inside another."""

    width: int
    height: int
    elements: str

    def as_svg(self) -> str:
        """Return a complete SVG picture. Its white background keeps it legible on a dark page."""
        return (
            f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {self.width} {self.height}" '
            f'width="{self.width}" height="{self.height}" font-family="sans-serif" font-size="13">'
            f'<rect width="100%" height="100%" fill="#fff"/>{self.elements}</svg>'
        )


def form_name(w: int, form: Form) -> str:
    """Return the form's name for a caption, with a note if F1 and F2 are the same graph for w."""
    is_both = form != "half" and back_edges(w, "f1") == back_edges(w, "f2")
    return form.upper() + (" (F1 and F2 are equal here)" if is_both else "")


def runs_text(w: int) -> str:
    """Return w's permutation with bars between its runs: "6 8 11 10 9 1 | 7 2 | 5 4 3" for 20."""
    return " | ".join(" ".join(map(str, run)) for run in bitonic_runs(encode_sip(w)))


def half_text(w: int) -> str:
    """Return a phrase that says which entries of the permutation a half graph's nodes stand for."""
    n = w.bit_length()
    return f"1 to {n + 1} stand for the permutation's {n + 1} to {2 * n + 1}"


def run_colours(w: int, form: Form = "f1") -> dict[int, str]:
    """Return the colour of each node. Nodes in the same run of the permutation share a colour."""
    runs, left_out = bitonic_runs(encode_sip(w)), w.bit_length() if form == "half" else 0
    return {
        entry - left_out: _COLOURS[index % len(_COLOURS)]
        for index, run in enumerate(runs)
        for entry in run
        if entry > left_out
    }


def as_svg(w: int, form: Form, repaired: Collection[int] = (), *, captioned: bool = True) -> str:
    """Return a complete picture of w's graph, with the `repaired` nodes dashed."""
    return draw(w, form, repaired, caption(w, form) if captioned else ()).as_svg()


def draw(w: int, form: Form, repaired: Collection[int] = (), lines: Iterable[str] = ()) -> Figure:
    """Draw w's graph, with the path in black and the back edges in colour.

    The `repaired` nodes and their back edges are dashed. `lines` are lines of SVG text, which go
    below the graph.
    """
    targets, colours = back_edges(w, form), run_colours(w, form)
    s = len(targets) + 1
    layout = _layout(s)
    width, height = layout.width, layout.height
    parts = []
    for node in range(s, 0, -1):
        start, end = layout.centre(node), layout.centre(node - 1)
        parts.append(_arrow(start, _between(start, end, 0.5), end, _INK, ""))
    dashes = dict.fromkeys(repaired, ' stroke-dasharray="4 3"')
    for node, target in enumerate(targets, start=1):
        points = layout.centre(node), layout.bend(node, target), layout.centre(target)
        parts.append(_arrow(*points, colours[node], dashes.get(node, "")))
    for node in range(s, -1, -1):
        (x, y), colour = layout.centre(node), colours.get(node, _INK)
        label, size = {s: "s", 0: "t"}.get(node, node), 13 if node < 100 else 10
        parts.append(
            f'<circle cx="{x:.1f}" cy="{y:.1f}" r="{_RADIUS}" fill="{_pale(colour)}" '
            f'stroke="{colour}" stroke-width="1.6"{dashes.get(node, "")}/>'
            f'<text x="{x:.1f}" y="{y + 4.5:.1f}" font-size="{size}" text-anchor="middle">'
            f"{label}</text>"
        )
    for line in lines:
        parts.append(f'<text x="{_MARGIN}" y="{height + 8}">{line}</text>')
        height += _ROW
    return Figure(width, height, "".join(parts))


def caption(w: int, form: Form) -> Iterator[str]:
    """Yield the lines of SVG text that explain the picture of w's graph."""
    colours = run_colours(w)
    letters = int((_layout(node_count(w.bit_length(), form) + 1).width - 2 * _MARGIN) / _LETTER)
    name = w if w.bit_length() <= 64 else f"a {w.bit_length()}-bit number"
    yield f'<tspan font-weight="bold">The graph of {name}</tspan>, in form {form_name(w, form)}'
    yield "Its permutation, cut into bitonic runs, which rise and then fall:"
    word_colours = {str(node): colour for node, colour in colours.items()}
    for row in wrap(runs_text(w), letters):
        spans = (
            f'<tspan fill="{word_colours.get(word, _INK)}">{word}</tspan>' for word in row.split()
        )
        yield f'<tspan font-weight="bold">{" ".join(spans)}</tspan>'
    if form == "half":
        yield f"The nodes {half_text(w)}."
    yield "Black arrows are the Hamiltonian path, from s to t."
    yield "Back edges have the colour of the run that they start in."


class _Line:
    """A layout with the nodes in a row, from s on the left to t, and back edges arching above."""

    def __init__(self, s: int) -> None:
        self._s = s
        self.width = max(_NARROWEST, 2 * _MARGIN + s * _LINE_STEP)
        self.height = 2 * _MARGIN + 11 * s

    def centre(self, node: int) -> _Point:
        return self.width / 2 + (self._s / 2 - node) * _LINE_STEP, self.height - 1.4 * _MARGIN

    def bend(self, node: int, target: int) -> _Point:
        """Return the control point of a back edge's curve. A longer edge arches higher."""
        x, y = _between(self.centre(node), self.centre(target), 0.5)
        return x, y - 26 - 22 * (target - node)


class _Ring:
    """A layout with the nodes on a circle, clockwise from s at the top, and back edges inside.

    A ring keeps a long path within the width of a page, so that its labels stay legible in print.
    """

    def __init__(self, s: int) -> None:
        self._s, self._places = s, s + 2
        self._radius = max(100, self._places * _RING_STEP / (2 * pi))
        self.height = round(2 * (self._radius + _MARGIN))
        self.width = max(_NARROWEST, self.height)

    def centre(self, node: int) -> _Point:
        angle = 2 * pi * (self._s - node) / self._places
        return self.width / 2 + self._radius * sin(angle), self.height / 2 - self._radius * cos(
            angle
        )

    def bend(self, node: int, target: int) -> _Point:
        """Return the control point of a back edge's curve. A longer edge bends further inwards."""
        middle = _between(self.centre(node), self.centre(target), 0.5)
        steps = min(target - node, self._places - target + node)
        depth = min(0.8, (36 + 12 * steps) / self._radius)
        return _between(middle, (self.width / 2, self.height / 2), depth)


def _layout(s: int) -> _Line | _Ring:
    return _Line(s) if s < _MOST_ON_A_LINE else _Ring(s)


def _between(start: _Point, end: _Point, share: float) -> _Point:
    """Return the point that lies `share` of the way from `start` to `end`."""
    return start[0] + (end[0] - start[0]) * share, start[1] + (end[1] - start[1]) * share


def _arrow(start: _Point, bend: _Point, end: _Point, colour: str, style: str) -> str:
    """Draw an arrow that curves towards `bend`, and whose head touches the node at `end`."""
    length = hypot(bend[0] - end[0], bend[1] - end[1])
    (x, y), (base_x, base_y) = (_between(end, bend, gap / length) for gap in (_RADIUS, _RADIUS + 6))
    across, down = (base_y - y) / 2, (x - base_x) / 2
    return (
        f'<path d="M{start[0]:.1f} {start[1]:.1f}Q{bend[0]:.1f} {bend[1]:.1f} {base_x:.1f} '
        f'{base_y:.1f}" fill="none" stroke="{colour}" stroke-width="1.4"{style}/>'
        f'<path d="M{x:.1f} {y:.1f}L{base_x + across:.1f} {base_y + down:.1f}'
        f'L{base_x - across:.1f} {base_y - down:.1f}z" fill="{colour}"/>'
    )


def _pale(colour: str) -> str:
    """Return a tint that is one part `colour` to three parts white."""
    return "#" + bytes(255 - (255 - part) // 4 for part in bytes.fromhex(colour[1:])).hex()
