"""The default reductor."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

from pymor.parameters.base import Mu, ParameterSpace
from pymor.vectorarrays.interface import VectorArray

from pymor_fta.discrete.cost import FEW_OUTPUTS
from pymor_fta.discrete.dynamics import Dynamics
from pymor_fta.discrete.limits.problem import LimitedProblem
from pymor_fta.discrete.problem import ControlProblem
from pymor_fta.discrete.system import System
from pymor_fta.estimators.offline.assembly import Bases, Basis
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.models.prepared.states import FullStates
from pymor_fta.models.prepared.windows import Window
from pymor_fta.models.reduced import ReducedControlModel
from pymor_fta.models.reduced_ltv import ReducedLTVModel
from pymor_fta.reductors.base import Reductor, check_control_model
from pymor_fta.reductors.capacity import basis_capacity
from pymor_fta.reductors.enrichment import Enrichment
from pymor_fta.reductors.framed_basis import FramedBasis
from pymor_fta.reductors.inputs import InputCompressor
from pymor_fta.reductors.penalties import PenaltySplit, split_penalties
from pymor_fta.reductors.projection import Projector, check_separable, with_skew_envelopes
from pymor_fta.reductors.surrogate import Surrogate
from pymor_fta.reductors.workspace import Workspace
from pymor_fta.solvers.matrices import has_entries
from pymor_fta.solvers.operators.actions import identity
from pymor_fta.solvers.operators.affine import Affine
from pymor_fta.solvers.operators.splitting import to_operator
from pymor_fta.solvers.pod import INDEPENDENCE
from pymor_fta.solvers.spectra import Norm
from pymor_fta.solvers.vectors.native import is_native
from pymor_fta.types import Block, MuLike, OperatorLike

# The modes that each of the two sweeps adds when pyMOR's hierarchy asks for more accuracy.
_ADAPT_MODES = 15
# A surrogate gives a slightly larger basis. It pays from so many unknowns, and so many distinct step matrices.
_SURROGATE_SIZE, _SURROGATE_STEPS = 5000, 12


class GalerkinWorkspace(Workspace):
    """Keeps penalties apart, and the basis orthonormal in the energy norm."""

    _WORKERS = ('assembler', 'projector', 'framed_basis', 'compressor', 'surrogate')

    @cached_property
    def split(self) -> PenaltySplit:
        system = self.model.discrete_system
        products = system.product.terms + (() if self.product is None else self.product.terms)
        if self.cost is None or not all(map(has_entries, products)):
            return PenaltySplit(system, self.cost)
        return split_penalties(system, self.cost, self.reference)

    @cached_property
    def system(self) -> System:
        # All work on the full model starts from here, so whatever may refuse its size comes first.
        _ = self.capacity, self.compressor
        system = with_skew_envelopes(self.split.system)
        return replace(system, algebraic=True) if _loses_mass(self.model.discrete_system, self.reference) else system

    @cached_property
    def capacity(self) -> float:
        system, cost = self.split.system, self.split.cost
        assert cost is not None
        return basis_capacity(system, cost, Projector(self.model, system, self._parameters, cost))

    @cached_property
    def framed_basis(self) -> FramedBasis | None:
        energy = self.norms.certificate
        return None if energy is None or energy.frame is None else FramedBasis(energy.frame, self.system.rows)

    @cached_property
    def compressor(self) -> InputCompressor | None:
        assert self.split.cost is not None
        return InputCompressor.if_needed(self.split.system, self.split.cost, self.reference)

    @cached_property
    def surrogate(self) -> Surrogate | None:
        """Where full sweeps are dear, and any Galerkin projection is stable."""
        system, cost, energy = self.split.system, self.split.cost, self.norms.certificate
        assert cost is not None
        if is_native(system.rows.size) or system.rows.free_size < _SURROGATE_SIZE or self.compressor is not None:
            return None
        operators = [system.E, system.A, system.B, system.forcing, system.initial, *cost.operators]
        if not all(has_entries(term) for operator in operators for term in operator.terms):
            return None
        outputs = max(part.operator.shape[0] for part in (cost.final, cost.tracking) if part is not None)
        plain = energy is not None and energy.frame is None and not self.system.algebraic
        if not plain or outputs > FEW_OUTPUTS or self.split.dominance is not None or self.lifts('RB').shape[1]:
            return None
        return Surrogate(system, self.basis_norm)

    def test_basis(self, basis: Basis) -> Basis:
        """The vectors that test the equations, and span the reduced adjoints."""
        return basis if self.framed_basis is None else self.framed_basis.test_basis(basis)

    def project(self, basis: Basis, C: Affine) -> ReducedLTVModel:
        """The reduced system on `basis`, with the reduced output operator `C`."""
        norm, framed = self.basis_norm, self.framed_basis
        maps = None if framed is None or self.system.algebraic else framed.adjoint_maps(basis, norm)
        return self.projector.system(basis, self.test_basis(basis), C, energy=norm, adjoint_maps=maps)

    @property
    def basis_norm(self) -> Norm:
        energy = self.norms.certificate
        return self.norms.energy if energy is None else energy.state_norm

    def extend(self, name: str, block: Block, independence: float = INDEPENDENCE) -> int:
        return super().extend(name, self.split.for_basis(block, self.basis_norm), independence)

    def full_states(self, basis: Basis) -> FullStates:
        """How the model on `basis` takes the user's states. It shares the memory of the basis."""
        rows, root = (
            self.model.discrete_system.rows,
            None if self.framed_basis is None else self.framed_basis.frame.root,
        )
        vectors = basis.vectors if self.split.fold is None else basis.vectors[: rows.size]
        lifts = self.split.folded(basis.lifts)
        return FullStates(self.model.solution_space, lifts, vectors, rows.fixed, self._energy_mass, root)

    @cached_property
    def _energy_mass(self) -> Affine:
        """E on the free rows, in the frame if there is one. Without a certificate any norm will do."""
        rows, E, shape = self.system.rows, self.system.E, (self.system.rows.free_size,) * 2
        if (energy := self.norms.certificate) is None:
            return Affine.fixed('E', identity(rows.free_size))
        terms = [rows.interior(term) for term in E.terms]
        return Affine('E', shape, E.coefficients, tuple(terms if energy.frame is None else energy.frame.masses(terms)))

    def enrichment(self, mu: Mu, modes: int, window: Window | None = None, rough: bool = False) -> Enrichment:
        """Run the full sweeps at `mu`, in a `window` if any. The basis gets their data now, and `modes` on request.

        If `rough` modes will do, the `surrogate` may run them.
        """
        system, cost = self.split.system, self.split.cost
        assert cost is not None
        if window is not None:
            system = window.system(system, self.split.unfolded)
            cost = window.cost(cost, system.grid)
        frame = None if self.framed_basis is None else self.framed_basis.frame
        problem = (LimitedProblem if cost.needs_program else ControlProblem)(Dynamics(system, mu), cost)
        surrogate = self.surrogate if rough and problem.dynamics.factors.distinct >= _SURROGATE_STEPS else None
        return Enrichment(problem, self, modes, frame, self.compressor is None, surrogate)


def _loses_mass(system: System, reference: Sequence[Mu]) -> bool:
    """Whether E is singular at a `reference` parameter. It tries one for each set of coefficients that vanish."""
    distinct = {(system.E.table(mu) == 0).tobytes(): mu for mu in reference}
    return any(Dynamics(system, mu).algebraic for mu in distinct.values())


class GalerkinReductor(Reductor):
    """One basis 'RB' as trial and test space for the states and the adjoints.

    The reduced model is an ordinary control problem. Its bound is the duality gap, in which the error of each sweep is
    a product of two residuals. It takes tracking, control bounds and any time grid.

    Where the system is dissipative only in another energy than that of E, the projection is Galerkin in that energy.
    Final time adjoints and states are still coefficients in 'RB'.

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
        basis, workspace = bases['RB'], self.workspace
        projector, compressor, test = workspace.projector, workspace.compressor, workspace.test_basis(basis)
        (C,), cost = projector.cost(basis)
        tracking, tracked = projector.tracking(basis)
        controls = inputs = compression = None
        rate_weight = self.fom.discrete_cost.rate_weight
        if compressor is not None:
            controls = compressor.extend(test.vectors)
            compression = compressor.compression(projector.test_columns(basis, test))
            if (energy := workspace.norms.certificate) is not None:
                inputs = compressor.bounds(energy, basis.lifts.shape[1], basis.vectors.shape[1])
        spanned = Bases(basis, test, basis, cost['output_basis'], tracked, controls)
        estimator = workspace.assembler.gap_estimator(spanned, galerkin=True, inputs=inputs)
        rom = ReducedControlModel(
            workspace.project(basis, C),
            input_compression=compression,
            tracking=tracking,
            control_bounds=self.fom.control_bounds,
            output_limits=projector.output_limits(basis),
            rate_limits=self.fom.rate_limits,
            rate_weight=rate_weight and to_operator(rate_weight),
            previous_control=self.fom.previous_control,
            compressed_tracking=tracked is not None,
            full_states=workspace.full_states(basis),
            error_estimator=estimator,
            **cost,
        )
        rom.disable_logging()
        return rom

    def _add_sweeps(self, mu: Mu, modes: int | None) -> int:
        modes = modes or _ADAPT_MODES
        return self.workspace.enrichment(mu, modes).add(modes)
