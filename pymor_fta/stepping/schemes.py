"""Which systems can take exact steps, and which `Steps` a system takes at a parameter."""

import numpy as np
from pymor.parameters.base import Mu

from pymor_fta.cache import Cache
from pymor_fta.linalg.matrices import combine, has_entries, is_nearly_symmetric, segment, symmetric_part
from pymor_fta.linalg.spectra import is_definite
from pymor_fta.linalg.vectors import is_native
from pymor_fta.operators.affine import AffineTable
from pymor_fta.stepping.exact_steps import ExactSteps
from pymor_fta.stepping.krylov_steps import MAX_REGULAR_STATES, KrylovSteps, symmetrized
from pymor_fta.stepping.steps import Steps
from pymor_fta.stepping.system import System
from pymor_fta.stepping.theta_steps import ThetaSteps
from pymor_fta.types import Matrix, SingularError

MAX_EXACT_INPUTS = 64
# Up to this many states, dense exponentials are quicker than a projection.
MAX_DENSE_STATES = 200
# A projection is preferred if the energy grows by at most the exponential of this over the horizon.
_TOLERABLE_GROWTH = 2.0


def steps_of(system: System, mu: Mu, E: AffineTable, A: AffineTable, refines: bool) -> Steps:
    """For the tables at `mu`. If it `refines`, it takes no shortcut that it can afford to leave out."""
    if not system.grid.exact:
        return ThetaSteps(system, mu, E, A, refines)
    size = system.rows.free_size
    if not system.projected and size > MAX_REGULAR_STATES:
        if not has_definite_mass(system, mu):
            raise SingularError(
                f'E is not symmetric positive definite at mu = {mu}, as exact steps need it for more than '
                f'{MAX_REGULAR_STATES} states. Give the time_grid theta=1.'
            )
        return KrylovSteps(system, mu)
    if not (system.projected or refines or size <= MAX_DENSE_STATES) and has_energy(system, mu, _TOLERABLE_GROWTH):
        return KrylovSteps(system, mu)
    symmetric = system.projected and not refines and system.symmetric
    return ExactSteps(E, A, system.grid.widths, system.rows, symmetric, system.factor_budget)


def form_obstacle(system: System) -> str:
    """Why the form of the operators rules out exact steps, if it does."""
    parts = system.E, system.A, system.B, system.C, system.forcing, system.initial
    if is_native(system.rows.size):
        return 'its vectors show no entries'
    for part in (*parts, *[system.symmetrizer] * (system.symmetrizer is not None)):
        if part is not None and not (part.separable and all(map(has_entries, part.terms))):
            return f'{part.name} is no sum of fixed terms that show their entries'
    if (inputs := system.B.shape[1]) > MAX_EXACT_INPUTS:
        return f'it has {inputs} inputs, and they serve at most {MAX_EXACT_INPUTS}'
    return ''


def has_definite_mass(system: System, mu: Mu) -> bool:
    """Whether E is symmetric positive definite on the free rows, after the symmetrizer if there is one."""

    def test() -> bool:
        mass = system.rows.interior(symmetrized(system, mu).E.at(mu).first)
        return is_nearly_symmetric(mass, 1e-12) and is_definite(symmetric_part(mass))

    constant = system.E.constant and (system.symmetrizer is None or system.symmetrizer.constant)
    return (system.cache if constant else Cache()).get('definite mass', test)


def has_energy(system: System, mu: Mu, growth: float) -> bool:
    """Whether a definite E measures the true growth, as for a symmetric A, or shows at most exp(`growth`)."""
    if not has_definite_mass(system, mu):
        return False
    system = symmetrized(system, mu)
    if all(system.symmetric_terms(system.A)):
        return True
    table = np.unique(system.A.table(mu, system.grid.held_at), axis=0)
    # Definite matrices form a convex set. Other tables are only sampled, since no bound rests on this.
    ends = found[0] if len(table) > 2 and (found := segment(table)) else [0, len(table) // 2, len(table) - 1]
    terms: list[Matrix] = [symmetric_part(system.rows.interior(t)) for t in (system.E.at(mu).first, *system.A.terms)]
    rate = growth / system.grid.widths.sum()
    return all(is_definite(combine([rate, *-table[k]], terms)) for k in set(ends))
