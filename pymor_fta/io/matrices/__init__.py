"""Readers of matrices and tables."""
