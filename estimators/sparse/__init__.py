"""Sparse symmetric algebra in 2x2 blocks: one block for each pair of complex unknowns."""
