"""Ways to choose the bases."""
