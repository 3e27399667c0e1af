"""What second-order systems need of entries and of solvers."""
