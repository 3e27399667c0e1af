"""Vectors of the full dimension in matrix notation, whether their entries can be read or not.

A *block* is a matrix of n rows and a few columns. It is a NumPy array where the entries can be had, which is much
faster, and otherwise a `VectorArray` of the user's space behind the view `Vectors`. Both take `@`, `.T @`, `+`, `-`,
`abs`, the scaling of columns and `[:, columns]`. The functions here do the rest, so each algorithm is written once.
"""
