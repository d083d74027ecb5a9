"""The check that the input of `stamp` does not already carry a recipient's mark.

If the input carries a recipient's mark, every new copy will carry that mark too. Stamping such an
input is usually a mistake. The exception is a resale, in which the new copies go to that
recipient's customers.
"""

from collections.abc import Container, Iterator

from pywm.base.errors import InputError
from pywm.base.text import Remark, count, listed
from pywm.cpython.pyc import is_bytecode
from pywm.tracing.joined_ledgers import JoinedLedgers
from pywm.tracing.ledger.records import W_BITS, Contents
from pywm.tracing.matching import find_matches
from pywm.watermark.build import Build
from pywm.watermark.evidence import Evidence, Mark
from pywm.watermark.scan import Scan


def earlier_recipients(
    build: Build, found: Scan, ledger: Contents, *, allowed: bool
) -> tuple[tuple[int, ...], list[str]]:
    """Return the w of each recipient whose mark the input carries, and notes for the user.

    `found` has the evidence in the first copy, without the new mark. Raise `InputError` if the
    input carries a recipient's mark and `allowed` is false.
    """
    assert build.key
    ledgers = JoinedLedgers([ledger], build.key)
    evidence = Evidence(found, build.key, len(ledgers.entries), threshold=build.threshold)
    earlier: dict[int, tuple[str, Mark]] = {}
    notes: list[str] = []
    for mark, counts in find_matches(evidence, ledgers).matched:
        name = f'"{ledgers.entries[mark.w].recipient}"'
        if evidence.is_certain(mark.w, counts._replace(files=[])) or mark.w in evidence.opened:
            earlier[mark.w] = name, mark
        else:
            # The mark is only in a few scattered files, so the input is not this recipient's copy.
            # Give the user a note, and do not refuse the input. The ledger will record the sites of
            # those files as fixed, so `trace` will ignore them.
            notes.append(
                f"{listed(mark.branches.files, 3)}: came from the copy for {name}; where they ship "
                "unchanged, `trace` will not use them as evidence"
            )
    for w in evidence.opened:
        if w.bit_length() == W_BITS and w not in earlier:
            earlier[w] = f"a recipient in another ledger (w = {w})", evidence.extracted_mark(w)

    if earlier and not allowed:
        name, mark = next(iter(earlier.values()))
        raise InputError(
            f"{_location(mark) or build.release.path}: carries the mark of {name}, and so would "
            "these copies; stamp an unmarked input, or pass --allow-marked if they resell it"
        )
    names = [name for name, _ in earlier.values()]
    if names:
        notes.append(Remark(f"recording that these copies are made from that of {listed(names)}"))
        notes += _warning_on_resale(ledger, earlier.keys())
    elif evidence.opened:
        w = evidence.opened[0]
        notes.append(
            f"{_location(evidence.extracted_mark(w))}: already carries the mark {w}, and so will "
            "the copies; if a build hook marked it, build again with PYWM_UNMARKED=1"
        )
    elif found.pieces:
        notes.append(
            f"{found.pieces[0].location}: holds pieces that this key does not read; if it is a "
            "copy made under an earlier key, trace with both ledgers"
        )
    notes += _note_on_compiled_input(build, names)
    return tuple(earlier), notes


def _warning_on_resale(ledger: Contents, resellers: Container[int]) -> Iterator[str]:
    """Warn if a resale could weaken copies that have nothing but the branch mark.

    The reseller's variants of the sites become fixed, since every buyer gets them. Half of any
    other recipient's sites have the same variants by chance, so `trace` can no longer use those
    sites.
    """
    at_risk = [
        entry.recipient
        for entry in ledger.entries
        if entry.w not in resellers and any(copy.form == "source" for copy in entry.copies)
    ]
    if at_risk:
        yield (
            f"{listed(at_risk, 3)} got marked source; if that is the same code, this resale halves "
            "the sites by which it can be traced"
        )


def _note_on_compiled_input(build: Build, earlier: list[str]) -> Iterator[str]:
    """Yield a note if some modules came as .pyc files, whose sites pywm cannot mark.

    pywm can set a site only if it has the module's source.

    `earlier` are the names of the recipients whose marks the input carries.
    """
    compiled = sorted(filter(is_bytecode, build.shipping.markable))
    if compiled and build.options["carrier"] != "graphs":
        whose = f"the branch mark of {listed(earlier)}" if earlier else "any earlier branch mark"
        note = (
            f"{count(len(compiled), 'module')} came as .pyc ({listed(compiled, 3)}), which will "
            f"keep {whose} and get none for these recipients"
        )
        # Advise stamping the source, except in a resale, which has to start from the marked copy.
        yield Remark(note if earlier else f"{note}; to give them one, stamp the source")


def _location(mark: Mark) -> str | None:
    """Return a file that holds evidence of `mark`, if there is one."""
    return next((evidence.location for evidence in mark.pieces or mark.weighed), None)
