"""Dense quadratic programs with limits on the unknowns alone."""

import daqp
import numpy as np

from pymor_fta.solvers.least_distance import DAQP_INFINITY, DAQP_OPTIMAL
from pymor_fta.types import Array


def active_limits(hessian: Array, slope: Array, lower: Array, upper: Array) -> Array | None:
    """DAQP's guess for the minimiser of ½ vᵀ `hessian` v + slopeᵀv: 1 at an upper limit, −1 at a lower one, else 0."""
    # Its tolerances are absolute.
    size = np.abs(slope / hessian.diagonal()).max()
    if not (0 < size < np.inf and np.isfinite(hessian).all()):
        return None
    upper, lower = (np.clip(side / size, -DAQP_INFINITY, DAQP_INFINITY) for side in (upper, lower))
    options = {'primal_tol': 1e-12, 'iter_limit': 1000 + 20 * len(slope)}
    _, _, flag, details = daqp.solve(hessian, slope / size, np.zeros((0, len(slope))), upper, lower, **options)
    return np.sign(details['lam']) if flag == DAQP_OPTIMAL else None
