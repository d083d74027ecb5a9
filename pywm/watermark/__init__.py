"""Marking and searching for one w, without a ledger.

The public functions are `prepare`, `embed`, `extract`, `verify`, `stress` and `flow_graphs`.
Marking plans a release in `build`, makes each copy in `copies`, and checks the first copy in
`inspection`. Searching collects pieces and sites in `scan`, and weighs them under the key in
`evidence`.
"""
