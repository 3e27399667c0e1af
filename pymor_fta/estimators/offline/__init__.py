"""The half of the estimators that touches vectors of the full dimension."""
