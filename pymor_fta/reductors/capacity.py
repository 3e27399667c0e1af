"""How many basis vectors the dense program of a reduced model has room for."""

from bisect import bisect
from dataclasses import replace

import numpy as np

from pymor_fta.discrete.cost import Cost
from pymor_fta.discrete.limits.program import check_size
from pymor_fta.discrete.system import System
from pymor_fta.reductors.projection import Projector
from pymor_fta.solvers.operators.affine import Affine


def basis_capacity(system: System, cost: Cost, projector: Projector) -> float:
    """The largest size of a basis, or infinity if any fits. Raises if not even one vector does.

    Many outputs are compressed to the span of their targets and of the images of the basis, so they grow with it.
    """
    if not cost.needs_program:
        return np.inf
    misses = {name: miss for name in ('final', 'tracking') if (miss := getattr(cost, name)) is not None}
    targets = {name: span for name, miss in misses.items() if (span := projector.miss(name, miss)[-1]) is not None}

    def refusal(size: int) -> str:
        columns, compressed = projector.lifts.trial.shape[1] + size, {}
        for name, span in targets.items():
            operator = misses[name].operator
            rows = min(span.shape[1] + len(operator.terms) * columns, operator.shape[0])
            compressed[name] = replace(misses[name], operator=Affine(name, (rows, columns)))
        try:
            check_size(replace(cost, **compressed), len(system.grid.widths), reduced=True)
        except ValueError as error:
            return str(error)
        return ''

    if message := refusal(1):
        raise ValueError(message)
    sizes = range(1, system.rows.free_size + 1)
    fitting = bisect(sizes, False, key=lambda size: bool(refusal(size)))
    return fitting if fitting < len(sizes) else np.inf
