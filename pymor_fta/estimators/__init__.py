"""Constants, residual norms and error bounds of reduced models."""
