"""The only bridge between pyMOR's Operators and our affine sums."""
