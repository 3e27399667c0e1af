"""Built-in problems, assembled with scikit-fem, which is imported only when one of them is called."""

from pymor_fta.problems.cookie_problem import cookie, cookie3d
from pymor_fta.problems.heat_problem import heat
from pymor_fta.problems.plate_problem import plate
from pymor_fta.problems.wave_problem import wave

__all__ = ['cookie', 'cookie3d', 'heat', 'plate', 'wave']
