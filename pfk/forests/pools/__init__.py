"""Grow many forests in one array, called a pool. Nothing here changes a draw.

`growth` is the inner loop, on the arrays of `layout`, `placement`, `history` and `usage`. `kernel`
gives it the forests of a Metropolis step. `rounds` and the `traced_` modules feed the kernel inside
a JAX trace, for `cftp` and `metropolis_step`. The `host_` modules feed it from Python, for
`sample`, the pilot and studies.
"""
