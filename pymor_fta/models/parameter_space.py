"""A model together with the parameters that it is meant for."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np
from pymor.parameters.base import Mu, ParameterSpace
from pymor.tools.random import get_rng

from pymor_fta.linalg.actions import real_matrix
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.models.posing.arguments import as_parameters
from pymor_fta.types import Array

_MAX_REJECTIONS = 100_000
_SAMPLES_PER_DIMENSION, _MAX_SAMPLES, _MAX_CORNERS = 50, 400, 256


class ScaledParameterSpace(ParameterSpace):
    """A box of parameters, of which some are sampled on a logarithmic scale.

    Parameters
    ----------
    parameters
        The names and sizes.
    ranges
        A pair (low, high) for each name.
    logarithmic
        The names whose scale is logarithmic.
    constraints
        As in pyMOR: a function that says whether a `Mu` of the box belongs to the space.

    Examples
    --------
    >>> space = ScaledParameterSpace({'k': 1}, {'k': (0.01, 100)}, logarithmic=['k'])
    >>> [round(float(mu['k'][0]), 9) for mu in space.sample_uniformly(3)]
    [0.01, 1.0, 100.0]
    """

    def __init__(
        self,
        parameters: Mapping[str, int],
        ranges: Mapping[str, tuple[float, float]],
        logarithmic: Iterable[str] = (),
        constraints: Callable[[Mu], bool] | None = None,
    ) -> None:
        parameters = as_parameters(parameters)
        self.logarithmic = frozenset([logarithmic] if isinstance(logarithmic, str) else logarithmic)
        if not isinstance(ranges, Mapping) or ranges.keys() != parameters.keys() or self.logarithmic - ranges.keys():
            raise ValueError(f'ranges must name all of the parameters {list(parameters)}, and logarithmic only those.')
        for name, pair in ranges.items():
            if real_matrix(pair, f'the range of {name}').shape != (2,) or pair[0] > pair[1]:
                raise ValueError(f'The range of {name} must be a pair (low, high) with low <= high, but is {pair}.')
            if name in self.logarithmic and pair[0] <= 0:
                raise ValueError(f'The range of {name} must be positive for a logarithmic scale, but is {pair}.')
        checked = {name: (float(low), float(high)) for name, (low, high) in ranges.items()}
        super().__init__(parameters, checked, constraints=constraints)

    def sample_uniformly(self, counts: int | Mapping[str, int]) -> list[Mu]:
        """A tensor grid with `counts` points a component, evenly spaced in each scale."""
        axes = [
            np.linspace(0, 1, counts[name] if isinstance(counts, Mapping) else counts)
            for name, size in self.parameters.items()
            for _ in range(size)
        ]
        return points_of(self, np.array(list(product(*axes))))

    def sample_randomly(self, count: int | None = None) -> Mu | list[Mu]:
        """`count` parameters, or a single one, drawn uniformly in each scale with pyMOR's random generator."""
        samples = random_points(self, 1 if count is None else count, get_rng())
        return samples[0] if count is None else samples

    def __repr__(self) -> str:
        parts = (
            f'{name} in [{low:g}, {high:g}]^{self.parameters[name]}' + ' (log)' * (name in self.logarithmic)
            for name, (low, high) in self.ranges.items()
        )
        return f'<ScaledParameterSpace: {", ".join(parts)}>'


def points_of(space: ParameterSpace, unit_points: Array) -> list[Mu]:
    """The rows of the unit cube mapped to `space` in its scale, less those that break its constraints."""
    values, start = {}, 0
    for name, size in space.parameters.items():
        (low, high), shares = space.ranges[name], unit_points[:, start : start + size]
        if name in getattr(space, 'logarithmic', ()):
            scaled = 10 ** (np.log10(low) * (1 - shares) + np.log10(high) * shares)
            scaled = np.where(shares == 0, low, np.where(shares == 1, high, scaled))
        else:
            scaled = low * (1 - shares) + high * shares
        values[name], start = np.clip(scaled, low, high), start + size
    points = (Mu({name: array[i].copy() for name, array in values.items()}) for i in range(len(unit_points)))
    return [mu for mu in points if not space.constraints or space.constraints(mu)]


def random_points(space: ParameterSpace, count: int, rng: np.random.Generator) -> list[Mu]:
    points: list[Mu] = []
    drawn = 0
    while len(points) < count:
        if drawn > _MAX_REJECTIONS and not points:
            raise ValueError('The constraints of the parameter space reject every sample. Give a list of parameters.')
        points += points_of(space, rng.random((count, space.parameters.dim)))
        drawn += count
    return points[:count]


def covering_points(space: ParameterSpace, rng: np.random.Generator) -> list[Mu]:
    """The centre, the corners, where bounds tend to be worst, and random points."""
    size = space.parameters.dim
    if 2**size <= _MAX_CORNERS:
        corners = np.array(list(product((0.0, 1.0), repeat=size)))
    else:
        corners = rng.integers(0, 2, (_MAX_CORNERS, size)).astype(float)
    fixed = points_of(space, np.vstack([np.full(size, 0.5), corners]))
    return fixed + random_points(space, min(_SAMPLES_PER_DIMENSION * size, _MAX_SAMPLES), rng)


@dataclass(frozen=True)
class Problem:
    """A full model `fom` with its `parameter_space`, which is None if it has no parameters.

    `load_problem` and the functions of `pymor_fta.problems` return one, and their docstrings have examples.
    """

    fom: OptimalControlModel
    parameter_space: ScaledParameterSpace | None
