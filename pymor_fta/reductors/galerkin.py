"""The default reductor."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

from pymor.parameters.base import Mu, ParameterSpace
from pymor.vectorarrays.interface import VectorArray

from pymor_fta.estimators.assembly import Bases, Basis
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.models.reduced import ReducedControlModel
from pymor_fta.numerics.dynamics import Dynamics
from pymor_fta.numerics.matrices import has_entries
from pymor_fta.numerics.pod import INDEPENDENCE
from pymor_fta.numerics.problem import ControlProblem
from pymor_fta.numerics.spectra import Norm
from pymor_fta.numerics.types import Array
from pymor_fta.reductors.base import Reductor, check_control_model
from pymor_fta.reductors.enrichment import Enrichment
from pymor_fta.reductors.penalties import PenaltySplit, split_penalties
from pymor_fta.reductors.projection import check_separable

# The modes that each of the two sweeps adds when pyMOR's hierarchy asks for more accuracy.
_ADAPT_MODES = 15


class GalerkinReductor(Reductor):
    """One basis 'RB' as trial and test space for the states and the adjoints.

    The reduced model is an ordinary control problem. Its bound is the duality gap, in which the error of each sweep is
    a product of two residuals. It takes tracking, control bounds and any time grid.

    Parameters
    ----------
    fom
        The `OptimalControlModel`.
    RB
        Vectors to start the basis from. It is kept orthonormal in the energy norm V.
    product
        The symmetric positive definite V. By default it is the symmetric part of −A at central coefficients. With
        `coercivity`, the default is the state norm.
    coercivity
        A lower bound α(μ,t) > 0 with −vᵀAv ≥ α vᵀVv: a number, an expression or a `ParameterFunctional`. The bounds
        then rest on it. By default it is computed.
    reference
        A list or a space of typical parameters, on which V is centred. `reduce` takes its training set. The default is
        all ones.

    Examples
    --------
    >>> import pymor_fta as fta
    >>> system = fta.LTVModel([-1, -2, -3], [1, 1, 1], [1, 0.5, 0.1], time_grid=fta.TimeGrid.uniform(1, 10))
    >>> reductor = GalerkinReductor(fta.OptimalControlModel(system, control_weight=0.1, target_output=1))
    >>> reductor.extend_basis(system.solve(input=1), method='pod', pod_modes=2)
    >>> reductor.reduce()
    <ReducedControlModel: 2 states, 1 input, 1 output, 10 steps, parameters {}>
    """

    def __init__(
        self,
        fom: OptimalControlModel,
        RB: VectorArray | None = None,
        *,
        product: Any = None,
        coercivity: Any = None,
        reference: Sequence[Any] | ParameterSpace | None = None,
    ) -> None:
        check_control_model(fom, terminal_only=False)
        check_separable(fom.system._system, fom._cost)
        super().__init__(fom, {'RB': RB}, product, coercivity, reference)

    @cached_property
    def _split(self) -> PenaltySplit:
        system, cost = self._model._system, self.fom._cost
        products = system.product.terms + (() if self._product is None else self._product.terms)
        if not all(map(has_entries, system.E.terms + system.A.terms + products)):
            return PenaltySplit(system, cost)
        return split_penalties(system, cost, self._reference or [self._default_reference()])

    @property
    def _basis_norm(self) -> Norm:
        return self._norms.energy

    def _build(self, bases: dict[str, Basis]) -> ReducedControlModel:
        basis, projector = bases['RB'], self._projector
        (C,), cost = projector.cost(basis)
        tracking, tracked = projector.tracking(basis)
        estimator = self._assembler.gap_estimator(
            Bases(basis, basis, basis, cost['output_basis'], tracked), galerkin=True
        )
        rom = ReducedControlModel(
            projector.system(basis, basis, C),
            tracking=tracking,
            control_bounds=self.fom.control_bounds,
            error_estimator=estimator,
            **cost,
        )
        rom.disable_logging()
        return rom

    def _enrichment(self, mu: Mu, modes: int) -> Enrichment:
        """Run the full sweeps at `mu`. The basis gets their data now, and `modes` of each sweep on request."""
        assert self._split.cost is not None
        problem = ControlProblem(Dynamics(self._split.system, mu), self._split.cost)
        return Enrichment(
            problem, lambda: self._columns('RB'), lambda block: self._extend('RB', block), self._basis_norm, modes
        )

    def _extend(self, name: str, block: Array, independence: float = INDEPENDENCE) -> int:
        return super()._extend(name, self._split.for_basis(block, self._basis_norm), independence)

    def _adapt(self, mu: Mu, solution: VectorArray | None) -> None:
        self._enrichment(mu, _ADAPT_MODES).add(_ADAPT_MODES)
