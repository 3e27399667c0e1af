"""From pyMOR's Operators to affine sums, with checked copies of their entries where those can be had."""
