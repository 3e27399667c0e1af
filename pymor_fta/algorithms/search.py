"""The search for the worst training parameter."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from pymor.parameters.base import Mu

from pymor_fta.algorithms.measurement import Measurement

# The search compares this many parameters at a time. It does not depend on the pool, and so the result does not.
_BATCH = 16


class Sample(NamedTuple):
    mu: Mu
    found: Measurement


Evaluate = Callable[[Sequence[Mu]], list[Sample]]


def worst_of(samples: Sequence[Sample]) -> Sample:
    return max(samples, key=lambda sample: sample.found.urgency)


def is_settled(samples: Sequence[Sample]) -> bool:
    """Whether more vectors would be in vain.

    Once a floor rules out convergence, all that are at their floor count as done. Between those and the parameters that
    pass there is always one more whose floor is just below its tolerance, so chasing these would have no end.
    """
    worst = worst_of(samples).found
    hopeless = any(not (found.met or found.improvable) for _, found in samples)
    return not worst.improvable or (hopeless and worst.excess <= 1)


class LazySearch:
    """Remembers each parameter's last excess, to evaluate again only those that can still be the worst.

    That is a guess, which may cost a poorer choice. Convergence is decided on all parameters.
    """

    def __init__(self, training: Sequence[Mu], survey: int | None) -> None:
        self.training = list(training)
        self._excess = np.zeros(len(training))
        self._excess[np.linspace(0, len(training) - 1, survey or len(training)).round().astype(int)] = np.inf

    def samples(self, evaluate: Evaluate, fresh: Callable[[], list[Mu]] | None) -> list[Sample]:
        """The likely worst parameters. If they reach their goal, all of them, and once settled, `fresh` ones too."""
        samples = self._likely_worst(evaluate)
        if fresh is None or not is_settled(samples):
            return samples
        unseen = evaluate(fresh())
        for mu, found in unseen:
            if not found.met:
                self.training.append(mu)
                self._excess = np.append(self._excess, found.excess)
        return samples + unseen

    def _likely_worst(self, evaluate: Evaluate) -> list[Sample]:
        waiting = np.argsort(-self._excess, kind='stable')
        samples: list[Sample] = []
        shrinkage: list[float] = []
        largest = 0.0
        while len(waiting):
            unknown = int(np.isinf(self._excess[waiting]).sum())
            count = max(_BATCH, unknown if largest < np.inf else 0, len(samples) if largest <= 1 else 0)
            batch, waiting = waiting[:count], waiting[count:]
            for i, sample in zip(batch.tolist(), evaluate([self.training[i] for i in batch]), strict=True):
                excess = sample.found.excess
                if 0 < self._excess[i] < np.inf:
                    shrinkage.append(excess / self._excess[i])
                samples.append(sample)
                self._excess[i], largest = excess, max(largest, excess)
            factor = min(max(shrinkage, default=1.0), 1.0)
            if len(waiting) and largest > 1 and largest >= factor * self._excess[waiting[0]]:
                self._excess[waiting] *= factor or 1.0
                break
        return samples
