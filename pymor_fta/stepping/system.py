"""The linear system E x' = A x + B u + F w + f, y = C x, as affine sums."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import numpy as np
from pymor.parameters.base import Mu
from pymor.solvers.interface import Solver

from pymor_fta.cache import Cache
from pymor_fta.linalg.factors.dense import DensePencil
from pymor_fta.linalg.matrices import is_symmetric, is_zero
from pymor_fta.operators.affine import Affine, AffineTable
from pymor_fta.operators.boundary_rows import driven_rows_hint
from pymor_fta.operators.dirichlet import DirichletRows
from pymor_fta.parallel.resources import spare_memory
from pymor_fta.types import Array, Block, Factor, Grid, Pencil, SingularError

# The size up to which a sparse system is treated like a reduced one.
_SMALL = 1000

REDUCED_CAUSES = (
    'Unless the full model is singular there too, the basis is unstable or oblique, or it mixes rows of very unlike '
    'size, as penalties and extreme units give them. Use reduce, which keeps penalties apart, or rescale the states.'
)


@dataclass(frozen=True, eq=False)
class System:
    """The data of a system, and the work that all parameters share."""

    E: Affine
    A: Affine
    B: Affine
    C: Affine
    forcing: Affine
    """Its first column is f. The others are F, which the `disturbance` drives."""
    initial: Affine
    product: Affine
    grid: Grid
    rows: DirichletRows
    solver: Solver | None
    memory_budget: float | None
    initial_mass: Affine | None = None
    """If given, the initial state x solves initial_mass x = initial. That is a projection in a parametric product."""
    projected: bool = False
    assume_semidefinite: bool = False
    """The user's word on the terms of E and of A."""
    product_mu: Mu | None = None
    """If given, the product is E at this parameter."""
    symmetrizer: Affine | None = None
    """A Q for which QᵀE is symmetric positive definite and QᵀA dissipative. Only certificates use it, once verified."""
    algebraic: bool = False
    """Whether E counts as singular whatever its entries, as it does in the projection of a singular E."""
    disturbance: Affine | None = None
    """The known w, which is zero by default. A control model sets it."""
    cache: Cache = field(default_factory=Cache, init=False, repr=False)
    """The one cache of an `LTVModel`. Nothing in it depends on the grid, the initial state or the disturbance."""

    def restarted(self, grid: Grid, initial: Affine | None = None) -> 'System':
        """The system on another `grid`, and from another `initial` state. It shares the work of this one."""
        start: dict[str, Any] = {} if initial is None else {'initial': initial, 'initial_mass': None}
        return self._twin(grid=grid, **start)

    def disturbed(self, disturbance: Affine | None) -> 'System':
        """The system under another `disturbance`. It shares the work of this one."""
        return self if disturbance is self.disturbance else self._twin(disturbance=disturbance)

    def _twin(self, **changes: Any) -> 'System':
        system = replace(self, **changes)
        object.__setattr__(system, 'cache', self.cache)
        return system

    @property
    def disturbances(self) -> int:
        return self.forcing.shape[1] - 1

    def drive(self, mu: Mu) -> Array:
        """What the `forcing` is applied to: the column (1, w_k) for each step."""
        drive = np.zeros((self.forcing.shape[1], len(self.grid.widths)))
        drive[0] = 1
        if self.disturbance is not None:
            drive[1:] = self.disturbance.at(mu, self.grid.held_at).apply_each(drive[:1])
        return drive

    @property
    def small(self) -> bool:
        """Whether a sweep costs so little, beside its factorisations, that each one can be checked."""
        return self.rows.size <= _SMALL or self._dense

    @property
    def _dense(self) -> bool:
        return any(isinstance(term, np.ndarray) for term in self.E.terms + self.A.terms)

    @property
    def varying(self) -> tuple[Affine, Affine, Affine]:
        """The parts that may depend on time."""
        return self.A, self.B, self.forcing

    @property
    def timeless(self) -> bool:
        """Whether none of those does, nor the disturbance."""
        return all(part is None or part.timeless for part in (*self.varying, self.disturbance))

    @property
    def has_data(self) -> bool:
        """Whether the state can leave zero without a control."""
        return not all(map(is_zero, self.forcing.terms + self.initial.terms))

    @property
    def factor_budget(self) -> float:
        """The bytes for the factors of one solve. The default is settled where they are first needed."""
        if self.memory_budget is not None:
            return self.memory_budget
        # The larger the system, the more its bases and snapshots need. So do the sweeps, of a process that has little.
        return self.cache.get('budget', lambda: min(max(4e9 - 30_000 * self.rows.size, 1.5e9), spare_memory() / 4))

    def factor_capacity(self, pencil: Pencil) -> int:
        """How many factors of the `pencil` the budget holds. One is always kept."""
        return max(1, int(self.factor_budget // max(pencil.factor_bytes, 1)))

    def pencil(self, E: AffineTable, A: AffineTable, share: bool) -> Pencil:
        """For the terms of E and A at a parameter. With `share`, dense steps may share a factorisation."""
        if not (self.E.separable and self.A.separable):
            return self.rows.pencil(E.terms + A.terms, self.solver)
        share = share and self._dense
        return self.cache.get(('pencil', share), lambda: self.rows.pencil(E.terms + A.terms, self.solver, share))

    def mass_factor(self, mu: Mu) -> Factor:
        """Of E at `mu`."""
        E = self.E.at(mu)
        with explaining_singular_mass(self, None if self.E.constant and E.terms else mu):
            if not E.terms:
                raise SingularError('it is zero')
            cache = self.cache if self.E.separable else Cache()
            return cache.get('mass pencil', lambda: self.rows.pencil(E.terms, self.solver)).factorize(E.table)[0]

    @property
    def constant_mass_factor(self) -> Factor:
        return self.cache.get('mass factor', lambda: self.mass_factor(Mu()))

    @property
    def mass_hint(self) -> str:
        """A sentence on a likely mistake behind a singular E, if there is one."""
        return '' if self.projected else self.cache.get('hint', lambda: driven_rows_hint(self.E, self.A, self.B))

    @property
    def symmetric(self) -> bool:
        """Whether all terms of E and of A are, on the free rows and with no symmetrizer."""
        return self.symmetrizer is None and all(self.symmetric_terms(self.E) + self.symmetric_terms(self.A))

    def symmetric_terms(self, affine: Affine) -> list[bool]:
        """Which terms of a square sum are known to be symmetric on the free rows."""
        return self.cache.get(affine, lambda: [is_symmetric(self.rows.interior(term)) for term in affine.terms])


@contextmanager
def explaining_singular_mass(system: System, mu: Mu | None = None) -> Iterator[None]:
    try:
        yield
    except SingularError as error:
        where = '' if mu is None else f' at mu = {mu}'
        if system.projected:
            raise _singular_reduced_mass(mu) from error
        raise SingularError(
            f'E is singular{where} ({error}), so there is no final time adjoint. Use reduce, which needs none, '
            f'or eliminate the algebraic unknowns first.{system.mass_hint}'
        ) from error


def solve_initial_mass(mass: Affine | None, mu: Mu, data: Block, transposed: bool = False) -> Block:
    """From a block of initial `data` to the states, for the `initial_mass` of a system."""
    if mass is None or not mass.shape[0]:
        return data
    try:
        return DensePencil(mass.terms).factorize(mass.table(mu))[0].solve(data, transposed)
    except SingularError as error:
        raise _singular_reduced_mass(mu) from error


def _singular_reduced_mass(mu: Mu | None) -> SingularError:
    where = '' if mu is None else f' at mu = {mu}. If the full E is, reduce again with this parameter for training'
    return SingularError(f'The reduced E is singular{where}. {REDUCED_CAUSES}')


def refuse_final_adjoint(where: str, hint: str) -> NoReturn:
    raise SingularError(
        f'The model has no final time adjoint, because E is singular{where}. Use optimize, output or certify: the '
        f'control, the cost, the final output and their bounds need none, and nor does reduce.{hint}'
    )
