"""Expressions, and tables of coefficients over time."""
