"""The immutable problem and its solution."""
