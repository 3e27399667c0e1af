"""The benchmarks of pymor-fta. See run.py."""
