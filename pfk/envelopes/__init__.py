"""Exact draws by rejection from a proved upper bound on the density of a whole path.

`rejection` accepts or rejects the proposals. `hull`, `grid` and `gaussian` each build one kind of
bound and propose paths from it, at a cost linear in their length.
"""
