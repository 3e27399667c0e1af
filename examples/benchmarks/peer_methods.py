"""Other ways to control the heated plate, on plain matrices and without pymor-fta.

All minimise ½ Σ τ (‖C x_k − target‖² + weight ‖u_k‖²) over `steps` implicit Euler steps, subject to 0 ≤ u_k ≤ power and
D x_k ≤ limit. A method does the work for all parameters when it is made, and that for one in `at`. That returns a
function from a state and a target to the control of shape (m, steps). It starts from its last result.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import daqp
import numpy as np
from pymor.core.defaults import set_defaults
from pymor.models.iosys import LTIModel
from pymor.reductors.bt import BTReductor
from scipy import sparse
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse.linalg import splu

Plan = Callable[[np.ndarray, float], np.ndarray]


@dataclass(frozen=True)
class Plate:
    """E x' = −(k conduction + cooling) x + B u. The last row of `outputs` is the hot spot D, and the others are C."""

    E: sparse.csc_array
    conduction: sparse.csc_array
    cooling: sparse.csc_array
    B: np.ndarray
    outputs: np.ndarray
    width: float
    steps: int
    weight: float
    power: float
    limit: float

    def step_matrix(self, k: float) -> sparse.csc_array:
        return self.E + self.width * (k * self.conduction + self.cooling)


class Condensed:
    """The states are eliminated by sweeps of the outputs' adjoints, and DAQP solves the dense program that is left."""

    def __init__(self, plate: Plate) -> None:
        self.plate = plate

    def at(self, k: float) -> Plan:
        plate, (free, forced) = self.plate, self.responses(k)
        steps, inputs = plate.steps, plate.B.shape[1]
        sensors, hot_spot = forced[:, :-1].reshape(-1, steps * inputs), np.ascontiguousarray(forced[:, -1])
        hessian = sensors.T @ sensors + plate.weight * np.eye(steps * inputs)
        lower = np.concatenate([np.zeros(steps * inputs), np.full(steps, -1e30)])
        upper = np.concatenate([np.full(steps * inputs, plate.power), np.full(steps, plate.limit)])
        program = daqp.Model()
        program.setup(hessian, np.zeros(steps * inputs), hot_spot, upper.copy(), lower)

        def plan(state: np.ndarray, target: float) -> np.ndarray:
            outputs = free @ state
            upper[-steps:] = plate.limit - outputs[:, -1]
            program.update(f=sensors.T @ (outputs[:, :-1] - target).ravel(), bupper=upper, blower=lower)
            control, _, flag, _ = program.solve()
            if flag < 1:
                raise ValueError(f'DAQP has ended with the flag {flag}.')
            return np.reshape(control, (steps, inputs)).T.copy()

        return plan

    def responses(self, k: float) -> tuple[np.ndarray, np.ndarray]:
        """Of the outputs in each step: to the first state, and to the controls of all steps."""
        plate, matrix = self.plate, self.plate.step_matrix(k)
        if sparse.issparse(matrix):
            factor = splu(sparse.csc_array(matrix.T), permc_spec='MMD_AT_PLUS_A', options={'SymmetricMode': True})
            solve = factor.solve
        else:
            factors = lu_factor(matrix.T)
            solve = lambda block: lu_solve(factors, block, check_finite=False)  # noqa: E731
        free, impulses, functionals = [], [], plate.outputs.T
        for _ in range(plate.steps):
            adjoints = solve(functionals)
            functionals = plate.E.T @ adjoints
            free.append(functionals.T)
            impulses.append(plate.width * adjoints.T @ plate.B)
        lags = np.subtract.outer(np.arange(plate.steps), np.arange(plate.steps))
        forced = np.array(impulses)[lags] * (lags >= 0)[:, :, None, None]
        return np.array(free), forced.transpose(0, 2, 1, 3).reshape(plate.steps, len(plate.outputs), -1)


class BalancedTruncation:
    """pyMOR's balanced truncation at each parameter, and then `Condensed` on its model."""

    def __init__(self, plate: Plate, order: int) -> None:
        # By default pyMOR takes the low-rank ADI method from 1000 states on, but it is the faster one far below that.
        set_defaults({'pymor.solvers.matrix_equations.utils.mat_eqn_sparse_min_size.value': 200})
        self.plate, self.order = plate, order

    def at(self, k: float) -> Plan:
        plate = self.plate
        A, E = sparse.csc_matrix(-k * plate.conduction - plate.cooling), sparse.csc_matrix(plate.E)
        reductor = BTReductor(LTIModel.from_matrices(A, plate.B, plate.outputs, E=E))
        reductor.reduce(self.order)
        V, W = reductor.V.to_numpy(), reductor.W.to_numpy()
        small = {name: W.T @ (getattr(plate, name) @ V) for name in ('E', 'conduction', 'cooling')}
        projection = np.linalg.solve(small['E'], (E.T @ W).T)
        plan = Condensed(replace(plate, **small, B=W.T @ plate.B, outputs=plate.outputs @ V)).at(k)
        return lambda state, target: plan(projection @ state, target)


class CasadiSparse:
    """CasADi's `conic` on the sparse program in all states, controls and outputs.

    The outputs are variables, so that the Hessian is diagonal and the limits are simple bounds.
    """

    def __init__(self, plate: Plate, solver: str, options: dict) -> None:
        import casadi

        self.plate, self._matrix = plate, lambda matrix: casadi.DM(sparse.csc_matrix(matrix).sorted_indices())
        (size, inputs), sensors = plate.B.shape, len(plate.outputs) - 1
        counts = [size, inputs, sensors, 1]
        self._weights, self._lower, self._upper = (
            np.tile(np.repeat(values, counts), plate.steps)
            for values in (
                [0, plate.weight, 1, 0],
                [-np.inf, 0, -np.inf, -np.inf],
                [np.inf, plate.power, np.inf, plate.limit],
            )
        )
        self._sensors = np.tile(np.repeat([0.0, 0, 1, 0], counts), plate.steps)
        self._hessian = self._matrix(sparse.diags_array(self._weights))
        pattern = {'h': self._hessian.sparsity(), 'a': self._constraints(1.0).sparsity()}
        self._solver, self._start = casadi.conic('plan', solver, pattern, options), {}

    def _constraints(self, k: float) -> object:
        """The equations of the steps are divided by the mass of a node, so that their entries are near one."""
        plate, count = self.plate, len(self.plate.outputs)
        scale = 1 / plate.E.diagonal().mean()
        own = [
            [scale * plate.step_matrix(k), -scale * plate.width * plate.B, None],
            [plate.outputs, None, -sparse.eye_array(count)],
        ]
        own = sparse.block_array(own)
        earlier = sparse.block_diag([scale * plate.E, sparse.csc_array((count, count + plate.B.shape[1]))])
        steps = sparse.kron(sparse.eye_array(plate.steps), own, 'csc')
        return self._matrix(steps - sparse.kron(sparse.eye_array(plate.steps, k=-1), earlier, 'csc'))

    def at(self, k: float) -> Plan:
        plate, constraints, (size, inputs) = self.plate, self._constraints(k), self.plate.B.shape

        def plan(state: np.ndarray, target: float) -> np.ndarray:
            data = np.zeros(constraints.size1())
            data[:size] = plate.E @ state / plate.E.diagonal().mean()
            limits = {'lba': data, 'uba': data, 'lbx': self._lower, 'ubx': self._upper}
            found = self._solver(h=self._hessian, g=-target * self._sensors, a=constraints, **limits, **self._start)
            self._start = {'x0': found['x'], 'lam_x0': found['lam_x'], 'lam_a0': found['lam_a']}
            return found['x'].full().reshape(plate.steps, -1)[:, size : size + inputs].T

        return plan


class DoMpc:
    """do-mpc on a discrete model. Its next state is an algebraic variable, so that the matrices stay sparse."""

    def __init__(self, plate: Plate, ipopt: dict) -> None:
        import casadi
        import do_mpc

        E, conduction, cooling, B, outputs = (
            casadi.DM(sparse.csc_matrix(matrix).sorted_indices())
            for matrix in (plate.E, plate.conduction, plate.cooling, plate.B, plate.outputs)
        )
        (size, inputs), self.plate = plate.B.shape, plate
        model = do_mpc.model.Model('discrete', 'SX')
        old, new = model.set_variable('_x', 'old', (size, 1)), model.set_variable('_z', 'new', (size, 1))
        u, y = model.set_variable('_u', 'u', (inputs, 1)), model.set_variable('_z', 'y', (len(plate.outputs), 1))
        k, target = (model.set_variable('_p', name) for name in ('k', 'target'))
        model.set_rhs('old', new)
        step = E @ (new - old) + plate.width * (k * (conduction @ new) + cooling @ new - B @ u)
        model.set_alg('step', step / plate.E.diagonal().mean())
        model.set_alg('outputs', y - outputs @ new)
        model.setup()

        self._mpc = mpc = do_mpc.controller.MPC(model)
        mpc.settings.n_horizon, mpc.settings.t_step, mpc.settings.store_lagr_multiplier = (
            plate.steps,
            plate.width,
            False,
        )
        mpc.settings.nlpsol_opts = {f'ipopt.{key}': value for key, value in ipopt.items()} | {'print_time': False}
        u, y, target = model.u['u'], model.z['y'], model.p['target']
        mpc.set_objective(casadi.DM(0), (casadi.sumsqr(y[:-1] - target) + plate.weight * casadi.sumsqr(u)) / 2)
        mpc.set_rterm(u=0.0)
        mpc.bounds['lower', '_u', 'u'], mpc.bounds['upper', '_u', 'u'] = 0, plate.power
        mpc.bounds['upper', '_z', 'y'] = [np.inf] * (len(plate.outputs) - 1) + [plate.limit]
        self._parameters = mpc.get_p_template(1)
        mpc.set_p_fun(lambda _: self._parameters)
        mpc.setup()
        mpc.set_initial_guess()

    def at(self, k: float) -> Plan:
        def plan(state: np.ndarray, target: float) -> np.ndarray:
            self._parameters['_p', 0] = [k, target]
            self._mpc.make_step(state[:, None])
            if not self._mpc.solver_stats['success']:
                raise ValueError(self._mpc.solver_stats['return_status'])
            return np.hstack([step[0].full() for step in self._mpc.opt_x_num['_u']])

        return plan
