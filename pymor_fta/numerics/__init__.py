"""Sweeps, factorisations, coefficient tables, small optimisers and the gap formula. Nothing here knows a model."""
