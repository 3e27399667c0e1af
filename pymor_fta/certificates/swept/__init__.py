"""Evidence from the two sweeps of one proposal, with the round-off floor that they leave."""
