"""Linear algebra of the full dimension. Only this layer knows whether there are entries to look at."""
