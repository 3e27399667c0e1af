"""Other ways to control the heated plate, on plain matrices and without pymor-fta.

All minimise ½ Σ τ (‖C x_k − target‖² + weight ‖u_k‖²) over some `steps`, subject to 0 ≤ u_k ≤ power and D x_k ≤ limit.
The dense programs take exact steps. The sparse ones take implicit Euler steps, since an exact step is a full matrix.

A method does the work for all parameters when it is made, and that for one in `at`. That returns a function from a
state and a target to the control of shape (m, steps). It starts from its last result.
"""

import ctypes
import subprocess
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple

import daqp
import numpy as np
from pymor.core.defaults import set_defaults
from pymor.models.iosys import LTIModel
from pymor.reductors.bt import BTReductor
from scipy import sparse
from scipy.linalg import eigh
from scipy.signal import cont2discrete
from scipy.sparse.linalg import splu

Plan = Callable[[np.ndarray, float], np.ndarray]
# They give the plate's outputs to about six digits.
KRYLOV_BLOCKS = 16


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

    def stiffness(self, k: float) -> sparse.csc_array:
        return k * self.conduction + self.cooling

    def step_matrix(self, k: float) -> sparse.csc_array:
        return self.E + self.width * self.stiffness(k)

    def step_solver(self, k: float) -> Callable[[np.ndarray], np.ndarray]:
        return splu(sparse.csc_array(self.step_matrix(k)), 'MMD_AT_PLUS_A', options={'SymmetricMode': True}).solve


class Responses(NamedTuple):
    """Of the sensors and then the hot spot: to the coordinates of the first state, and to an input at each lag."""

    free: np.ndarray
    impulses: np.ndarray
    coordinates: Callable[[np.ndarray], np.ndarray] = np.asarray


class Modes(NamedTuple):
    """z' = −`rates` z + `loads` u, with the `outputs` z. A state has the `coordinates` z."""

    rates: np.ndarray
    loads: np.ndarray
    outputs: np.ndarray
    coordinates: np.ndarray

    @classmethod
    def on(cls, basis: np.ndarray, plate: Plate, k: float) -> 'Modes':
        """Of the plate's projection on a `basis`."""
        matrices = (basis.T @ (matrix @ basis) for matrix in (plate.stiffness(k), plate.E))
        rates, vectors = eigh(*matrices)
        vectors = basis @ vectors
        return cls(rates, vectors.T @ plate.B, plate.outputs @ vectors, (plate.E @ vectors).T)

    def flow(self, time: float) -> tuple[np.ndarray, np.ndarray]:
        """The factors on z, and the matrix from a constant input to z."""
        return np.exp(-time * self.rates), (-np.expm1(-time * self.rates) / self.rates)[:, None] * self.loads

    def responses(self, plate: Plate, samples: int = 1) -> Responses:
        """With the hot spot at so many times of each step."""
        decay, gain = self.flow(plate.width)
        inside = [self.flow(plate.width * (j + 1) / samples) for j in range(samples)]
        sensors, hot_spot = self.outputs[:-1], self.outputs[-1]
        of_state = np.vstack([sensors * decay, *(hot_spot * own_decay for own_decay, _ in inside)])
        of_input = np.vstack([sensors @ gain, *(hot_spot @ own_gain for _, own_gain in inside)])
        free = of_state * decay ** np.arange(plate.steps)[:, None, None]
        return Responses(free, np.array([of_input, *(free[:-1] @ gain)]), self.coordinates.dot)


class Condensed:
    """The states are eliminated, and DAQP solves the dense program that is left. Here the steps are implicit Euler."""

    def __init__(self, plate: Plate) -> None:
        self.plate = plate

    def at(self, k: float) -> Plan:
        return DenseProgram(self.plate, self.responses(k)).by_daqp()

    def responses(self, k: float) -> Responses:
        plate, solve = self.plate, self.plate.step_solver(k)
        free, impulses, functionals = [], [], plate.outputs.T
        for _ in range(plate.steps):
            adjoints = solve(functionals)
            functionals = plate.E.T @ adjoints
            free.append(functionals.T)
            impulses.append(plate.width * adjoints.T @ plate.B)
        return Responses(np.array(free), np.array(impulses))


class CondensedExactly(Condensed):
    """In exact steps, from the modes on a Krylov space of the outputs. Those of the whole plate would take seconds."""

    def responses(self, k: float) -> Responses:
        plate, solve = self.plate, self.plate.step_solver(k)
        basis, functionals = np.zeros((len(plate.B), 0)), plate.outputs.T
        for _ in range(min(KRYLOV_BLOCKS, len(basis) // len(plate.outputs))):
            block = solve(functionals)
            for _ in range(2):
                block = np.linalg.qr(block - basis @ (basis.T @ block))[0]
            basis, functionals = np.hstack([basis, block]), plate.E @ block
        return Modes.on(basis, plate, k).responses(plate)


class GeneratedOsqp(CondensedExactly):
    """The same program, in the C that OSQP generates for it."""

    def at(self, k: float) -> Plan:
        program = DenseProgram(self.plate, self.responses(k))
        with tempfile.TemporaryDirectory() as folder:
            arguments = program.generate_osqp(Path(folder))
            subprocess.run(
                ['cc', '-O2', '-shared', '-fPIC', *arguments, '-lm', '-o', 'osqp.so'], cwd=folder, check=True
            )
            step = ctypes.CDLL(f'{folder}/osqp.so').osqp_step

        def plan(state: np.ndarray, target: float) -> np.ndarray:
            slope, upper = program.vectors(state, target)
            if step(slope.ctypes, upper.ctypes, (control := np.empty(len(slope))).ctypes, len(slope)):
                raise ValueError('OSQP has not converged.')
            return control.reshape(self.plate.steps, -1).T

        return plan


class BalancedTruncation(Condensed):
    """pyMOR's balanced truncation at each parameter, and exact steps of its model."""

    def __init__(self, plate: Plate, order: int) -> None:
        # By default pyMOR takes the low-rank ADI method from 1000 states on, but it is the faster one far below that.
        set_defaults({'pymor.solvers.matrix_equations.utils.mat_eqn_sparse_min_size.value': 200})
        self.plate, self.order = plate, order

    def responses(self, k: float) -> Responses:
        plate = self.plate
        A, E = sparse.csc_matrix(-plate.stiffness(k)), sparse.csc_matrix(plate.E)
        reductor = BTReductor(LTIModel.from_matrices(A, plate.B, plate.outputs, E=E))
        reductor.reduce(self.order)
        V, W = reductor.V.to_numpy(), reductor.W.to_numpy()
        tests = np.linalg.solve(W.T @ (E @ V), W.T)
        decay, gain, outputs, *_ = cont2discrete((tests @ (A @ V), tests @ plate.B, plate.outputs @ V, 0), plate.width)
        powers = np.array(list(accumulate([decay] * plate.steps, np.matmul, initial=outputs)))
        return Responses(powers[1:], powers[:-1] @ gain, (tests @ E).dot)


class DenseProgram:
    """The program in the flat control. Its rows are the control and then the hot spot."""

    def __init__(self, plate: Plate, responses: Responses) -> None:
        self._plate, self._responses, self._sensors = plate, responses, len(plate.outputs) - 1
        lags, size = np.subtract.outer(np.arange(plate.steps), np.arange(plate.steps)), plate.steps * plate.B.shape[1]
        forced = (responses.impulses[lags] * (lags >= 0)[:, :, None, None]).transpose(0, 2, 1, 3)
        self._misses, self._hot_spot = (part.reshape(-1, size) for part in np.split(forced, [self._sensors], axis=1))
        self._hessian = self._misses.T @ self._misses + plate.weight * np.eye(size)
        self._lower, self._upper = (
            np.repeat(ends, [size, len(self._hot_spot)]) for ends in ([0, -1e30], [plate.power, plate.limit])
        )

    def vectors(self, state: np.ndarray, target: float) -> tuple[np.ndarray, np.ndarray]:
        """The linear term and the upper limits."""
        outputs, upper = self._responses.free @ self._responses.coordinates(state), self._upper.copy()
        upper[len(self._hessian) :] -= outputs[:, self._sensors :].ravel()
        return self._misses.T @ (outputs[:, : self._sensors] - target).ravel(), upper

    def by_daqp(self, **settings: float) -> Plan:
        program = daqp.Model()
        program.setup(self._hessian, np.zeros(len(self._hessian)), self._hot_spot, self._upper.copy(), self._lower)
        program.settings = settings

        def plan(state: np.ndarray, target: float) -> np.ndarray:
            slope, upper = self.vectors(state, target)
            program.update(f=slope, bupper=upper, blower=self._lower)
            control, _, flag, _ = program.solve()
            if flag < 1:
                raise ValueError(f'DAQP has ended with the flag {flag}.')
            return np.reshape(control, (self._plate.steps, -1)).T.copy()

        return plan

    def generate_osqp(self, folder: Path) -> list:
        """Write OSQP's C for a tolerance of 1e-6. It returns what a compiler in that `folder` needs for `osqp_step`."""
        import osqp

        slope, upper = self.vectors(np.zeros(len(self._plate.B)), 1.0)
        hessian, rows = np.triu(self._hessian), np.vstack([np.eye(len(slope)), self._hot_spot])
        data = sparse.csc_matrix(hessian), slope, sparse.csc_matrix(rows), self._lower, upper
        (solver := osqp.OSQP()).setup(*data, eps_abs=1e-6, eps_rel=1e-6, verbose=False)
        solver.codegen(str(folder), extension_name=None, force_rewrite=True)
        sources = [Path(__file__).resolve().parent / 'c' / 'osqp_step.c', 'workspace.c', *folder.glob('src/*.c')]
        return ['-I.', '-Iinc/public', '-Iinc/private', *sources]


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
