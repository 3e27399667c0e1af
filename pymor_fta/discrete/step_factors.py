"""The factors of the step matrices at one parameter."""

import numpy as np
from pymor.parameters.base import Mu

from pymor_fta.discrete.system import REDUCED_CAUSES, System
from pymor_fta.lazy import lazy_property
from pymor_fta.solvers.dirichlet import rounded
from pymor_fta.solvers.factors.condition import SINGULAR_CONDITION, entrywise_condition
from pymor_fta.solvers.factors.dense import DensePencil
from pymor_fta.solvers.matrices import combine, has_entries
from pymor_fta.solvers.operators.affine import AffineTable
from pymor_fta.types import Factor, Pencil, SingularError


class StepFactors:
    """Factorises each distinct E − θτ_kA_k of `system` once, as long as the factors fit the memory budget.

    With `share`, dense steps may share a factorisation, and the caller checks the result.
    """

    def __init__(self, system: System, mu: Mu, E: AffineTable, A: AffineTable, share: bool) -> None:
        self._system, self._mu, self._E, self._A, self._share = system, mu, E, A, share
        if not E.terms + A.terms:
            raise SingularError('A and E are both zero, so the equations determine no state.')
        reaches = system.grid.theta * system.grid.widths
        self._weights = np.hstack([E.table.repeat(len(reaches), 0), A.table * -reaches[:, None]])
        # The slot of a step is the first step that has its matrix.
        first_use: dict[bytes, int] = {}
        keys = np.ascontiguousarray(rounded(self._weights)).view(f'V{self._weights[0].nbytes}').ravel().tolist()
        self._slots = list(map(first_use.setdefault, keys, range(len(keys))))
        self.distinct = len(first_use)
        self._factors: dict[int, Factor] = {}
        self._conditions: dict[int, float] = {}
        self.tests_conditions = False
        """Whether a matrix is refused if rounding decides its inverse."""

    def of(self, k: int, backwards: bool = False) -> Factor:
        """The factor of step k, in a sweep that runs forwards or `backwards`."""
        return self._factors.get(self._slots[k]) or self._factorize(k, backwards)

    def at_hand(self) -> list[Factor | None]:
        """The factor of each step, where it is kept."""
        return list(map(self._factors.get, self._slots))

    @property
    def count(self) -> int:
        """How many are kept."""
        return len(self._factors)

    @property
    def dense_and_symmetric(self) -> bool:
        return isinstance(self._pencil, DensePencil) and self._pencil.symmetric

    def take_over(self, other: 'StepFactors') -> None:
        """Keep those factors of the same terms on an `other` grid that these steps need too."""
        known = other.by_weights()
        keys = {slot: self._weights[slot].tobytes() for slot in set(self._slots)}
        self._factors = {slot: known[key] for slot, key in keys.items() if key in known}

    def by_weights(self) -> dict[bytes, Factor]:
        return {self._weights[slot].tobytes(): factor for slot, factor in self._factors.items()}

    def release(self) -> None:
        self._factors.clear()

    def condition(self, k: int) -> float:
        """By how much the matrix of step k amplifies a relative change of its entries. Infinite if they are hidden."""
        slot = self._slots[k]
        if slot not in self._conditions and all(map(has_entries, self._E.terms + self._A.terms)):
            envelope = combine(np.abs(self._weights[slot]), self._E.magnitude.terms + self._A.magnitude.terms)
            self._conditions[slot] = entrywise_condition(self.of(k), envelope, self._system.rows.free)
        return self._conditions.get(slot, np.inf)

    def explained(self, cause: SingularError) -> SingularError:
        """The error of a factorisation or of a solve, in the user's terms."""
        if self._system.projected:
            return SingularError(f'The reduced step matrix is singular at mu = {self._mu}. {REDUCED_CAUSES}')
        if self.tests_conditions:
            return SingularError(
                f'A and E: E is singular, and so is the step matrix E - theta*tau*A at mu = {self._mu} ({cause}). The '
                'equations then leave some unknowns undetermined, as in a singular pencil. Ground each floating part, '
                'fix one value of a pressure or a potential, and remove redundant constraints.'
            )
        return SingularError(
            f'A and E: the step matrix E - theta*tau*A is singular at mu = {self._mu} ({cause}). '
            'Check their signs and boundary conditions, or change the time_grid.'
        )

    @lazy_property
    def _pencil(self) -> Pencil:
        system = self._system
        if system.E.separable and system.A.separable:
            return system.shared_step_pencil if self._share else system.step_pencil
        return system.rows.pencil(self._E.terms + self._A.terms, system.solver)

    def _factorize(self, k: int, backwards: bool) -> Factor:
        """Factorise step k together with as many of the steps ahead as the budget holds."""
        capacity = max(1, int(self._system.factor_budget // max(self._pencil.factor_bytes, 1)))
        ahead = list(dict.fromkeys(self._slots[k::-1] if backwards else self._slots[k:]))[:capacity]
        missing = [slot for slot in ahead if slot not in self._factors]
        behind = sorted(self._factors.keys() - set(ahead), key=lambda slot: abs(slot - k))
        for slot in behind[capacity - len(ahead) :]:
            del self._factors[slot]
        try:
            self._factors.update(zip(missing, self._pencil.factorize(self._weights[missing]), strict=True))
            if self.tests_conditions and any(self.condition(slot) > SINGULAR_CONDITION for slot in missing):
                raise SingularError('rounding decides its inverse')
        except SingularError as error:
            raise self.explained(error) from error
        return self._factors[self._slots[k]]
