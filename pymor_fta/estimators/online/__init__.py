"""The half of the estimators that a reduced model keeps. Its cost does not depend on the full dimension."""
