"""The reader of problem files."""
