"""A full model with many inputs: its sparse weight, limits under that weight, and the gain of its final output."""
