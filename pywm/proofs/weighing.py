"""Holding a proof against a scan, with neither key nor ledger."""

from collections.abc import Set

from pywm.carriers.branches.tallies import FoundSites, Selection
from pywm.carriers.graphs.combine import match_bits
from pywm.carriers.graphs.pieces import Group
from pywm.ledger.records import W_BITS
from pywm.proofs.proof_file import Proof
from pywm.searching.evidence import Mark, weigh_mark
from pywm.searching.scanning import Scan


def weigh_proof(proof: Proof, found: Scan, sites: FoundSites) -> Mark:
    """No checkpoint fixes what is left out, so leaving out may only ever lower the evidence."""
    whole = _weigh(proof, found, sites, frozenset(), frozenset())
    if not (proof.left_out_sites or proof.left_out_pieces):
        return whole
    rest = _weigh(proof, found, sites, proof.left_out_sites, proof.left_out_pieces)
    return min(rest, whole, key=lambda mark: mark.evidence_bits)


def _weigh(
    proof: Proof, found: Scan, sites: FoundSites, without_ids: Set[int], without_pieces: Set[int]
) -> Mark:
    numbers = {piece.number for piece in found.graphs}
    matching = numbers.intersection(proof.mark.pieces) - without_pieces
    pieces = tuple(piece for piece in found.graphs if piece.number in matching)
    graph_bits = match_bits(len(matching), [len(numbers)], Group(W_BITS, label=0))

    ids = sites.ids if proof.sites.ids is None else proof.sites.ids
    selection = Selection(frozenset(ids - without_ids), doubled=proof.sites.doubled)
    tallies = sites.tallies_for([selection])
    pattern = int.from_bytes(proof.mark.pattern)
    return weigh_mark(int(proof.record.w), pieces, graph_bits, sites, tallies, pattern)
