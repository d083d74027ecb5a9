"""Everything that depends on the CPython version. Nothing here knows about watermarks.

There are two ways to read instructions, and both work for every supported version on any of them:
`flow_graph` decodes them all, and `listing` searches them. `reader` gets them out of a .pyc file.
Writing (`pyc`, `assemble`) is for the running version. So is what tells where a mark is safe:
`code_facts`, `symbols`, `plain_functions` and `interrupts`.
"""
