"""What the reductions return."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pymor.parameters.base import Mu

from pymor_fta.algorithms.training_variants import Variants
from pymor_fta.models.reduced import ReducedControlModel
from pymor_fta.reductors.base import Reductor


@dataclass(frozen=True)
class GreedyStep:
    """One search for the worst training parameter. See `reduce` for an example.

    Attributes
    ----------
    mu
        The parameter whose bound exceeds its tolerance most. Bounds at their round-off floor come last. The last step
        of a converged reduction compares all training parameters, and the other steps those that are likely the worst.
    max_bound, tolerance
        The absolute bound at `mu`, and the tolerance that was asked for there. Only the bound of an optimal control of
        zero may exceed it in a converged reduction.
    parts
        The parts of that bound.
    sizes
        The size of each basis.
    seconds
        The time since the step before, or since the start.
    """

    mu: Mu
    max_bound: float
    tolerance: float
    parts: Mapping[str, float]
    sizes: Mapping[str, int]
    seconds: float

    def __repr__(self) -> str:
        return f'<GreedyStep: bound {self.max_bound:.2g} at {self.mu}, sizes {dict(self.sizes)}, {self.seconds:.2g} s>'


@dataclass(frozen=True)
class Reduction:
    """A reduced model with the record of how it was built. See `reduce` for an example.

    Printing it also shows the `certificate`.

    Attributes
    ----------
    rom
        The reduced model. It answers at all training parameters, and its bounds hold, converged or not.
    reductor
        Holds the bases. It reconstructs full vectors, and a later reduction can go on from it.
    converged
        Whether the bounds of `rom` meet the tolerance on the training set. Reaching the round-off floor is not enough.
    history
        A `GreedyStep` for each search.
    reason
        Why the reduction did not converge, or an empty string.
    partial_certificate
        Where `rom` has bounds if that is in part of the range only, or else an empty string.
    """

    rom: ReducedControlModel
    reductor: Reductor
    converged: bool
    history: list[GreedyStep]
    reason: str = ''
    partial_certificate: str = ''

    @property
    def seconds(self) -> float:
        """The offline time."""
        return sum(step.seconds for step in self.history)

    @property
    def certificate(self) -> str:
        """Which bound was chosen: `bounds.method` at the parameter that was the hardest to certify in the last step.

        If the bound covers only part of the range, this says which part.
        """
        if self.partial_certificate:
            return self.partial_certificate
        # A grid that is too long for one program was trained on its first steps.
        steps = self.reductor.workspace.setup.program_steps or self.rom.system.time_grid.steps
        bounds = Variants(steps).main(self.rom).optimize(self.history[-1].mu).bounds
        assert bounds is not None
        return bounds.method

    def __getstate__(self) -> dict[str, Any]:
        # A reduced model alone pickles without its basis.
        return vars(self) | {'full_states': self.rom.full_states}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if (full_states := state.pop('full_states')) is not state['rom'].full_states:
            state['rom'] = state['rom'].with_(full_states=full_states)
        vars(self).update(state)

    def __str__(self) -> str:
        return f'{self!r}\ncertificate: {self.certificate}'

    def __repr__(self) -> str:
        status = 'converged' if self.converged else 'not converged'
        return f'<Reduction: {status} after {len(self.history)} steps and {self.seconds:.3g} s, {self.rom!r}>'
