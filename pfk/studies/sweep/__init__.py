"""The transfer matrix for long polymers, with the environment made as it is needed.

A *sweep* computes the partition function of every site, one time after another. The values at one
time are a *row*. Sites are indexed by their counts of up steps, `ups`; see `pfk.models.lattice`. In
shapes, E counts environments, P times and D transverse dimensions.
"""
