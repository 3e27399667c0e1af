"""Linear algebra of the full dimension."""
