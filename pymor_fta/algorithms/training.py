"""Training parameters."""

from collections.abc import Callable, Iterable, Mapping
from typing import TypeAlias

import numpy as np
from pymor.parameters.base import Mu, Parameters, ParameterSpace

from pymor_fta.models.parameter_space import covering_points, random_points
from pymor_fta.models.posing.arguments import parse_mu
from pymor_fta.types import MuLike

_FRESH_SAMPLES = 100

# What a user may give as a set of parameters. A model without parameters needs none.
Training: TypeAlias = ParameterSpace | Iterable[MuLike] | None
Sampler = Callable[[], list[Mu]]


def training_set(parameters: Parameters, training: Training, name: str = 'training') -> tuple[list[Mu], Sampler | None]:
    """The distinct parameters to train on, and for a parameter space a source of fresh ones. Both are reproducible."""
    if isinstance(training, ParameterSpace):
        if training.parameters != parameters:
            raise ValueError(
                f'{name} has the parameters {dict(training.parameters)}, but the model {dict(parameters)}.'
            )
        if not np.isfinite(list(training.ranges.values())).all():
            raise ValueError(f'{name}: the ranges must be finite.')
        if parameters:
            rng = np.random.default_rng(240815900)
            return _distinct(covering_points(training, rng)), lambda: random_points(training, _FRESH_SAMPLES, rng)
        training = None
    if training is None and not parameters:
        return [Mu()], None
    if not isinstance(training, Iterable) or isinstance(training, Mapping | Mu | str):
        raise ValueError(f'{name} must be a ParameterSpace or a list of values for the parameters {dict(parameters)}.')
    try:
        points = _distinct(parse_mu(parameters, mu) for mu in training)
    except ValueError as error:
        raise ValueError(f'{name}: {error}') from None
    if not points:
        raise ValueError(f'{name} is empty.')
    return points, None


def key_of(mu: Mu) -> bytes:
    return mu.to_numpy().tobytes()


def _distinct(points: Iterable[Mu]) -> list[Mu]:
    return list({key_of(mu): mu for mu in points}.values())
