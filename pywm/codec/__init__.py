"""The codec of Mpanti and Nikolopoulos (arXiv 1607.02281), which encodes a number as a graph.

A number w becomes a self-inverting permutation (SiP), and the permutation becomes a flow-graph. The
graph is one path from a node s to a node t. Each node in between also has one *back edge*, to a
node that is earlier on the path. The back edges hold the number:

    >>> encode_sip(5)
    [4, 6, 7, 1, 5, 2, 3]
    >>> back_edges(5)
    [7, 5, 8, 6, 8, 7, 8]
    >>> decode_graph(encode_graph(5))
    5

A graph has one of three forms. "f1" and "f2" are the paper's two, and are called *full*. "half" is
the upper half of "f1", and holds the same number. All functions are pure, and take linear time.
"""

from pywm.codec.digraph import decode_graph, encode_graph, hamiltonian_path
from pywm.codec.forms import FORMS, Form, back_edges, decode_back_edges, edges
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
