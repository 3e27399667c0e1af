"""Projection of a model onto given bases."""
