"""Graphs into code objects.

`hosts` says where graphs could go and `plan` where they will. `template` builds each module once,
with a slot of fixed size per graph, and only filling the slots depends on w.
"""
