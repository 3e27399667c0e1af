"""A regulator as C or as an FMU. The runtime is in `c/`, and an export only adds tables to it."""
