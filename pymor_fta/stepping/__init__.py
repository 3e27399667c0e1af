"""The system and the cost at one parameter, and their sweeps."""
