"""Linear time-varying systems."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from pymor.analyticalproblems.functions import Function
from pymor.models.interface import Model
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import IdentityOperator
from pymor.parameters.base import Mu, Parameters
from pymor.solvers.interface import Solver
from pymor.vectorarrays.interface import VectorArray

from pymor_fta.linalg.blocks import side_by_side
from pymor_fta.linalg.vectors import to_vectors
from pymor_fta.messages import counted
from pymor_fta.models.posing import arguments
from pymor_fta.models.posing.conversion import lti_of, ltv_arguments, sampled_arguments, sampled_grid
from pymor_fta.models.posing.second_order import first_order_arguments
from pymor_fta.models.posing.system_arguments import settled_grid, split_system, with_product
from pymor_fta.models.time_grid import MAX_STEPS, TimeGrid
from pymor_fta.operators.copies import MatrixHook
from pymor_fta.parallel.resources import single_blas_thread
from pymor_fta.stepping.dynamics import Dynamics
from pymor_fta.stepping.system import System
from pymor_fta.stepping.trajectory import no_source
from pymor_fta.types import Array, MuLike, OperatorLike

NO_DISTURBANCES = 'disturbance has no way into the system. Give the LTVModel its matrix F as disturbances.'

# Values, an expression, or a pyMOR Function of t.
InputLike: TypeAlias = ArrayLike | Function | None


class LTVModel(Model):
    """The system E(μ) x' = A(μ,t) x + B(μ,t) u + F(μ,t) w + f(μ,t), y = C(μ) x, on a time grid.

    `solve` gives the K + 1 states, and `output` an array (p, K + 1). Both take an `input` of shape (m, K), a constant
    one, or a function of `t` as in pyMOR. It defaults to zero. So does their `disturbance`, of shape (d) or (d, K).

    Each operator is a pyMOR `Operator`, a matrix, or a list of terms `(coefficient, matrix)`. A coefficient is a
    number, an expression or a `ParameterFunctional`. For a square matrix, a number is a multiple of the identity and a
    vector is the diagonal. For a vector, a number fills it.

    Parameters
    ----------
    A, B, C, E
        Of the shapes (n, n), (n, m), (p, n) and (n, n). `E` defaults to the identity.
    time_grid
        The `TimeGrid`.
    initial_data, forcing
        Vectors of size n, zero by default.
    disturbances
        F of the shape (n, d), for up to 64 inputs that no controller sets. A control model takes their values w.
    product
        The symmetric positive definite X of the state norm. It defaults to `E`, with all parameters at one, or to the
        identity if that is not symmetric with a positive diagonal.
    parameters
        The names and sizes of the parameters that expressions use, here or in a cost.
    solver
        A pyMOR `Solver` for all linear systems. Its results are refined to rounding level.
    to_matrix
        Maps an `Operator` of a foreign back end to its SciPy matrix, or to None. With it the constants of the bounds
        are computed. pyMOR's own operators and NGSolve's need none.
    dirichlet_rows
        The unknowns that a boundary condition prescribes. Their rows of A hold only a diagonal entry, and no input. The
        same rows of E are cleared to the diagonal. By default they are found.
    memory_budget
        The bytes that the factors of one solve may take. Beyond it, they are computed again when needed. The
        default falls from 4 GB for small systems to 1.5 GB for large ones, and is at most a quarter of what the
        process may still take.
    assume_semidefinite
        Your word that every term of E, and the symmetric part of every term of −A, times its coefficient, is positive
        semidefinite. The bounds of reduced models then need no entry of a matrix. They rest on your word, and say so.
    symmetrizer
        A matrix Q for which QᵀE is symmetric positive definite and QᵀA is dissipative, as in a port-Hamiltonian
        system. Reduced models then measure their errors in the energy xᵀQᵀEx, at any size. It is verified.

    Examples
    --------
    >>> grid = TimeGrid.uniform(1, 2)
    >>> system = LTVModel([('-k', [[1]])], [[1]], [[1]], time_grid=grid, parameters={'k': 1})
    >>> system.output({'k': 2}, input=4).round(3)
    array([[0.   , 1.264, 1.729]])
    """

    linear = True
    computable_quantities = arguments.QUANTITIES
    # pyMOR's property would forget the order in which they were declared.
    parameters = Parameters({})
    # A reduced model sets its own before it calls `__init__`.
    error_estimator: Any = None

    def __init__(
        self,
        A: OperatorLike,
        B: OperatorLike,
        C: OperatorLike,
        E: OperatorLike | None = None,
        *,
        time_grid: TimeGrid,
        initial_data: OperatorLike | None = None,
        forcing: OperatorLike | None = None,
        disturbances: OperatorLike | None = None,
        product: OperatorLike | None = None,
        parameters: Mapping[str, int] | None = None,
        solver: Solver | None = None,
        to_matrix: MatrixHook | None = None,
        dirichlet_rows: Sequence[int] | Literal['auto'] = 'auto',
        memory_budget: float | None = None,
        assume_semidefinite: bool = False,
        symmetrizer: OperatorLike | None = None,
        visualizer: object = None,
        name: str | None = None,
    ) -> None:
        arguments.check_options(time_grid, solver, to_matrix)
        if not isinstance(dirichlet_rows, Iterable):
            raise ValueError(f"dirichlet_rows must be 'auto' or a list of rows, but is {dirichlet_rows!r}.")
        if not isinstance(assume_semidefinite, bool | np.bool_):
            raise ValueError(f'assume_semidefinite must be True or False, but is {assume_semidefinite!r}.')
        declared = arguments.as_parameters(parameters)
        space = arguments.state_space({'A': A, 'E': E, 'B': B}, declared)
        self.A = arguments.as_operator(A, 'A', space, space, declared)
        self.B = arguments.as_operator(B, 'B', space, None, declared)
        self.C = arguments.as_operator(C, 'C', None, space, declared, timeless=True)
        self.E = IdentityOperator(space) if E is None else arguments.as_operator(E, 'E', space, space, declared, True)
        self.initial_data = arguments.as_vector(initial_data, 'initial_data', space, declared, timeless=True)
        self.forcing = arguments.as_vector(forcing, 'forcing', space, declared)
        self.disturbances = (
            None if disturbances is None else arguments.as_operator(disturbances, 'disturbances', space, None, declared)
        )
        self.symmetrizer = (
            None
            if symmetrizer is None
            else arguments.as_operator(symmetrizer, 'symmetrizer', space, space, declared, True)
        )
        self.time_grid, self.solver, self.to_matrix = time_grid, solver, to_matrix
        self.dirichlet_rows = dirichlet_rows if isinstance(dirichlet_rows, str) else tuple(dirichlet_rows)
        self.memory_budget, self.assume_semidefinite = memory_budget, bool(assume_semidefinite)
        self.solution_space, self.dim_output = space, self.C.range.dim
        names = 'A', 'B', 'C', 'E', 'initial_data', 'forcing', 'disturbances', 'symmetrizer'
        operators = {key: getattr(self, key) for key in names}
        self.parameters = arguments.collect_parameters(declared, operators)

        system = self._split_operators()
        # The full model of a projection has been checked, and an empty basis is allowed.
        for key, size in (('A', space.dim), ('B', self.B.source.dim), ('C', self.dim_output)):
            if not (size or system.projected):
                raise ValueError(f'{key} is empty, but the system needs a state, an input and an output.')
        self._default_product = product is None
        given = None if product is None else arguments.as_operator(product, 'product', space, space, declared)
        self.product, system = with_product(self, system, given)
        self.time_grid = settled_grid(time_grid, system, self.parameters)
        self.discrete_system = system.restarted(self.time_grid)
        name = name or type(self).__name__
        super().__init__(self.B.source.dim, {'state': self.product}, self.error_estimator, visualizer, name)

    @classmethod
    def from_matrices(
        cls,
        A: OperatorLike,
        B: OperatorLike,
        C: OperatorLike,
        E: OperatorLike | None = None,
        *,
        time_grid: TimeGrid,
        **options: Any,
    ) -> Self:
        """The model of matrices, or of lists of terms `(coefficient, matrix)`. The keywords are those of `LTVModel`."""
        return cls(A, B, C, E, time_grid=time_grid, **options)

    @classmethod
    def from_second_order(
        cls,
        M: OperatorLike,
        D: OperatorLike | None,
        K: OperatorLike,
        B: OperatorLike,
        Cp: OperatorLike | None,
        Cv: OperatorLike | None = None,
        *,
        time_grid: TimeGrid,
        initial_data: OperatorLike | None = None,
        forcing: OperatorLike | None = None,
        **options: Any,
    ) -> Self:
        """The structure M(μ) q'' + D(μ,t) q' + K(μ) q = B(μ,t) u + f(μ,t), y = Cp(μ) q + Cv(μ) q', in its energy form.

        The state is (q, q'), with E = diag(K, M) and A = [[0, K], [−K, −D]]. So xᵀEx / 2 is the energy, and reduced
        models are certified at any size. If K is singular, as for a free structure, K + M/T² takes its place in E and
        in the first row of A, for the horizon T. That changes the norm, but not the dynamics.

        Parameters
        ----------
        M, D, K, B
            Of the shapes (n, n) and (n, m), in any form that `LTVModel` takes. `D` may be None or 0.
        Cp, Cv
            Of the shape (p, n). One of them may be None or 0.
        time_grid
            The `TimeGrid`. Exact steps and θ = ½ keep the energy, and θ = 1 damps.
        initial_data
            The state (q, q') of size 2n. A vector of size n, or a number, is a displacement at rest.
        forcing
            The load f of size n, or a number. A vector (g, f) of size 2n adds g to the rate of q.
        options
            The other keywords of `LTVModel`. The `disturbances` are loads with n rows, as `B` is. The rest refer to the
            state of size 2n, as `with_` does.

        Examples
        --------
        >>> grid = TimeGrid.uniform(np.pi, 2)
        >>> spring = LTVModel.from_second_order(1, None, 'k', 1, 1, time_grid=grid, initial_data=1, parameters={'k': 1})
        >>> spring.output({'k': 4}).round(6)
        array([[ 1., -1.,  1.]])
        """
        parts = {'M': M, 'D': D, 'K': K, 'B': B, 'Cp': Cp, 'Cv': Cv, 'initial_data': initial_data, 'forcing': forcing}
        return cls(**first_order_arguments({**parts, 'time_grid': time_grid, **options}))

    @classmethod
    def from_sampled(
        cls, A: OperatorLike, B: OperatorLike, C: OperatorLike, *, period: float, steps: int, **options: Any
    ) -> Self:
        """The sampled system x_k = A(μ) x_{k−1} + B(μ,t) u_k + F(μ,t) w_k + f(μ,t), y = C(μ) x. `A` may be singular.

        It has so many `steps` of the length `period`, and takes no other length. The cost weighs each step with it. The
        other keywords are those of `LTVModel`.

        The model holds the equation whose implicit Euler step this is: its `E` is A, its `A` is (A − I) / `period`, and
        its loads are divided by the `period`. `with_` and the final time adjoint refer to that equation.

        Examples
        --------
        >>> delay = LTVModel.from_sampled([[0, 0], [1, 0.5]], [1, 0], [0, 1], period=0.1, steps=3)
        >>> delay.output(input=1).round(12) + 0
        array([[0. , 0. , 1. , 1.5]])
        """
        if 'time_grid' in options:
            raise ValueError('from_sampled makes its own time_grid, from period and steps.')
        if not arguments.check_tolerance('period', period):
            raise ValueError('period must be positive.')
        grid = TimeGrid.uniform(period * arguments.check_count('steps', steps, 1, MAX_STEPS), steps)
        return cls(**sampled_arguments({'A': A, 'B': B, 'C': C, 'time_grid': grid, **options}, period))

    @classmethod
    def from_model(
        cls,
        model: object,
        *,
        B: OperatorLike | None = None,
        C: OperatorLike | None = None,
        time_grid: TimeGrid | None = None,
        **options: object,
    ) -> Self:
        """The system of a pyMOR `LTIModel`, `PHLTIModel` or `SecondOrderModel`, or of a linear `InstationaryModel`.

        It also takes the `StateSpace` of SciPy and of python-control. A discrete one, or a discrete `LTIModel`, is
        taken as by `from_sampled`, and needs a `time_grid` with its period. A feedthrough is refused.

        The keywords are those of `LTVModel`. They supply what `model` lacks, or replace what it has. For a
        `SecondOrderModel` they are those of `from_second_order`, and `C` is an output of the displacement alone.
        """
        return cls(**ltv_arguments(model, {'B': B, 'C': C, 'time_grid': time_grid, **options}))

    def to_lti(self, mu: MuLike = None) -> LTIModel:
        """The system at `mu` as pyMOR's `LTIModel`. It must have no forcing, and nothing may depend on time.

        Equal steps with θ = 1 or ½ become its time stepper, and exact steps as many equal ones with θ = 1. Only with a
        time stepper can it have an initial state.

        Examples
        --------
        >>> system = LTVModel([('-k', [[1]])], [[1]], [[1]], time_grid=TimeGrid.uniform(1, 2), parameters={'k': 1})
        >>> system.to_lti({'k': 2}).transfer_function.eval_tf(0)
        array([[0.5]])
        """
        return lti_of(self, arguments.parse_mu(self.parameters, mu))

    def with_(self, new_type: type | None = None, **kwargs: object) -> Self:
        """A copy with other arguments, as in pyMOR."""
        if self._default_product:
            kwargs.setdefault('product', None)
        if self.time_grid.sampled and isinstance(grid := kwargs.get('time_grid'), TimeGrid):
            kwargs['time_grid'] = sampled_grid(grid, float(self.time_grid.widths[0]))
        if isinstance(grid := kwargs.get('time_grid'), TimeGrid) and hasattr(self.visualizer, 'on_grid'):
            kwargs.setdefault('visualizer', self.visualizer.on_grid(grid))
        return super().with_(new_type, **kwargs)

    def solve_adjoint(self, final_time_adjoint: VectorArray, mu: MuLike = None) -> VectorArray:
        """The K + 1 states of the adjoint system −Eᵀφ' = Aᵀφ, in the order of time."""
        dynamics = Dynamics(self.discrete_system, arguments.parse_mu(self.parameters, mu))
        final = arguments.as_column(final_time_adjoint, 'final_time_adjoint', self.solution_space, dynamics.size)
        with single_blas_thread():
            adjoints = dynamics.run(dynamics.system.rows.cleared(final), no_source, transposed=True)
        return to_vectors(self.solution_space, side_by_side(adjoints.states))

    def solve(
        self,
        mu: MuLike = None,
        input: InputLike = None,
        return_error_estimate: bool = False,
        *,
        disturbance: ArrayLike | None = None,
    ) -> Any:
        """The K + 1 states, as in pyMOR."""
        return self._quantity('solution', mu, input, disturbance, return_error_estimate)

    def output(
        self,
        mu: MuLike = None,
        input: InputLike = None,
        return_error_estimate: bool = False,
        *,
        disturbance: ArrayLike | None = None,
    ) -> Any:
        """Their outputs, as in pyMOR."""
        return self._quantity('output', mu, input, disturbance, return_error_estimate)

    def _quantity(self, name: str, mu: MuLike, input: InputLike, disturbance: ArrayLike | None, estimated: bool) -> Any:
        wanted: dict[str, Any] = {name: True, f'{name}_error_estimate': estimated}
        data = self.compute(mu=mu, input=input, disturbance=disturbance, **wanted)
        return (data[name], data[f'{name}_error_estimate']) if estimated else data[name]

    def compute(
        self,
        data: dict[str, Any] | None = None,
        *,
        mu: MuLike = None,
        input: InputLike = None,
        disturbance: ArrayLike | None = None,
        **quantities: bool,
    ) -> dict[str, Any]:
        """As `Model.compute`, with `input` also an array (m, K)."""
        arguments.check_quantities(self, quantities)
        if input is None and isinstance(mu, Mu):
            input = mu.time_dependent_values.get('input', mu.get('input'))
        signals = self._sample_input(input)
        if disturbance is not None:
            signals = np.vstack([signals, self.as_disturbances(disturbance, self.time_grid.steps)])
        mu = arguments.parse_mu(self.parameters, mu).with_(input=signals.ravel())
        data = super().compute(data, mu=mu, **quantities)
        if 'solution' in data:
            data['solution'].solved_for = self.uid, mu
        return data

    def _compute(self, quantities: set[str], data: dict[str, Any], mu: Mu) -> None:
        if quantities & {'solution', 'output'}:
            dynamics, inputs = self.driven_dynamics(mu)
            with single_blas_thread():
                states = side_by_side(dynamics.run(*dynamics.driven(inputs, with_data=True)).states)
            data['solution'], data['output'] = to_vectors(self.solution_space, states), dynamics.C.first @ states
        super()._compute(quantities - {'solution', 'output'}, data, mu)

    def driven_dynamics(self, mu: Mu) -> tuple[Dynamics, Array]:
        """The dynamics and the inputs (K, m, 1) for a `mu` into which `compute` has put the input and any disturbance.

        :meta private:
        """
        inputs, loads = np.split(mu['input'].reshape(-1, self.time_grid.steps), [self.dim_input])
        dynamics = Dynamics(self.discrete_system, arguments.parse_mu(self.parameters, mu))
        dynamics.drive[1 : 1 + len(loads)] = loads
        return dynamics, inputs.T[:, :, None]

    def as_disturbances(self, values: ArrayLike, steps: int) -> Array:
        """A checked table for so many `steps`.

        :meta private:
        """
        if not (count := self.discrete_system.disturbances):
            raise ValueError(NO_DISTURBANCES)
        return arguments.as_signal(values, 'disturbance', count, steps, rows='disturbances')

    def _sample_input(self, input: InputLike) -> Array:
        entries = input if isinstance(input, list | tuple) else [input]
        if any(isinstance(entry, str) or callable(entry) for entry in entries):
            try:
                function = Parameters(input=self.dim_input).parse(input).time_dependent_values['input']
            except Exception as error:
                raise ValueError(f'input is no function of t with {self.dim_input} components: {error}') from error
            input = function(self.time_grid.stages[:, None]).T
        return arguments.as_signal(0 if input is None else input, 'input', self.dim_input, self.time_grid.steps)

    def _split_operators(self) -> System:
        return split_system(self)

    def __repr__(self) -> str:
        sizes = f'{counted(self.order, "state")}, {describe_sizes(self, self.dim_output)}'
        return f'<{self.name}: {sizes}, parameters {dict(self.parameters)}>'


def describe_sizes(system: LTVModel, outputs: int) -> str:
    return ', '.join(map(counted, (system.dim_input, outputs, system.time_grid.steps), ('input', 'output', 'step')))
