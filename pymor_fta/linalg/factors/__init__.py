"""Factorisations of step matrices: dense, sparse, or through any pyMOR Solver."""
