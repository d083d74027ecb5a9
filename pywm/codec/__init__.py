"""The codec of Mpanti and Nikolopoulos (arXiv 1607.02281), as pure, linear-time functions."""

from pywm.codec.digraph import decode_graph, encode_graph, hamiltonian_path
from pywm.codec.flowgraph import FORMS, Form, back_edges, decode_back_edges, edges
from pywm.codec.permutation import bitonic_runs, decode_sip, encode_sip

__all__ = [
    "FORMS",
    "Form",
    "back_edges",
    "bitonic_runs",
    "decode_back_edges",
    "decode_graph",
    "decode_sip",
    "edges",
    "encode_graph",
    "encode_sip",
    "hamiltonian_path",
]
