"""Everything that depends on the CPython version. Nothing here knows about watermarks.

Reading (`versions`, `reader`, `flow`, `effects`) works for every supported version on any of them.
Writing (`pyc`, `survey`, `assemble`, `splice`, `editable`) is for the running one.
"""
