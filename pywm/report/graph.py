"""The output of `pywm graph`: the graph of one number as text, JSON, DOT or SVG."""

import json
from collections.abc import Callable

from pywm.codec import Form, bitonic_runs, edges, encode_sip
from pywm.codec.forms import node_count
from pywm.report.drawing import as_svg, form_name, half_text, run_colours, runs_text


def as_text(w: int, form: Form, name: str = "w") -> str:
    """Return the steps from w to its graph, one on each line. `name` is the first line's title."""
    sip, top = encode_sip(w), node_count(w.bit_length(), form)
    back = edges(w, form)[top + 1 :]
    lines = {
        name: f"{w} (binary {w:b})",
        "form": form_name(w, form),
        "permutation": " ".join(map(str, sip)),
        "bitonic runs": runs_text(w),
        **({"nodes": half_text(w)} if form == "half" else {}),
        f"{form.upper()} path": f"s = {top + 1} -> {top} -> ... -> 1 -> 0 = t",
        "back edges": "  ".join(f"{node}->{target}" for node, target in back),
    }
    return "\n".join(f"{title:14}{text}" for title, text in lines.items())


def as_json(w: int, form: Form) -> str:
    sip = encode_sip(w)
    return json.dumps(
        {"w": w, "form": form, "sip": sip, "bitonic": bitonic_runs(sip), "edges": edges(w, form)}
    )


def as_dot(w: int, form: Form) -> str:
    colours = run_colours(w, form)
    lines = [f"digraph {form.upper()} {{", "  rankdir=LR;", "  node [shape=circle];"]
    lines.append(f'  label="{form_name(w, form)}";')
    for node, target in edges(w, form):
        style = f' [color="{colours[node]}", constraint=false]' if target > node else ""
        lines.append(f"  {node} -> {target}{style};")
    return "\n".join([*lines, "}"])


FORMATS: dict[str, Callable[[int, Form], str]] = {
    "text": as_text,
    "json": as_json,
    "dot": as_dot,
    "svg": as_svg,
}
