"""The greedy loop of all reductions."""

import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pymor.parallel.interface import WorkerPool
from pymor.parameters.base import Mu

from pymor_fta.algorithms.progress import logger, progress_bar
from pymor_fta.algorithms.results import GreedyStep, Reduction
from pymor_fta.algorithms.training import Sampler
from pymor_fta.algorithms.workers import check_pool, mapper
from pymor_fta.models.arguments import check_count

# The search compares this many parameters at a time. It does not depend on the pool, and so the result does not.
_BATCH = 16
# A reduction has stalled if its worst bound has not fallen by a tenth in this many steps. Without a cheap bound the
# reduced system may be unstable, and the error then wanders for long before it falls.
_PATIENCE, _UNSTABLE_PATIENCE = 20, 60


@dataclass(frozen=True)
class Measurement:
    """A bound with the tolerance that it has to meet. `caveat` says why it is not the reduced model's own bound."""

    bound: float
    tolerance: float
    parts: Mapping[str, float] = field(default_factory=dict)
    caveat: str = ''

    @property
    def excess(self) -> float:
        if self.bound == 0:
            return 0.0
        return self.bound / self.tolerance if self.tolerance and self.bound < np.inf else np.inf


Measure = Callable[[Any, Mu], Measurement]
Evaluate = Callable[[Sequence[Mu]], list[Measurement]]


class Greedy:
    """Extends `reductor` at the worst training parameter until all meet their tolerance. It keeps the history."""

    def __init__(
        self, reductor: Any, label: str, pool: WorkerPool | None, progress: bool | None, max_steps: int, max_size: int
    ) -> None:
        check_pool(pool)
        self.reductor, self.label, self.pool, self.progress = reductor, label, pool, progress
        self.max_steps, self.max_size = check_count('max_steps', max_steps, 0), check_count('max_size', max_size)
        self.history: list[GreedyStep] = []
        self._clock = time.perf_counter()

    def inner(self) -> 'Greedy':
        """A quiet loop on the same reductor, with a history of its own."""
        return Greedy(self.reductor, f'{self.label}, inner loop', self.pool, False, self.max_steps, self.max_size)

    def run(
        self,
        training: Sequence[Mu],
        measure: Measure,
        extend: Callable[[Mu, Measurement], Any],
        fresh: Sampler | None = None,
        fallback: Measure | None = None,
        survey: int | None = None,
    ) -> Reduction:
        """`extend` returns whether it added anything. `fallback` replaces measurements that have a caveat.

        Where measuring is dear, `survey` spread parameters stand for the training set until they meet the tolerance.
        """
        search = _LazySearch(training, survey or len(training))
        best: tuple[float, Any, Measurement] | None = None
        mark, waited, steps = np.inf, 0, 0
        with progress_bar(self.label, self.progress) as bar:
            while True:
                rom = self.reductor.reduce()
                with self._evaluator(rom, measure, fallback, bar) as evaluate:
                    mu, worst = search.worst(evaluate)
                    if worst.excess <= 1 and fresh is not None:
                        mu, worst = search.validate(evaluate, fresh(), mu, worst)
                self._record(mu, worst, bar)
                if worst.excess <= 1:
                    caveat = (
                        search.caveat and f'The model meets the tolerance by the exact gap, but it has {search.caveat}'
                    )
                    return Reduction(rom, self.reductor, not caveat, self.history, caveat)
                if best is None or worst.excess <= best[0]:
                    best = (worst.excess, rom, worst)
                mark, waited = (worst.excess, 0) if worst.excess < 0.9 * mark else (mark, waited + 1)
                if obstacle := self._obstacle(steps, waited, worst) or self._extend(extend, mu, worst):
                    figures = f'The worst bound is {best[2].bound:.2g}, for a tolerance of {best[2].tolerance:.2g}.'
                    reason = f'{obstacle} {figures}' + (f' The model has {best[2].caveat}' if best[2].caveat else '')
                    return Reduction(best[1], self.reductor, False, self.history, reason)
                steps += 1

    @contextmanager
    def resumable(self) -> Iterator[None]:
        """Hand the reductor to whoever interrupts the work."""
        try:
            yield
        except KeyboardInterrupt as interrupt:
            interrupt.reductor = self.reductor  # type: ignore[attr-defined]
            interrupt.add_note(
                'The work so far is in this exception\'s attribute "reductor". Pass it as reductor= to go on.'
            )
            raise

    def _obstacle(self, steps: int, waited: int, worst: Measurement) -> str:
        if steps >= self.max_steps:
            return f'The limit max_steps = {self.max_steps} was reached. Raise it, and pass the reductor to go on.'
        if max(map(len, self.reductor.bases.values())) >= self.max_size:
            return f'The limit max_size = {self.max_size} was reached. Raise it, or loosen the tolerance.'
        if waited >= (_UNSTABLE_PATIENCE if worst.caveat else _PATIENCE):
            return f'The bound has not fallen in {waited} steps. Loosen the tolerance, or narrow the parameter ranges.'
        return ''

    def _extend(self, extend: Callable[[Mu, Measurement], Any], mu: Mu, worst: Measurement) -> str:
        return '' if extend(mu, worst) else 'The bases span the snapshots of the worst parameter. Loosen the tolerance.'

    @contextmanager
    def _evaluator(self, rom: Any, measure: Measure, fallback: Measure | None, bar: Any) -> Iterator[Evaluate]:
        with mapper(self.pool, rom) as map_parameters:

            def evaluate(parameters: Sequence[Mu]) -> list[Measurement]:
                bar.refresh()
                pairs = zip(parameters, map_parameters(measure, parameters), strict=True)
                return [fallback(rom, mu) if fallback and found.caveat else found for mu, found in pairs]

            yield evaluate

    def _record(self, mu: Mu, worst: Measurement, bar: Any) -> None:
        sizes = {name: len(vectors) for name, vectors in self.reductor.bases.items()}
        start, self._clock = self._clock, time.perf_counter()
        self.history.append(GreedyStep(mu, worst.bound, worst.tolerance, worst.parts, sizes, self._clock - start))
        trial = '/'.join(str(size) for name, size in sizes.items() if not name.endswith('_test'))
        summary = f'size {trial}, bound {worst.bound:.1e}, tolerance {worst.tolerance:.1e}'
        logger.info(f'{self.label}: {summary} at {mu}')
        bar.set_postfix_str(summary, refresh=False)
        bar.update()


def warn_unless_converged(reduction: Reduction, name: str) -> Reduction:
    if not reduction.converged:
        warnings.warn(f'{name} did not converge. {reduction.reason}', RuntimeWarning, stacklevel=3)
    return reduction


class _LazySearch:
    """Remembers each parameter's last excess, to evaluate again only those that can still be the worst.

    That is a guess, which may cost a poorer choice. Convergence is decided on all parameters.
    """

    def __init__(self, training: Sequence[Mu], survey: int) -> None:
        self._training = list(training)
        self._excess = np.zeros(len(training))
        self._excess[np.linspace(0, len(training) - 1, survey).round().astype(int)] = np.inf
        self.caveat = ''

    def worst(self, evaluate: Evaluate) -> tuple[Mu, Measurement]:
        waiting = np.argsort(-self._excess, kind='stable')
        found: dict[int, Measurement] = {}
        shrinkage: list[float] = []
        largest = 0.0
        while len(waiting):
            unknown = int(np.isinf(self._excess[waiting]).sum())
            count = max(_BATCH, unknown if largest < np.inf else 0, len(found) if largest <= 1 else 0)
            batch, waiting = waiting[:count], waiting[count:]
            for i, measurement in zip(batch.tolist(), evaluate([self._training[i] for i in batch]), strict=True):
                if 0 < self._excess[i] < np.inf:
                    shrinkage.append(measurement.excess / self._excess[i])
                found[i], self._excess[i] = measurement, measurement.excess
                largest = max(largest, measurement.excess)
            factor = min(max(shrinkage, default=1.0), 1.0)
            if len(waiting) and largest > 1 and largest >= factor * self._excess[waiting[0]]:
                self._excess[waiting] *= factor or 1.0
                break
        self.caveat = next((measurement.caveat for measurement in found.values() if measurement.caveat), '')
        index = max(found, key=lambda i: found[i].excess)
        return self._training[index], found[index]

    def validate(self, evaluate: Evaluate, fresh: list[Mu], mu: Mu, worst: Measurement) -> tuple[Mu, Measurement]:
        """The worst of `mu` and the `fresh` parameters. Those that fail join the training set."""
        for candidate, measurement in zip(fresh, evaluate(fresh), strict=True):
            self.caveat = self.caveat or measurement.caveat
            if measurement.excess > 1:
                self._training.append(candidate)
                self._excess = np.append(self._excess, measurement.excess)
            if measurement.excess > worst.excess:
                mu, worst = candidate, measurement
        return mu, worst
