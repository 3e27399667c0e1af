"""The default reductor."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from pymor.parameters.base import Mu, ParameterSpace
from pymor.vectorarrays.interface import VectorArray

from pymor_fta.certificates.constants.frames import Frame
from pymor_fta.certificates.prepared.states import FullStates
from pymor_fta.certificates.reduced.assembly import Bases
from pymor_fta.linalg.actions import identity
from pymor_fta.linalg.bases import INDEPENDENCE
from pymor_fta.linalg.matrices import has_entries
from pymor_fta.linalg.vectors import is_native
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.models.reduced import ReducedControlModel
from pymor_fta.models.reduced_ltv import AdjointMaps, ReducedLTVModel
from pymor_fta.models.solving.windows import Window
from pymor_fta.operators.affine import Affine
from pymor_fta.operators.splitting import to_operator
from pymor_fta.reductors.base import Reductor, check_control_model
from pymor_fta.reductors.enrichment import Enrichment
from pymor_fta.reductors.input_basis import InputCompressor, compression_weight
from pymor_fta.reductors.projector import check_separable, path_arguments, program_room, terminal_arguments
from pymor_fta.reductors.workspace import Setup, Workspace
from pymor_fta.stepping.cost import FEW_OUTPUTS
from pymor_fta.stepping.dynamics import Dynamics
from pymor_fta.stepping.penalties import PenaltySplit, split_penalties
from pymor_fta.stepping.problem import ControlProblem
from pymor_fta.stepping.system import System
from pymor_fta.stepping.system_projector import Basis
from pymor_fta.stepping.theta_steps import ThetaSteps
from pymor_fta.types import Block, MuLike, OperatorLike

# The modes that each of the two sweeps adds when pyMOR's hierarchy asks for more accuracy.
_ADAPT_MODES = 15
# A surrogate gives a slightly larger basis. It pays from so many unknowns, and so many distinct step matrices.
_SURROGATE_SIZE, _SURROGATE_STEPS = 5000, 12


class GalerkinWorkspace(Workspace):
    """Keeps penalties apart, and the basis orthonormal in the energy norm."""

    def _set_up(self) -> Setup:
        system, cost, reference = self.given_system, self.cost, self._typical_parameters()
        assert cost is not None
        products = system.product.terms + (() if self._product is None else self._product.terms)
        visible = all(map(has_entries, products))
        split = split_penalties(system, cost, reference) if visible else PenaltySplit(system, cost)
        # Whatever may refuse the size of the model comes before all work on it.
        room, weight = program_room(split.system, cost), compression_weight(split.system, cost, reference[0])
        projected = replace(split.system, algebraic=True) if _loses_mass(system, reference) else split.system
        norms = self._find_norms(projected, reference)
        basis_norm = norms.energy if norms.certificate is None else norms.certificate.state_norm
        return Setup(split, basis_norm, norms, *room, weight)

    @property
    def frame(self) -> Frame | None:
        return None if self.norms.certificate is None else self.norms.certificate.frame

    @property
    def compressor(self) -> InputCompressor | None:
        if (weight := self.setup.input_weight) is None:
            return None
        return self.cache.get('compressor', lambda: InputCompressor(self.split.system, weight))

    def test_basis(self, basis: Basis) -> Basis:
        """The vectors that test the equations, and span the reduced adjoints."""
        if self.frame is None:
            return basis
        # Each is computed once. The bounds hold for any test vectors, but all that use them need the same.
        rows = self.system.rows
        known = self.cache.get('test vectors', lambda: [np.zeros((rows.size, 0))])
        if (new := basis.vectors[rows.free, sum(block.shape[1] for block in known) :]).shape[1]:
            known.append(rows.embed(self.frame.test_vectors(new)))
        return Basis(f'{basis.name}_test', np.hstack(known)[:, : basis.vectors.shape[1]], np.zeros(basis.lifts.shape))

    def project(self, basis: Basis, C: Affine) -> ReducedLTVModel:
        """The reduced system on `basis`, with the reduced output operator `C`."""
        test = self.test_basis(basis)
        maps = None if self.frame is None or self.system.algebraic else self._adjoint_maps(basis, test, self.frame)
        return self.projector.system(basis, test, C, energy=self.basis_norm, adjoint_maps=maps)

    def _adjoint_maps(self, basis: Basis, test: Basis, frame: Frame) -> AdjointMaps:
        """The orthogonal projections between the two bases. They are exact for what lies in both spans."""
        free, lifts = self.system.rows.free, basis.lifts.shape[1]
        if not (trial := basis.vectors[free]).shape[1]:
            return AdjointMaps(*np.zeros((2, lifts, lifts)))
        duals, blocks = self.basis_norm.apply(trial), (test.vectors[free], frame.trial_vectors(trial))
        return AdjointMaps(*(np.pad(duals.T @ block, (lifts, 0)) for block in blocks))

    def extend(self, name: str, block: Block, independence: float = INDEPENDENCE) -> int:
        return super().extend(name, self.split.for_basis(block, self.basis_norm), independence)

    def full_states(self, basis: Basis) -> FullStates:
        """How the model on `basis` takes the user's states. It shares the memory of the basis."""
        vectors = basis.vectors if self.split.fold is None else basis.vectors[: self._rows.size]
        lifts, mass = self.split.folded(basis.lifts), self.cache.get('mass', self._energy_mass)
        root = None if self.frame is None else self.frame.root
        return FullStates(self.model.solution_space, lifts, vectors, self._rows.fixed, mass, root)

    def _energy_mass(self) -> Affine:
        """E on the free rows, in the frame if there is one. Without a certificate any norm will do."""
        rows, E, shape = self.system.rows, self.system.E, (self.system.rows.free_size,) * 2
        if self.norms.certificate is None:
            return Affine.fixed('E', identity(rows.free_size))
        terms = [rows.interior(term) for term in E.terms]
        return Affine('E', shape, E.coefficients, tuple(terms if self.frame is None else self.frame.masses(terms)))

    def enrichment(self, mu: Mu, modes: int, window: Window | None = None, rough: bool = False) -> Enrichment:
        """Run the full sweeps at `mu`, in a `window` if any. The basis gets their data now, and `modes` on request.

        If `rough` modes will do, a surrogate may run them.
        """
        system, cost = self.split.system, self.split.cost
        assert cost is not None
        if window is not None:
            system = window.system(system, self.split.unfolded)
            cost = window.cost(cost, system.grid)
        problem = ControlProblem(Dynamics(system, mu), cost)
        return Enrichment(problem, self, modes, self.frame, rough and self._suits_surrogate(problem))

    def _suits_surrogate(self, problem: ControlProblem) -> bool:
        """Whether full sweeps are dear, and any Galerkin projection is stable."""
        system, cost = problem.dynamics.system, problem.cost
        if is_native(system.rows.size) or system.rows.free_size < _SURROGATE_SIZE:
            return False
        operators = [system.E, system.A, system.B, system.forcing, system.initial, *cost.operators]
        visible = all(has_entries(term) for operator in operators for term in operator.terms)
        few = self.setup.input_weight is None and max(problem.outputs, problem.tracked) <= FEW_OUTPUTS
        stable = self.norms.certificate is not None and self.frame is None and not self.system.algebraic
        homogeneous = self.split.dominance is None and not self.lifts('RB').shape[1]
        dear = isinstance(scheme := problem.dynamics.scheme, ThetaSteps) and scheme.distinct >= _SURROGATE_STEPS
        return visible and few and stable and homogeneous and dear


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
    _needs_sweeps = True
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
        check_separable(fom.discrete_system, fom.discrete_cost)
        super().__init__(fom, {'RB': RB}, product, coercivity, reference)

    def _build(self, bases: dict[str, Basis]) -> ReducedControlModel:
        basis, workspace = bases['RB'], self.workspace
        projector, compressor, test = workspace.projector, workspace.compressor, workspace.test_basis(basis)
        assert workspace.split.cost is not None
        cost, outputs, tracked = projector.projected_cost(workspace.split.cost, basis)
        controls = inputs = compression = None
        if compressor is not None:
            controls = compressor.extend(test.vectors)
            compression = compressor.compression(projector.test_columns(basis, test))
            if (energy := workspace.norms.certificate) is not None:
                inputs = compressor.bounds(energy, basis.lifts.shape[1], basis.vectors.shape[1])
        spanned, disturbance = Bases(basis, test, basis, outputs, tracked, controls), workspace.given_system.disturbance
        estimator = workspace.assembler.gap_estimator(spanned, galerkin=True, inputs=inputs)
        return ReducedControlModel(
            workspace.project(basis, cost.final.operator),
            **terminal_arguments(cost),
            **path_arguments(cost),
            previous_control=self.fom.previous_control,
            disturbance=disturbance and to_operator(disturbance),
            output_basis=outputs,
            compressed_tracking=tracked is not None,
            input_compression=compression,
            twice_reduced=workspace.system.projected,
            full_states=workspace.full_states(basis),
            error_estimator=estimator,
        )

    def _add_sweeps(self, mu: Mu, modes: int | None) -> int:
        modes = modes or _ADAPT_MODES
        return self.workspace.enrichment(mu, modes).add(modes)
