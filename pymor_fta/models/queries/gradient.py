"""The derivative of the optimal cost with respect to the parameters."""

import numpy as np
from pymor.parameters.base import Mu

from pymor_fta.discrete.gap.answer import Answer
from pymor_fta.models.queries.many import Optimizer
from pymor_fta.types import Array


def cost_gradient(model: Optimizer, mu: Mu, optimum: Answer | None) -> dict[str, Array]:
    """`optimum` is None for a model whose control does not minimise its own cost."""
    gradient = {name: np.zeros(size) for name, size in model.parameters.items()}
    for name, slopes in gradient.items():
        for index, unit in enumerate(np.eye(len(slopes))):
            step = 1e-5 * (abs(mu[name][index]) or 1)
            above, below = (model.optimize(mu.with_(**{name: mu[name] + s * unit}), False) for s in (step, -step))
            slopes[index] = (above.cost - below.cost) / (2 * step)
    return gradient
