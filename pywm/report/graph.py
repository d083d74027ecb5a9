"""One number's graph as text, JSON, DOT or an SVG arc diagram."""

import json
from collections.abc import Callable, Collection

from pywm.codec import Form, back_edges, bitonic_runs, edges, encode_sip

# Okabe and Ito's colours, which colour-blind readers can tell apart. Yellow is too pale for lines.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
_INK = "#333"
_RADIUS = 11
_MARGIN = 24


def as_text(w: int, form: Form) -> str:
    sip = encode_sip(w)
    back = edges(w, form)[len(sip) + 1 :]
    lines = {
        "w": f"{w} (binary {w:b})",
        "permutation": " ".join(map(str, sip)),
        "bitonic runs": " | ".join(" ".join(map(str, run)) for run in bitonic_runs(sip)),
        f"{form.upper()} path": f"s = {len(sip) + 1} -> {len(sip)} -> ... -> 1 -> 0 = t",
        "back edges": "  ".join(f"{node}->{target}" for node, target in back),
    }
    return "\n".join(f"{title:14}{text}" for title, text in lines.items())


def as_json(w: int, form: Form) -> str:
    sip = encode_sip(w)
    return json.dumps(
        {"w": w, "form": form, "sip": sip, "bitonic": bitonic_runs(sip), "edges": edges(w, form)}
    )


def as_dot(w: int, form: Form) -> str:
    colours = _colours(w)
    lines = [f"digraph {form.upper()} {{", "  rankdir=LR;", "  node [shape=circle];"]
    for node, target in edges(w, form):
        style = f' [color="{colours[node]}", constraint=false]' if target > node else ""
        lines.append(f"  {node} -> {target}{style};")
    return "\n".join([*lines, "}"])


def as_svg(w: int, form: Form, repaired: Collection[int] = (), *, captioned: bool = True) -> str:
    """Draw the path on a line and the back edges as arcs. `repaired` nodes are hollow."""
    targets, colours = back_edges(w, form), _colours(w)
    s = len(targets) + 1
    gap = 52 if s < 24 else 32
    longest = max(target - node for node, target in enumerate(targets, start=1))

    def x(node: int) -> int:
        return _MARGIN + (s - node) * gap

    def rise(span: int) -> int:
        return round(12 + min(span * gap * 0.3, 230 * (span / longest) ** 0.75))

    y = _MARGIN + rise(longest) + _RADIUS
    width, height = x(0) + _MARGIN, y + _MARGIN + 22 * captioned
    parts = []
    for node, target in enumerate(targets, start=1):
        start, end, top = x(node) - 3, x(target) + 3, y - _RADIUS
        dashes = ' stroke-dasharray="4 3"' if node in repaired else ""
        parts.append(
            f'<path d="M{start} {top}A{(start - end) / 2:g} {rise(target - node)} 0 0 0 {end} '
            f'{top - 5}" fill="none" stroke="{colours[node]}" stroke-width="1.6"{dashes}/>'
            f'<path d="M{end} {top + 1}l-3 -7h7z" fill="{colours[node]}"/>'
        )
    parts.append(f'<path d="M{x(s)} {y}H{x(0)}" stroke="{_INK}" stroke-width="1.6"/>')
    heads = "".join(f"M{x(node) - _RADIUS} {y}l-6 -3v6z" for node in range(s))
    parts.append(f'<path d="{heads}" fill="{_INK}"/>')
    for node in range(s, -1, -1):
        colour, label = colours.get(node, _INK), {s: "s", 0: "t"}.get(node, node)
        fill, ink = ("#fff", _INK) if node in repaired else (colour, "#fff")
        parts.append(
            f'<circle cx="{x(node)}" cy="{y}" r="{_RADIUS}" fill="{fill}" stroke="{colour}"/>'
            f'<text x="{x(node)}" y="{y + 4}" fill="{ink}" font-weight="bold">{label}</text>'
        )
    if captioned:
        name = w if w.bit_length() <= 64 else f"a {w.bit_length()}-bit number"
        caption = f"{form.upper()} of {name}, a colour per run"
        parts.append(f'<text x="{width // 2}" y="{height - 10}" fill="{_INK}">{caption}</text>')
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" width="{width}" '
        f'height="{height}" font-family="sans-serif" font-size="11" text-anchor="middle">'
        f'<rect width="100%" height="100%" fill="#fff"/>{"".join(parts)}</svg>'
    )


def _colours(w: int) -> dict[int, str]:
    runs = bitonic_runs(encode_sip(w))
    return {node: _COLOURS[index % len(_COLOURS)] for index, run in enumerate(runs) for node in run}


FORMATS: dict[str, Callable[[int, Form], str]] = {
    "text": as_text,
    "json": as_json,
    "dot": as_dot,
    "svg": as_svg,
}
