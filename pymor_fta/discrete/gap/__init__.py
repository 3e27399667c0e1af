"""The duality gap: its formula, the sweeps that it rests on, its round-off floor, and the bounds that follow."""
