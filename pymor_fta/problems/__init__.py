"""Built-in problems, assembled with scikit-fem, which is imported only when one of them is called."""

from pymor_fta.problems._cookie import cookie, cookie3d
from pymor_fta.problems._heat import heat
from pymor_fta.problems._wave import wave

__all__ = ['cookie', 'cookie3d', 'heat', 'wave']
