"""Built-in problems, assembled with scikit-fem, which is imported only when one of them is called."""

from pymor_fta.problems.cookies import cookie, cookie3d
from pymor_fta.problems.unit_square import heat, plate, wave

__all__ = ['cookie', 'cookie3d', 'heat', 'plate', 'wave']
