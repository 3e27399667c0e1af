"""The greedy loop of all reductions, and its search for the worst training parameter."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from pymor.parallel.interface import WorkerPool
from pymor.parameters.base import Mu

from pymor_fta.algorithms.measurement import Measurement
from pymor_fta.algorithms.results import GreedyStep, Reduction
from pymor_fta.algorithms.training import Sampler
from pymor_fta.messages import logger, progress_bar, warn_caller
from pymor_fta.models.posing.arguments import check_count
from pymor_fta.models.reduced import ReducedControlModel
from pymor_fta.models.solution import replace_lazily
from pymor_fta.parallel.pools import batches_of, check_pool, mapper
from pymor_fta.parallel.resources import single_blas_thread
from pymor_fta.reductors.base import Reductor

# A reduction has stalled if its worst bound has not fallen by a tenth in this many steps. Without a cheap bound the
# reduced system may be unstable, and the error then wanders for long before it falls.
_PATIENCE, _UNSTABLE_PATIENCE = 20, 60
_LOOSEN = ' Loosen the tolerance if the present bound will do.'
# The search compares this many parameters at a time. It does not depend on the pool, and so the result does not.
_BATCH = 16


class Sample(NamedTuple):
    mu: Mu
    found: Measurement


Evaluate = Callable[[Sequence[Mu]], list[Sample]]
Measure = Callable[[ReducedControlModel, Mu], Measurement]
Extend = Callable[[Mu, Measurement], int]
# Has the last word on a measurement, with the help of the full model.
Review = Callable[[Mu, Measurement], Measurement]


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

    def samples(self, evaluate: Evaluate, fresh: Sampler | None) -> list[Sample]:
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


@dataclass
class _Trail:
    """What a loop leaves behind: its best model, and the way back to the others."""

    best: ReducedControlModel | None = None
    stages: list[tuple[float, Mapping[str, int]]] = field(default_factory=list)
    """The worst excess and the sizes of each model that was not seen to fail."""
    failures: list[Sample] = field(default_factory=list)
    """The first failure of each of the others."""
    obstacle: str = ''
    final: list[Sample] = field(default_factory=list)
    """The measurements of `best` at all parameters, if it left nothing to improve."""

    def note(self, rom: ReducedControlModel, sizes: Mapping[str, int], samples: Sequence[Sample]) -> None:
        if failures := [sample for sample in samples if sample.found.failure]:
            self.failures.append(failures[0])
            return
        excess = max(1.0, *(sample.found.excess for sample in samples))
        if all(excess <= other for other, _ in self.stages):
            self.best = rom
        self.stages.append((excess, sizes))


class Greedy:
    """Extends `reductor` at the worst training parameter until all meet their tolerance. It keeps the history."""

    def __init__(
        self,
        reductor: Reductor,
        label: str,
        pool: WorkerPool | None,
        progress: bool | None,
        max_steps: int,
        max_size: int,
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
        extend: Extend,
        fresh: Sampler | None = None,
        review: Review | None = None,
        survey: int | None = None,
    ) -> Reduction:
        """The best model that answers at all training parameters. `extend` returns how many vectors it added.

        Where measuring is dear, `survey` spread parameters stand for the training set until they meet the tolerance.
        """
        search, first = LazySearch(training, survey), self._sizes()
        trail = self._loop(search, measure, extend, fresh, review)
        if trail.final and trail.best is not None:
            reason = _reason('', trail.final)
            return Reduction(trail.best, self.reductor, not reason, self.history, reason)
        for rom in self._candidates(trail, first):
            with self._evaluator(rom, measure, review) as evaluate:
                # The lazy search has skipped parameters. Those where another model failed are the likeliest to fail.
                for parameters in ([sample.mu for sample in trail.failures], search.training):
                    samples = evaluate(parameters)
                    if failures := [sample for sample in samples if sample.found.failure]:
                        trail.failures.append(failures[0])
                        break
                else:
                    return Reduction(rom, self.reductor, False, self.history, _reason(trail.obstacle, samples))
        mu, found = trail.failures[0]
        raise ValueError(
            f'No reduced model can be evaluated at all training parameters. {trail.obstacle} '
            f'At mu = {mu}, the reduced model fails with: {found.failure}'
        )

    def enrich(self, training: Sequence[Mu], measure: Measure, extend: Extend, survey: int | None = None) -> None:
        """The loop of `run` as one stage of a build, which needs the bases and no model."""
        self._loop(LazySearch(training, survey), measure, extend, None, None)

    @contextmanager
    def running(self) -> Iterator[None]:
        """The context of a whole build. It has one BLAS thread, and hands the reductor to whoever interrupts it."""
        try:
            with single_blas_thread():
                yield
        except KeyboardInterrupt as interrupt:
            interrupt.reductor = self.reductor  # type: ignore[attr-defined]
            interrupt.add_note(
                'The work so far is in this exception\'s attribute "reductor". Pass it as reductor= to go on.'
            )
            raise

    def _loop(
        self, search: LazySearch, measure: Measure, extend: Extend, fresh: Sampler | None, review: Review | None
    ) -> _Trail:
        trail = _Trail()
        mark, waited, steps = np.inf, 0, 0
        with progress_bar(self.label, self.progress) as bar:
            while True:
                rom = self.reductor.reduce()
                with self._evaluator(rom, measure, review, bar.refresh) as evaluate:
                    samples = search.samples(evaluate, fresh)
                mu, worst = worst_of(samples)
                bar.set_postfix_str(self._record(mu, worst), refresh=False)
                bar.update()
                trail.note(rom, self._sizes(), samples)
                if is_settled(samples):
                    return replace(trail, final=samples)
                mark, waited = (worst.excess, 0) if worst.excess < 0.9 * mark else (mark, waited + 1)
                obstacle = self._obstacle(steps, waited, worst)
                if not obstacle and not extend(mu, worst):
                    obstacle = 'The bases span the snapshots of the worst parameter.'
                if obstacle:
                    # No tolerance helps a model that has no bound, or no answer.
                    has_bound = worst.bound < np.inf and not worst.caveat
                    return replace(trail, obstacle=obstacle + _LOOSEN * has_bound)
                steps += 1

    def _candidates(self, trail: _Trail, first: Mapping[str, int]) -> Iterator[ReducedControlModel]:
        """The models of the loop from the best to the worst, and then ever smaller parts of the `first` bases."""
        if trail.best is not None:
            yield trail.best
        for _, sizes in sorted(trail.stages, key=lambda stage: (stage[0], -sum(stage[1].values())))[1:]:
            yield self.reductor.reduce(sizes)
        while max(first.values()) > 1:
            first = {name: (size + 1) // 2 for name, size in first.items()}
            yield self.reductor.reduce(first)

    def _obstacle(self, steps: int, waited: int, worst: Measurement) -> str:
        if steps >= self.max_steps:
            return f'The limit max_steps = {self.max_steps} was reached. Raise it, and pass the reductor to go on.'
        if (size := max(self._sizes().values())) >= self.reductor.workspace.capacity:
            return (
                f'The dense program of the limits or rates has room for {size} basis vectors, since its compressed '
                'outputs grow with the basis. Use fewer steps or outputs.'
            )
        if size >= self.max_size:
            return f'The limit max_size = {self.max_size} was reached. Raise it to go on.'
        if waited >= (_UNSTABLE_PATIENCE if worst.caveat else _PATIENCE):
            return f'The bound has not fallen in {waited} steps. Narrower parameter ranges may help.'
        return ''

    @contextmanager
    def _evaluator(
        self, rom: ReducedControlModel, measure: Measure, review: Review | None, tick: Callable[[], object] = tuple
    ) -> Iterator[Evaluate]:
        with mapper(self.pool, rom) as map_parameters:

            def evaluate(parameters: Sequence[Mu]) -> list[Sample]:
                results = []
                # A pool takes all at once. Otherwise the bar's clock goes on after each.
                for batch in [parameters] if self.pool else batches_of(parameters, 1):
                    tick()
                    results += map_parameters(partial(_travelling, measure), batch)
                pairs = zip(parameters, results, strict=True)
                return [Sample(mu, review(mu, found) if review else found) for mu, found in pairs]

            yield evaluate

    def _sizes(self) -> dict[str, int]:
        return {name: len(vectors) for name, vectors in self.reductor.bases.items()}

    def _record(self, mu: Mu, worst: Measurement) -> str:
        """Add a step to the history and to the log, and return its summary."""
        sizes = self._sizes()
        start, self._clock = self._clock, time.perf_counter()
        self.history.append(GreedyStep(mu, worst.bound, worst.tolerance, worst.parts, sizes, self._clock - start))
        trial = '/'.join(str(size) for name, size in sizes.items() if not name.endswith('_test'))
        summary = f'size {trial}, bound {worst.bound:.1e}, tolerance {worst.tolerance:.1e}'
        logger.info(f'{self.label}: {summary} at {mu}')
        return summary


def warn_unless_converged(reduction: Reduction, name: str) -> Reduction:
    if not reduction.converged:
        warn_caller(f'{name} did not converge. {reduction.reason}')
    return reduction


def _travelling(measure: Measure, rom: ReducedControlModel, mu: Mu) -> Measurement:
    """Only the exact gap needs the solution, and not its outputs, which may be of full size."""
    found = measure(rom, mu)
    needed = found.solution if found.caveat else None
    return replace(found, solution=needed and replace_lazily(needed, final_output=np.zeros(0), outputs=None))


def _reason(obstacle: str, samples: Sequence[Sample]) -> str:
    """Why a model with these measurements at all its training parameters has not converged, if it has not."""
    # Without an obstacle, the search has left those that could still pass because of one that cannot.
    mu, worst = worst_of([sample for sample in samples if obstacle or not sample.found.improvable] or samples)
    caveat = worst.caveat or next((found.caveat for _, found in samples if found.caveat), '')
    if worst.met and not obstacle:
        return caveat and f'The model meets the tolerance by the exact gap, but it has {caveat}'
    figures = worst.describe(mu, max((found.goal for _, found in samples if not found.met), default=0.0))
    return ' '.join(filter(None, [obstacle, figures, caveat and f'The model has {caveat}']))
