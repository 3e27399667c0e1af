"""Models from files and to files: matrices, problem files and stored reduced models."""
