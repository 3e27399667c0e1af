"""Blocks of vectors, matrices, their factors, bases and spectra."""
