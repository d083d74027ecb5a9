"""Writing graphs into bytecode. `planner` picks the hosts, and `inject` splices the graphs in.

A graph is either `guarded`, and never runs, or `live`, and runs on import. Those two modules make
the instructions of a graph's nodes, and `layout` makes the jumps between the nodes.
"""
