"""A function's control flow, with the graphs in it, as text, JSON, DOT or SVG."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from html import escape

from pywm.base.arguments import StrPath
from pywm.base.errors import LimitExceeded, UsageError
from pywm.base.key import Key
from pywm.base.text import count, listed, printable
from pywm.codec import bitonic_runs, edges, encode_sip
from pywm.report import drawing, graph
from pywm.watermark.flow_graphs import FlowGraph, GraphMark, flow_graphs

_NO_GRAPH = "no intact graph; `pywm verify` also reads damaged graphs and the branch mark"
_MOST_BOXES = 2_000
_MARGIN, _TOP = 16, 66
_BOX_WIDTH, _BOX_HEIGHT, _STEP = 176, 28, 46
_LANE, _GAP = 10, 26
_GREY, _PALE_GREY = "#66707d", "#eef1f4"
_GOLD, _PALE_GOLD = "#a87400", "#fff1c7"


def show(
    path: StrPath,
    *,
    function: str | None = None,
    format: str = "text",
    key: Key | str | None = None,
) -> str:
    """Return what `pywm show` prints. The key is optional, and never taken from the environment."""
    return render(functions_in(path, function, key), format, is_chosen=function is not None)


def functions_in(path: StrPath, name: str | None, key: Key | str | None) -> list[FlowGraph]:
    """Return all, or those of one name. Lambdas share theirs, as do a getter and its setter."""
    flows = list(flow_graphs(path, key=key))
    named = [flow for flow in flows if name in (None, flow.function)]
    if name is not None and not named:
        names = list(dict.fromkeys(flow.function for flow in flows))
        names.sort(key=lambda other: name not in other)
        raise UsageError(f"{path}: no function {name}; choose from {listed(names, 10, ', ')}")
    return named


def render(flows: Sequence[FlowGraph], kind: str, *, is_chosen: bool) -> str:
    """Unless the user has chosen a function, list the marked ones or draw the first."""
    marked = [flow for flow in flows if flow.marks]
    match kind:
        case "text":
            return as_text(flows) if is_chosen else as_list(marked)
        case "json":
            return as_json(flows if is_chosen else marked)
        case "dot":
            return as_dot(_drawn(flows))
        case "svg":
            return as_svg(_drawn(flows))
    raise UsageError("format must be text, json, dot or svg")


def _drawn(flows: Sequence[FlowGraph]) -> FlowGraph:
    """Return the one function that a picture shows: the first with a graph, or else the first."""
    return next((flow for flow in flows if flow.marks), flows[0])


def say_what_is_drawn(flows: Sequence[FlowGraph]) -> str:
    """Tell a user who chose no function which one the picture shows, and why."""
    marked = sum(bool(flow.marks) for flow in flows)
    if marked > 1:
        reason = f"the first of {marked:,} functions with graphs"
    else:
        reason = "the only function with graphs" if marked else "since no function has a graph"
    return f"drew {printable(_drawn(flows).function)}, {reason}; choose another with --function"


def as_list(marked: Sequence[FlowGraph]) -> str:
    rows = []
    for flow in marked:
        for mark in flow.marks:
            shape = f"{mark.form.upper()} of {mark.number}, {len(mark.path)} nodes"
            rows.append("\t".join(filter(None, [printable(flow.function), shape, _piece(mark)])))
    return "\n".join(rows) or _NO_GRAPH


def as_text(flows: Sequence[FlowGraph]) -> str:
    paragraphs = []
    for flow in flows:
        rows = [f"{printable(flow.function)}: {_summary(flow)}"]
        for box, (label, successors) in _boxes(flow).items():
            arrow = f"-> {', '.join(map(str, successors))}" if successors else ""
            rows.append(f"{box:5}  {label:26} {arrow}".rstrip())
        paragraphs.append("\n".join(rows))
        for index, mark in enumerate(flow.marks):
            rows = [f"{f'graph {index}':14}{_piece(mark)}".rstrip()]
            rows.append(graph.as_text(mark.number, mark.form, "number"))
            rows.append(f"{'path blocks':14}{' '.join(map(str, mark.path))}")
            paragraphs.append("\n".join(rows))
    return "\n\n".join(paragraphs)


def as_json(flows: Sequence[FlowGraph]) -> str:
    functions = []
    for flow in flows:
        blocks = [{"id": block, **facts} for block, facts in flow.graph.nodes(data=True)]
        marks = []
        for mark in flow.marks:
            sip = encode_sip(mark.number)
            derived = {"blocks": sorted(mark.blocks), "sip": sip, "bitonic": bitonic_runs(sip)}
            marks.append(asdict(mark) | derived)
        links = list(flow.graph.edges)
        functions.append(
            {"function": flow.function, "blocks": blocks, "edges": links, "marks": marks}
        )
    return json.dumps({"functions": functions})


def as_dot(flow: FlowGraph) -> str:
    title = json.dumps(printable(flow.function), ensure_ascii=False)
    lines = [f"digraph {title} {{", "  node [shape=box];"]
    marks = {mark.path[0]: mark for mark in flow.marks}
    for box, (label, successors) in _boxes(flow).items():
        if box in marks:
            lines += _dot_cluster(marks[box])
        else:
            lines.append(f'  {box} [label="{label}"];')
            lines += [f"  {box} -> {successor};" for successor in successors]
    return "\n".join([*lines, "}"])


def _dot_cluster(mark: GraphMark) -> list[str]:
    colours = drawing.run_colours(mark.number, mark.form)
    s, block = len(mark.path) - 1, mark.path[::-1]
    title = f"{drawing.form_name(mark.number, mark.form)} of {mark.number}"
    label = "\\n".join(filter(None, [title, drawing.runs_text(mark.number), _piece(mark)]))
    lines = [f"  subgraph cluster_{block[s]} {{", f'    label="{label}";']
    for node in range(s, 0, -1):
        lines.append(f'    {block[node]} [shape=circle, label="{"s" if node == s else node}"];')
    lines.append("  }")
    for node, target in edges(mark.number, mark.form):
        style = f' [color="{colours[node]}", constraint=false]' if target > node else ""
        lines.append(f"  {block[node]} -> {block[target]}{style};")
    return lines


def as_svg(flow: FlowGraph) -> str:
    """Draw the blocks in a column. A graph is one box there, and is drawn in full beside it."""
    boxes = _boxes(flow)
    if len(boxes) > _MOST_BOXES:
        raise LimitExceeded(f"{flow.function}: too many blocks for a picture; use --format dot")
    marks = {mark.path[0]: mark for mark in flow.marks}
    row = {box: index for index, box in enumerate(boxes)}
    links = [(row[box], row[to]) for box, (_, successors) in boxes.items() for to in successors]
    lanes = _lanes([(start, end) for start, end in links if end != start + 1], len(boxes))
    left = _MARGIN + _LANE * (1 + max(lanes.values(), default=0))
    right = left + _BOX_WIDTH

    parts, tops = [], []
    width, y, panel_top = right + _MARGIN, _TOP, _TOP
    for box, (label, _) in boxes.items():
        if box in marks:
            y = max(y, panel_top)
            panel = _panel(marks[box], y + _BOX_HEIGHT // 2 - panel_top)
            parts.append(
                f'<g transform="translate({right + _GAP} {panel_top})">{panel.elements}</g>'
            )
            width = max(width, right + _GAP + panel.width + _MARGIN)
            panel_top = max(panel_top + panel.height, y + _BOX_HEIGHT) + _MARGIN
        parts.append(_box(left, y, label, is_mark=box in marks))
        tops.append(y)
        y += _STEP
    for start, end in links:
        parts.append(_link(left, tops[start], tops[end], lanes.get((start, end), 0)))

    name, summary = printable(flow.function), _summary(flow)
    summary += ". Grey is the program." if flow.marks else ""
    if any(mark.guard is not None for mark in flow.marks):
        summary += " A guard jumps over its graph."
    parts.append(
        f'<text x="{_MARGIN}" y="28" font-size="17" font-weight="bold">{escape(name)}</text>'
        f'<text x="{_MARGIN}" y="48" fill="{_GREY}">{summary}</text>'
    )
    width = max(width, 2 * _MARGIN + max(11 * len(name), 7 * len(summary)))
    return drawing.Figure(width, max(y, panel_top), "".join(parts)).as_svg()


def _boxes(flow: FlowGraph) -> dict[int, tuple[str, list[int]]]:
    """Return each block's label and successors, with every graph folded into its block s."""
    folded = {block: mark.path[0] for mark in flow.marks for block in mark.blocks}
    labels = {mark.path[0]: f"graph {index}" for index, mark in enumerate(flow.marks)}
    guards = {mark.guard for mark in flow.marks}
    exits = {mark.path[-1] for mark in flow.marks}
    boxes: dict[int, tuple[str, list[int]]] = {}
    for block in flow.graph:
        box = folded.get(block, block)
        if box not in boxes:
            label = labels.get(box) or _label(flow, block, is_guard=block in guards)
            boxes[box] = f"t: {label}" if box in exits else label, []
        for successor in flow.graph[block]:
            target = folded.get(successor, successor)
            if block not in folded or target != box:
                boxes[box][1].append(target)
    return boxes


def _label(flow: FlowGraph, block: int, *, is_guard: bool) -> str:
    facts = flow.graph.nodes[block]
    lines = facts["lines"]
    label = f"line {lines[0]}" if lines else "no line"
    if len(lines) > 1:
        label = f"lines {lines[0]}-{lines[-1]}"
    if is_guard:
        return f"{label}, guard"
    if facts["is_handler"]:
        return f"{label}, handler"
    if not flow.graph[block]:
        return f"{label}, {'raise' if 'RAISE' in facts['last_opcode'] else 'return'}"
    return label


def _summary(flow: FlowGraph) -> str:
    blocks = count(len(flow.graph), "basic block")
    if not flow.marks:
        return f"{blocks}, and no intact graph"
    marked = len({block for mark in flow.marks for block in mark.blocks})
    return f"{blocks}, {marked} of them in {count(len(flow.marks), 'graph')} of the mark"


def _piece(mark: GraphMark) -> str:
    return "" if mark.w is None else f"piece {mark.piece} of w = {mark.w}"


def _lanes(jumps: list[tuple[int, int]], rows: int) -> dict[tuple[int, int], int]:
    """Give each jump a lane beside the column, outside those of the shorter ones that it passes."""
    lanes, taken = {}, [0] * rows
    for jump in sorted(jumps, key=lambda jump: abs(jump[0] - jump[1])):
        first, end = min(jump), max(jump) + 1
        lanes[jump] = 1 + max(taken[first:end])
        taken[first:end] = [lanes[jump]] * (end - first)
    return lanes


def _box(x: int, y: int, label: str, *, is_mark: bool) -> str:
    stroke, fill = (_GOLD, _PALE_GOLD) if is_mark else (_GREY, _PALE_GREY)
    return (
        f'<rect x="{x}" y="{y}" width="{_BOX_WIDTH}" height="{_BOX_HEIGHT}" rx="4" fill="{fill}" '
        f'stroke="{stroke}"/>'
        f'<text x="{x + _BOX_WIDTH // 2}" y="{y + 19}" text-anchor="middle">{label}</text>'
    )


def _link(left: int, start: int, end: int, lane: int) -> str:
    """Draw an arrow between two boxes, given by their tops: straight down, or along a lane."""
    if lane:
        line = f"M{left} {start + 20}h{-_LANE * lane - 4}V{end + 8}H{left - 6}"
        head = f"M{left} {end + 8}l-7 -3.5v7z"
    else:
        middle = left + _BOX_WIDTH // 2
        line = f"M{middle} {start + _BOX_HEIGHT}V{end - 6}"
        head = f"M{middle} {end}l-3.5 -7h7z"
    return (
        f'<path d="{line}" fill="none" stroke="{_GREY}" stroke-width="1.3"/>'
        f'<path d="{head}" fill="{_GREY}"/>'
    )


def _panel(mark: GraphMark, box_middle: int) -> drawing.Figure:
    """Draw a graph in a frame, with a line to its box."""
    lines = list(drawing.caption(mark.number, mark.form))
    if mark.w is not None:
        lines.insert(1, f'<tspan font-weight="bold">It is {_piece(mark)}</tspan>')
    width, height, elements = drawing.draw(mark.number, mark.form, lines=lines)
    frame = (
        f'<rect width="{width}" height="{height}" rx="6" fill="#fffdf6" stroke="{_GOLD}"/>'
        f'<path d="M{-_GAP} {box_middle}L0 {min(box_middle, height - _MARGIN)}" '
        f'stroke="{_GOLD}" stroke-dasharray="3 3"/>'
    )
    return drawing.Figure(width, height, frame + elements)
