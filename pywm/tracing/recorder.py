"""`Recorder` tells the ledger about each copy that `stamp` writes."""

import platform
from pathlib import Path

from pywm.base.folders import sha256
from pywm.carriers.branches.bits import ID_BYTES
from pywm.containers.releases.release import python_in_name
from pywm.tracing.enrolment import Enrolment
from pywm.tracing.ledger import records
from pywm.tracing.ledger.records import Copy, ReleaseDigests, minor_version, packed
from pywm.tracing.ledger.store import Ledger
from pywm.watermark import traits
from pywm.watermark.build import Build
from pywm.watermark.copies import MarkedCopy
from pywm.watermark.inspection import Inspection


class Recorder:
    """A `Recorder` writes the ledger's rows for one release and its copies.

    `inspection` has the results of searching the first copy. `made_from` holds the w of each
    earlier recipient whose mark that search found.
    """

    def __init__(
        self, build: Build, enrolment: Enrolment, inspection: Inspection, made_from: tuple[int, ...]
    ) -> None:
        self._build, self._enrolment, self._made_from = build, enrolment, made_from
        key = enrolment.key
        self._input_sha256 = sha256(build.release.path)
        # If pywm adds no bytecode to a wheel, it can stamp a wheel for another Python version. In
        # that case, record the version in the wheel's name, and not the running version.
        running, wanted = platform.python_version(), python_in_name(build.release.path)
        self._python = wanted if wanted and wanted != minor_version(running) else running
        own_traits = b"".join(module.traits for module in build.surveyed.values())
        own_traits += b"".join(inspection.tags)
        self._traits = packed(traits.keyed(own_traits, key), traits.TRAIT_BYTES)
        numbers = {piece.number for piece in inspection.inherited.pieces}
        self._pieces = {records.piece_digest(number, key) for number in numbers}
        self._fixed_sites = inspection.fixed_sites
        self._digests: dict[object, ReleaseDigests] = {}

    def title_warnings(self, product: str, version: str) -> list[str]:
        """Return a warning if the ledger already uses this product and version for different code.

        `trace` would report that earlier release and the new release by the same name.
        """
        ledger = self._enrolment.ledger
        title, python = (product, version), minor_version(self._python)
        recorded = set()
        for entry in ledger.entries:
            for copy in entry.copies:
                digests = ledger.releases.get(copy.release_sha256)
                is_namesake = (copy.product, copy.version) == title
                if is_namesake and copy.output_sha256 == self._input_sha256:
                    return []  # The input is a copy of this very release, as in a resale.
                if digests and is_namesake and minor_version(copy.python) == python:
                    recorded.add(digests.traits)
        if not recorded or self._traits in recorded:
            return []
        name = f"{product} {version}".strip()
        return [f'the ledger has other code as "{name}"; give each release its own version']

    def record(self, marked: MarkedCopy, artifact: Path, product: str, version: str) -> None:
        """Add a copy to the ledger. `artifact` is the finished file or folder, which is hashed."""
        w = marked.payload.w
        person = self._enrolment.people[w]
        copy = Copy(
            product=product,
            version=version,
            input_sha256=self._input_sha256,
            output_sha256=sha256(artifact),
            python=self._python,
            time=records.now(),
            made_for=person.name,
            details=dict(person.details),
            made_from=self._made_from,
            form=self._form(),
        )
        digests = self.digests_of(marked)
        with Ledger(self._enrolment.ledger.path, self._enrolment.key) as ledger:
            ledger.record([(w, copy)], digests)

    def _form(self) -> str:
        """Return how the release ships its modules, for `Copy.form`."""
        shipping = self._build.shipping
        if self._build.native.modules_with_blanks:
            return "native"
        if not shipping.compiled:
            return "source"
        return "mixed" if shipping.as_source else "bytecode"

    def digests_of(self, marked: MarkedCopy) -> ReleaseDigests:
        """Return the ledger row that describes the release to which this copy belongs.

        Nearly always, all copies share one such row. A copy needs a separate row if one of its
        functions could not be marked, or if `_origin` gives a different result for that copy.
        """
        encoded = {name: sites for name, sites in marked.sites.items() if sites.set_ids}
        origin = self._origin(marked.payload.w)
        which = frozenset(encoded.items()), origin
        if which not in self._digests:
            # A function that could not be marked stays as written, so its sites are fixed too.
            variants = set(self._fixed_sites).union(*(sites.fixed for sites in encoded.values()))
            fixed = {site_id << 1 | bit for site_id, bit in variants}
            self._digests[which] = ReleaseDigests(
                sites=packed(marked.site_ids, ID_BYTES),
                traits=self._traits,
                fixed_sites=packed(fixed, records.VARIANT_BYTES),
                fixed_pieces=packed(self._pieces | origin, records.PIECE_BYTES),
            )
        return self._digests[which]

    def _origin(self, w: int) -> frozenset[int]:
        """Return a digest that identifies the reseller, or an empty set if this is no resale.

        The digest is stored among the fixed pieces. Its only purpose is to make the ledger record
        resold copies and ordinary copies as two different releases.

        Keeping the two releases apart guards against tampering. A release counts as a resale if all
        its copies were made from the reseller's copy. Its fixed evidence then counts against the
        reseller. Suppose that one release had both resold and ordinary copies. Somebody could then
        delete the records of the ordinary copies, and a leak of such a copy would accuse the
        reseller.
        """
        if not self._made_from:
            return frozenset()
        ws = sorted(self._made_from)
        # The reseller may be among the recipients of the new copies. That copy is not resold.
        if w in ws:
            ws.append(w)
        digest = self._enrolment.key.digest("made from", ",".join(map(str, ws)).encode())
        return frozenset([int.from_bytes(digest[: records.PIECE_BYTES])])
