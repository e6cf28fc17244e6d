"""What pfk would ask of a GPU, counted in the programs that XLA compiles for an A100."""
