"""The default reductor."""

from collections.abc import Sequence
from functools import cached_property

from pymor.parameters.base import Mu, ParameterSpace
from pymor.vectorarrays.interface import VectorArray

from pymor_fta.discrete.dynamics import Dynamics
from pymor_fta.discrete.problem import ControlProblem
from pymor_fta.estimators.offline.assembly import Bases, Basis
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.models.reduced import ReducedControlModel
from pymor_fta.reductors.base import Reductor, check_control_model
from pymor_fta.reductors.enrichment import Enrichment
from pymor_fta.reductors.penalties import PenaltySplit, split_penalties
from pymor_fta.reductors.projection import check_separable
from pymor_fta.reductors.workspace import Workspace
from pymor_fta.solvers.matrices import has_entries
from pymor_fta.solvers.pod import INDEPENDENCE
from pymor_fta.solvers.spectra import Norm
from pymor_fta.types import Block, MuLike, OperatorLike

# The modes that each of the two sweeps adds when pyMOR's hierarchy asks for more accuracy.
_ADAPT_MODES = 15


class GalerkinWorkspace(Workspace):
    """Keeps penalties apart, and the basis orthonormal in the energy norm."""

    @cached_property
    def split(self) -> PenaltySplit:
        system = self.model.discrete_system
        products = system.product.terms + (() if self.product is None else self.product.terms)
        if self.cost is None or not all(map(has_entries, products)):
            return PenaltySplit(system, self.cost)
        return split_penalties(system, self.cost, self.reference)

    @property
    def basis_norm(self) -> Norm:
        return self.norms.energy

    def extend(self, name: str, block: Block, independence: float = INDEPENDENCE) -> int:
        return super().extend(name, self.split.for_basis(block, self.basis_norm), independence)

    def enrichment(self, mu: Mu, modes: int) -> Enrichment:
        """Run the full sweeps at `mu`. The basis gets their data now, and `modes` of each sweep on request."""
        assert self.split.cost is not None
        return Enrichment(ControlProblem(Dynamics(self.split.system, mu), self.split.cost), self, modes)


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

    _WORKSPACE = GalerkinWorkspace
    _NEEDS_SWEEPS = True
    workspace: GalerkinWorkspace

    def __init__(
        self,
        fom: OptimalControlModel,
        RB: VectorArray | None = None,
        *,
        product: OperatorLike | None = None,
        coercivity: OperatorLike | None = None,
        reference: Sequence[MuLike] | ParameterSpace | None = None,
    ) -> None:
        check_control_model(fom, terminal_only=False)
        check_separable(fom.system.discrete_system, fom.discrete_cost)
        super().__init__(fom, {'RB': RB}, product, coercivity, reference)

    def _build(self, bases: dict[str, Basis]) -> ReducedControlModel:
        basis, projector = bases['RB'], self.workspace.projector
        (C,), cost = projector.cost(basis)
        tracking, tracked = projector.tracking(basis)
        estimator = self.workspace.assembler.gap_estimator(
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

    def _add_sweeps(self, mu: Mu, modes: int | None) -> int:
        modes = modes or _ADAPT_MODES
        return self.workspace.enrichment(mu, modes).add(modes)
