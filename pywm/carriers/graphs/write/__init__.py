"""Graphs into bytecode. `planner` picks the hosts, and `inject` splices the graphs in.

A graph is `guarded` and never runs, or `live` and runs on import. `layout` makes its jumps.
"""
