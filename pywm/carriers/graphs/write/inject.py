"""Putting graphs into a module's bytecode, in two stages.

1. The module gets a *placeholder* for each planned graph. A placeholder is a graph of the right
   size, whose backward jumps have arbitrary targets. This stage runs only once for all the copies
   that have the same bytecode.
2. In each copy, the placeholders are overwritten with the graphs of that copy's pieces.

Start reading at `plan_graphs` and `GraphWriter`.
"""

import random
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from itertools import islice
from posixpath import splitext
from types import CodeType
from typing import NamedTuple

from pywm.base.errors import InputError
from pywm.base.key import Key
from pywm.base.text import listed
from pywm.carriers.graphs.write import guarded, live
from pywm.carriers.graphs.write.hosts import BODY
from pywm.carriers.graphs.write.layout import Layout
from pywm.carriers.graphs.write.planner import ModulePlan, plan
from pywm.carriers.protocol import Draft, GraphQuota, Payload, Placement, Program, Writer
from pywm.codec import FORMS, Form, back_edges
from pywm.cpython import code_facts, pyc
from pywm.cpython.assemble import Constants, op, splice
from pywm.cpython.control_flow import Instruction
from pywm.cpython.pyc import CodePath

_PHRASES = 24
"""The most conditional jumps that `_phrases` examines in one module.

A *phrase* is a short condition from the module's own code. The nodes of a graph imitate phrases.
"""
_CANNOT_HOST = (
    "cannot take graphs, because the line table is not as CPython writes it; "
    "give pywm the source, or bytecode that no other tool has changed"
)


class Placeholder(NamedTuple):
    """The placeholder for one graph in a module."""

    offset: int
    """The position of the placeholder, in bytes.

    `_Injector` counts from the host's first instruction. `GraphWriter` then changes the offset to
    count from the start of the file.
    """
    layout: Layout
    serial: int
    """The graph's serial number in the plan, which picks its piece."""
    form: Form
    host: str
    """The qualified name of the host."""
    live: bool


_back_edges = lru_cache(maxsize=256)(back_edges)


@dataclass(frozen=True)
class GraphWriter:
    """The writer that puts graphs into the module `name`."""

    name: str
    bytecode: bytes
    """The unmarked module, to which the paths in `plan` refer."""
    plan: ModulePlan
    quota: GraphQuota
    form: Form | None
    """The form of every graph, or None to let pywm choose.

    With None, the top-up graphs are half graphs. Every other graph has one of the two full forms,
    F1 or F2.
    """
    key: Key

    def write(self, drafts: Sequence[Draft], payloads: Sequence[Payload]) -> list[Draft]:
        with_placeholders = cache(self._with_placeholders)
        module = f"{splitext(self.name)[0]}.pyc"
        written = []
        for draft, payload in zip(drafts, payloads, strict=True):
            data, placeholders, notes = with_placeholders(draft.data)
            pieces, patches, graphs = [], [], []
            for placeholder in placeholders:
                number = payload.pieces[placeholder.serial % len(payload.pieces)]
                pieces.append(number)
                patches.append(
                    (
                        placeholder.offset,
                        placeholder.layout.render(_back_edges(number, placeholder.form)),
                    )
                )
                graphs.append(
                    Placement(module, placeholder.host, placeholder.form, placeholder.live)
                )
            draft = replace(draft, data=data, patches=patches, pieces=pieces, graphs=graphs)
            written.append(replace(draft, notes=[*draft.notes, *notes]) if notes else draft)
        return written

    def _with_placeholders(self, data: bytes) -> tuple[bytes, list[Placeholder], list[str]]:
        """Put a placeholder for each planned graph into the module in `data`.

        Return the new module, its placeholders, and a note if some of the graphs found no place.
        """
        module, plan = pyc.load(data), self.plan
        if data != self.bytecode:
            plan = _moved(plan, pyc.load(self.bytecode), module)
        # The seed is the same whether the module came as .py or as .pyc.
        seed = self.key.digest("style", self.name.removesuffix("c").encode(errors="surrogatepass"))
        dialect = self.key.digest("dialect")[0]
        injector = _Injector(module, plan, self.quota, self.form, seed, dialect)
        marked = pyc.transform(module, injector.change)
        data = pyc.dump(marked)
        placeholders, offset = [], 0  # `pyc.walk` yields the hosts in their order in the file.
        for path, code in pyc.walk(marked):
            if path in injector.placeholders:
                offset = data.index(code.co_code, offset)
                for placeholder in injector.placeholders[path]:
                    placeholders.append(placeholder._replace(offset=offset + placeholder.offset))
                offset += len(code.co_code)
        return data, placeholders, [f"{self.name}: {_CANNOT_HOST}"] if injector.unplaced else []


class _UnfitModule(NamedTuple):
    """The writer of a module that cannot take graphs. It only tells the user so."""

    name: str

    def write(self, drafts: Sequence[Draft], payloads: Sequence[Payload]) -> list[Draft]:
        note = f"{self.name}: {_CANNOT_HOST}"
        return [replace(draft, notes=[*draft.notes, note]) for draft in drafts]


def plan_graphs(program: Program) -> dict[str, Writer]:
    """Return a writer for each module that is to get graphs.

    A compiled module that cannot take graphs gets a writer too. That writer only adds a note.
    """
    if program.carrier == "branches":
        return {}
    compiled = program.compiled & program.files.keys()
    hosts = {name for name in compiled if program.outlines[name].can_host}
    writers: dict[str, Writer] = {name: _UnfitModule(name) for name in compiled - hosts}
    if writers and writers.keys() == program.files.keys():
        raise InputError(f"{listed(sorted(writers), 3)}: {_CANNOT_HOST}")
    if not hosts:
        return writers
    key, quota = program.key or Key("plain"), program.quota
    return writers | {
        name: GraphWriter(name, program.files[name], module_plan, quota, program.form, key)
        for name, module_plan in plan(program, hosts, key).items()
    }


def _moved(plan: ModulePlan, old: CodeType, new: CodeType) -> ModulePlan:
    """Translate the paths in `plan`, which refer to the module `old`, so that they refer to `new`.

    A path locates a function by its indices in `co_consts`. Rewriting the sites of a module can
    change those indices. The functions stay in the same order, so they are paired by that order.
    """
    pairs = zip(pyc.walk(old), pyc.walk(new), strict=True)
    paths = {old_path: new_path for (old_path, _), (new_path, _) in pairs}
    return replace(plan, guarded={paths[host]: serials for host, serials in plan.guarded.items()})


def _opening(code: CodeType) -> list[Instruction]:
    """Return the first instructions of a host. Its graphs imitate the style of that sample."""
    return list(islice(code_facts.decode(code), 200))


def _phrases(module: CodeType, seed: bytes) -> list[guarded.Phrase]:
    """Return some conditions from the module's own code. The nodes of graphs will imitate them."""
    codes = [code for _, code in pyc.walk(module)]
    chooser = random.Random(seed)
    chooser.shuffle(codes)
    found = guarded.collect_phrases(codes, _PHRASES)
    # Keep a random half, so that different keys use different conditions even in a small module.
    return chooser.sample(found, (len(found) + 1) // 2)


class _Injector:
    """The pass that puts placeholders into the planned hosts, and notes where they are."""

    def __init__(
        self,
        module: CodeType,
        plan: ModulePlan,
        quota: GraphQuota,
        form: Form | None,
        seed: bytes,
        dialect: int,
    ) -> None:
        self.placeholders: dict[CodePath, list[Placeholder]] = {}
        """The placeholders of each host, with offsets from the host's first instruction."""
        self._plan, self._quota, self._form, self._seed = plan, quota, form, seed
        self._dialect = dialect
        self.unplaced: list[int] = []
        """The serial numbers of the graphs that their planned hosts could not take.

        The module's body is changed last, so these graphs can still go into the body.
        """
        self._phrases = _phrases(module, seed) if plan.guarded and not quota.lean else []

    def change(self, path: CodePath, code: CodeType) -> CodeType:
        """Return one code object with its placeholders added, for `pyc.transform`."""
        serials = self._plan.guarded.get(path, [])
        if path == BODY:
            if self._plan.live:
                if marked := self._add_live(code):
                    code = marked
                else:
                    self.unplaced += self._plan.live
            serials, self.unplaced = serials + self.unplaced + self._plan.top_up, []
        if serials:
            if marked := self._add_guarded(path, code, serials):
                return marked
            self.unplaced += serials
        return code

    def _chooser(self, code: CodeType, purpose: str) -> random.Random:
        name = f"{purpose} {code.co_qualname}"
        return random.Random(self._seed + name.encode(errors="surrogatepass"))

    def _form_of(self, serial: int) -> Form | None:
        """Return the form of a graph, or None if `_splice` is to choose between F1 and F2."""
        return self._form or ("half" if serial in self._plan.top_up else None)

    def _add_guarded(self, path: CodePath, code: CodeType, serials: list[int]) -> CodeType | None:
        """Return `code` with guarded graphs at its entry, or None if it cannot take them."""
        chooser = self._chooser(code, "guarded")
        constants = Constants(code.co_consts)
        opening = _opening(code)
        vocabulary = guarded.Vocabulary(code, opening, chooser)
        parts: list[bytes | Layout] = []
        for serial in serials:
            nodes = self._quota.nodes_in(self._form_of(serial))
            lean = self._quota.lean or serial in self._plan.top_up
            layout = guarded.graph(
                nodes, vocabulary, self._phrases, chooser, dialect=self._dialect, lean=lean
            )
            guard = guarded.guard(layout.units, vocabulary, constants, chooser, self._dialect)
            parts += [guard, layout]
        entry = code_facts.entry_offset(code)
        return self._splice(
            path, code, opening, (entry, entry), parts, constants, serials, is_live=False
        )

    def _add_live(self, code: CodeType) -> CodeType | None:
        """Return the module's body with its live graphs, or None if it cannot take them."""
        chooser = self._chooser(code, "live")
        constants = Constants(code.co_consts)
        serials = self._plan.live
        loads = code_facts.replaceable_constants(code)
        if loads:
            (start, end, _, _), value = chooser.choice(loads)
        else:  # The result is discarded, but computing it still fails if a graph is cut out.
            start = end = code_facts.entry_offset(code)
            value = None
        nodes = self._quota.nodes_in(self._form)
        parts = live.compute(value, len(serials), nodes, constants, chooser)
        if not loads:
            parts.append(op("POP_TOP"))
        return self._splice(
            BODY, code, _opening(code), (start, end), parts, constants, serials, is_live=True
        )

    def _splice(
        self,
        path: CodePath,
        code: CodeType,
        opening: list[Instruction],
        span: tuple[int, int],
        parts: list[bytes | Layout],
        constants: Constants,
        serials: list[int],
        *,
        is_live: bool,
    ) -> CodeType | None:
        """Replace `span` of the host with `parts`, and record each `Layout` as a placeholder.

        Return the new host, or None if it cannot be changed.
        """
        # The first graph gets the form that looks more like the host, and later graphs alternate.
        # In F1, many back edges lead to the start of the graph. F1 therefore suits a host in which
        # several jumps have the same target. In F2, those back edges form nested loops.
        closest = 0 if code_facts.has_hub(opening) else 1
        new, placeholders = b"", list[Placeholder]()
        for part in parts:
            if isinstance(part, Layout):
                offset, serial = 2 * span[0] + len(new), serials[len(placeholders)]
                form = self._form_of(serial) or FORMS[(closest + len(placeholders)) % 2]
                placeholders.append(
                    Placeholder(offset, part, serial, form, code.co_qualname, is_live)
                )
                new += part.placeholder()
            else:
                new += part
        stack = live.STACK if is_live else guarded.Vocabulary.STACK
        result = splice(code, span, new, constants, stack=stack, traced=not is_live)
        if result:
            # Guarded graphs are added after any live graphs, but at the host's entry. The
            # placeholders of the live graphs therefore move along by the length of the new code.
            earlier = self.placeholders.get(path, [])
            moved = [
                placeholder._replace(offset=placeholder.offset + len(new))
                for placeholder in earlier
            ]
            self.placeholders[path] = placeholders + moved
        return result
