"""Limits on outputs and on rates: a dense quadratic program, and the duality gap that certifies its result."""
