"""`pywm.show`: a function's control flow and the graphs in it, as text, JSON, DOT or SVG.

A graph has dozens of basic blocks, which would hide the program's own. The text and the pictures
therefore show *boxes*: a box is either one block of the program or one whole graph. Each graph is
then shown in full separately.
"""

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
"""The most boxes that an SVG picture may have."""
# Lengths are in pixels. `_TOP` is where the first box starts, below the title. `_STEP` is the
# distance from the top of one box to the top of the next. `_LANE` is the distance between the
# arrows that run left of the boxes, and `_GAP` the distance from a box to its graph on the right.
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
    """Return the control flow of a module's functions and the graphs in them, as `pywm show` does.

    The module is never run. Only intact graphs are shown.

    Args:
        path: A .py file, or a .pyc file of any supported Python.
        function: The qualified name of the function to show, such as "Invoice.add". Without it,
            text and JSON list the functions that have graphs. A picture then shows the first of
            those functions, or the module's body if there are none.
        format: "text", "json", "dot" or "svg".
        key: A `Key` or the key's text. With a key, each graph is labelled with its w and its piece,
            if the file holds enough pieces to give w. PYWM_KEY and PYWM_KEY_FILE are ignored.

    Returns:
        The text, the JSON or the source of the picture, without a final newline.

    Raises:
        UsageError: The format or the key is not valid, or the module has no such function.
        InputError: The file is missing or damaged, or its source does not compile.
        LimitExceeded: The module is too large to show, or the function is too large for SVG.
    """
    return render(functions_in(path, function, key), format, is_chosen=function is not None)


def functions_in(path: StrPath, name: str | None, key: Key | str | None) -> list[FlowGraph]:
    """Return the functions of a file that are called `name`, or all of them if `name` is None.

    Several functions can have the same name, as lambdas do, or a property's getter and setter.
    """
    flows = list(flow_graphs(path, key=key))
    named = [flow for flow in flows if name in (None, flow.function)]
    if name is not None and not named:
        names = list(dict.fromkeys(flow.function for flow in flows))
        names.sort(key=lambda other: name not in other)  # Suggest names that contain `name` first.
        raise UsageError(f"{path}: no function {name}; choose from {listed(names, 10, ', ')}")
    return named


def render(flows: Sequence[FlowGraph], kind: str, *, is_chosen: bool) -> str:
    """Return `flows` in the format `kind`.

    `is_chosen` is true if the user named a function. Otherwise text and JSON leave out the
    functions that have no graph. A picture always shows one function.
    """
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
    """Return the function to draw: the first that has a graph, or else the first of all."""
    return next((flow for flow in flows if flow.marks), flows[0])


def say_what_is_drawn(flows: Sequence[FlowGraph]) -> str:
    """Return the message that says which function was drawn and why, for a user who named none."""
    marked = sum(bool(flow.marks) for flow in flows)
    if marked > 1:
        reason = f"the first of {marked:,} functions with graphs"
    else:
        reason = "the only function with graphs" if marked else "since no function has a graph"
    return f"drew {printable(_drawn(flows).function)}, {reason}; choose another with --function"


def as_list(marked: Sequence[FlowGraph]) -> str:
    """Return a line for each graph, with its function, form, number and piece."""
    rows = []
    for flow in marked:
        for mark in flow.marks:
            shape = f"{mark.form.upper()} of {mark.number}, {len(mark.path)} nodes"
            rows.append("\t".join(filter(None, [printable(flow.function), shape, _piece(mark)])))
    return "\n".join(rows) or _NO_GRAPH


def as_text(flows: Sequence[FlowGraph]) -> str:
    """Return a table of each function's boxes, followed by a description of each graph."""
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
    """Return each function's blocks, edges and graphs as JSON. No blocks are merged into boxes."""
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
    """Return a function in Graphviz's DOT language, with each graph as a cluster of its nodes."""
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
    """Return the lines of DOT for one graph: a frame around its nodes, and then its edges."""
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
    """Draw a function's boxes in a column, with each graph drawn in full beside its box."""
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
    """Return the label and the successors of each box.

    A box has the number of its block. The box of a graph has the number of the graph's first block,
    s. The block at which the program goes on after a graph gets "t:" before its label.
    """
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
    """Return the label of one of the program's blocks, such as "lines 3-5, return"."""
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
    """Return a phrase that counts a function's blocks, and those that belong to graphs."""
    blocks = count(len(flow.graph), "basic block")
    if not flow.marks:
        return f"{blocks}, and no intact graph"
    marked = len({block for mark in flow.marks for block in mark.blocks})
    return f"{blocks}, {marked} of them in {count(len(flow.marks), 'graph')} of the mark"


def _piece(mark: GraphMark) -> str:
    """Return a phrase such as "piece 2 of w = 20", or "" if the graph's w is unknown."""
    return "" if mark.w is None else f"piece {mark.piece} of w = {mark.w}"


def _lanes(jumps: list[tuple[int, int]], rows: int) -> dict[tuple[int, int], int]:
    """Give each jump a lane, so that the arrows beside the column do not overlap.

    A jump is a pair of rows. A lane is a vertical track left of the boxes, and lane 1 is the
    nearest. Short jumps are placed first, and each jump goes outside all placed jumps with which it
    shares a row. For example, (0, 2) and (5, 7) both get lane 1, and (0, 4) gets lane 2.
    """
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
    """Draw an arrow between the two boxes whose tops are at `start` and `end`.

    The arrow runs along `lane`, or straight down to the next box if `lane` is 0.
    """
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
    """Draw a graph in a frame, with a line to its box.

    `box_middle` is the distance from the top of the frame down to the middle of the box.
    """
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
