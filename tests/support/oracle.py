"""Dense reference solutions. All steps form one matrix, and nothing here is shared with the library."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag, eigh
from scipy.optimize import lsq_linear


def root(weight):
    """A square F with FᵀF = `weight`, whose null space is exact."""
    values, vectors = np.linalg.eigh(weight)
    return (vectors * np.sqrt(np.where(values > 1e-13 * values.max(initial=0), values, 0))).T


def norms(product, columns):
    return np.linalg.norm(root(product) @ columns, axis=0)


def spectral(matrix):
    return np.linalg.norm(matrix, 2) if matrix.size else 0.0


@dataclass(frozen=True)
class Oracle:
    """A problem at one parameter. What may vary in time is a stack of K matrices, and vectors are columns.

    Adjoints live on the first `free` unknowns. The others are Dirichlet values.
    """

    widths: np.ndarray
    theta: float
    E: np.ndarray
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    forcing: np.ndarray
    initial: np.ndarray
    product: np.ndarray
    R: np.ndarray
    W: np.ndarray
    target: np.ndarray | None
    D: np.ndarray
    tracking_weight: np.ndarray
    path: np.ndarray
    limits: tuple | None
    free: int

    @property
    def steps(self):
        return len(self.widths)

    def march(self, E, A, start, sources):
        """The K + 1 states (K + 1, n, columns) of E Δx = τ (A x̄ + source), from one linear system."""
        n, K = len(E), self.steps
        matrix = np.eye((K + 1) * n).reshape(K + 1, n, K + 1, n)
        for k, width in enumerate(self.widths):
            matrix[k + 1, :, k + 1] = E - self.theta * width * A[k]
            matrix[k + 1, :, k] = -E - (1 - self.theta) * width * A[k]
        rhs = np.concatenate([start[None], self.widths[:, None, None] * sources])
        size = (K + 1) * n
        matrix, flat = matrix.reshape(size, size), rhs.reshape(size, rhs.shape[2])
        # Pivoting needs rows of like size.
        rows = np.abs(matrix).max(axis=1, keepdims=True, initial=0)
        states = np.linalg.solve(matrix / rows, flat / rows).reshape(rhs.shape)
        return np.concatenate([start[None], states[1:]])

    def means(self, states):
        return self.theta * states[1:] + (1 - self.theta) * states[:-1]

    @cached_property
    def control_root(self):
        """From a control, flattened step by step, to a vector with its norm."""
        return block_diag(*(np.linalg.cholesky(w * R).T for w, R in zip(self.widths, self.R, strict=True)))

    @cached_property
    def unit_inputs(self):
        """An orthonormal basis of the controls, of shape (K, m, Km)."""
        return np.linalg.inv(self.control_root).reshape(self.steps, -1, len(self.control_root))

    @cached_property
    def responses(self):
        return self.march(self.E, self.A, np.zeros((len(self.E), len(self.control_root))), self.B @ self.unit_inputs)

    def states(self, control):
        """Of shape (K + 1, n, 1), for a control (m, K)."""
        return self.march(self.E, self.A, self.initial, self.B @ control.T[:, :, None] + self.forcing)

    def adjoints(self, final, sources=None):
        """The K + 1 adjoints in the order of time, for `final` ones as columns."""
        free = self.free
        sources = np.zeros((self.steps, *final.shape)) if sources is None else sources
        backwards = replace(self, widths=self.widths[::-1])
        result = np.zeros((self.steps + 1, *final.shape))
        result[::-1, :free] = backwards.march(
            self.E[:free, :free].T, self.A[::-1, :free, :free].mT, final[:free], sources[::-1, :free]
        )
        return result

    @cached_property
    def final_root(self):
        return root(self.W) * (self.target is not None)

    @cached_property
    def path_roots(self):
        return np.array([root(width * W) for width, W in zip(self.widths, self.tracking_weight, strict=True)])

    def observe(self, states, with_targets):
        """The misses of the cost as columns with their norm."""
        final, path = self.C @ states[-1], self.D @ self.means(states)
        if with_targets:
            final, path = final - (0 if self.target is None else self.target), path - self.path
        return np.vstack([self.final_root @ final, *(self.path_roots @ path)])

    @cached_property
    def H(self):
        return self.observe(self.responses, False)

    def observation(self, control):
        return self.observe(self.states(control), True)[:, 0]

    def coordinates(self, control):
        return self.control_root @ control.T.ravel()

    def control_norm(self, control):
        return np.linalg.norm(self.coordinates(control))

    def cost(self, control):
        return (np.linalg.norm(self.observation(control)) ** 2 + self.control_norm(control) ** 2) / 2

    def output(self, control):
        return (self.C @ self.states(control)[-1])[:, 0]

    def adjoint_data(self, multipliers):
        """Eᵀφ_K and the sources of the adjoint, for observations as columns."""
        outputs = len(self.C)
        paths = multipliers[outputs:].reshape(self.steps, self.D.shape[1], multipliers.shape[1])
        sources = self.D.mT @ self.path_roots.mT @ paths / self.widths[:, None, None]
        return self.C.T @ self.final_root.T @ multipliers[:outputs], sources

    def solve_mass_transposed(self, functionals):
        result, free = np.zeros_like(functionals), self.free
        result[:free] = np.linalg.solve(self.E[:free, :free].T, functionals[:free])
        return result

    @cached_property
    def box(self):
        lower, upper = self.limits or (np.full((self.B.shape[2], self.steps), s * np.inf) for s in (-1, 1))
        return tuple(self.control_root.diagonal() * side.T.ravel() for side in (lower, upper))

    @cached_property
    def control(self):
        """The optimal control."""
        lower, upper = self.box
        matrix = np.vstack([self.H, np.eye(len(lower))])
        rhs = np.append(-self.observation(np.zeros((self.B.shape[2], self.steps))), np.zeros(len(lower)))
        loose = lower < upper
        solution = np.where(loose, 0, lower)
        if loose.any():
            rest, bounds = rhs - matrix @ solution, (lower[loose], upper[loose])
            solution[loose] = lsq_linear(matrix[:, loose], rest, bounds, 'bvls', tol=1e-300, max_iter=5000).x
        control = (self.unit_inputs @ solution).T
        return control if self.limits is None else np.clip(control, *self.limits)

    @cached_property
    def final_time_adjoint(self):
        return self.solve_mass_transposed(self.adjoint_data(self.observation(self.control)[:, None])[0])

    @cached_property
    def scale(self):
        """The size of the numbers in the cost, against which rounding is measured."""
        at_rest = self.observe(0 * self.states(self.control), True)
        sizes = (self.observation(0 * self.control), self.observation(self.control), at_rest)
        return self.control_norm(self.control) + sum(map(np.linalg.norm, sizes))

    @cached_property
    def gramian(self):
        """Λ, which takes φ to minus the final state of the control −R⁻¹Bᵀp."""
        return self.responses[-1] @ self.responses[-1].T @ self.E.T

    def gap(self, control):
        """Twice the cost of `control`, less twice the dual function at its observation."""
        multiplier, offset = self.observation(control), self.observation(0 * control)
        gradient = self.H.T @ multiplier
        best = np.clip(-gradient, *self.box)
        dual = multiplier @ offset - multiplier @ multiplier / 2 + gradient @ best + best @ best / 2
        return 2 * (self.cost(control) - dual)

    def errors(self, solution, adjoint):
        """The true values of the fields of `ErrorBounds`. `adjoint` is the final time adjoint as a full column."""
        optimum, error = self.control, solution.control - self.control
        # The difference of the two costs would cancel.
        step = self.coordinates(error)
        slope = self.coordinates(optimum) + self.H.T @ self.observation(optimum)
        return {
            'control': self.control_norm(error),
            'cost': abs(solution.cost - self.cost(optimum)),
            'suboptimality': (step @ step + np.linalg.norm(self.H @ step) ** 2) / 2
            + (0 if self.limits is None else step @ slope),
            'final_output': norms(self.W, (solution.final_output - self.output(optimum))[:, None])[0],
            'final_time_adjoint': norms(self.product, adjoint - self.final_time_adjoint)[0],
        }

    def projected(self, trial, test=None):
        """The Petrov–Galerkin projection, whose initial state is projected in E."""
        test = trial if test is None else test
        E = test.T @ self.E @ trial
        return replace(
            self,
            E=E,
            A=test.T @ self.A @ trial,
            B=test.T @ self.B,
            C=self.C @ trial,
            D=self.D @ trial,
            forcing=test.T @ self.forcing,
            initial=np.linalg.solve(E, test.T @ self.E @ self.initial),
            product=trial.T @ self.product @ trial,
            free=trial.shape[1],
        )

    def defects(self, states, sources):
        return self.A @ self.means(states) + sources - self.E @ np.diff(states, axis=0) / self.widths[:, None, None]

    def adjoint_defects(self, adjoints, sources):
        means = self.means(adjoints[::-1])[::-1]
        return self.A.mT @ means + sources + self.E.T @ np.diff(adjoints, axis=0) / self.widths[:, None, None]

    def coercivity(self, energy):
        """The largest α of each step with −vᵀAv ≥ α vᵀVv."""
        return np.array([eigh(-(A + A.T) / 2, energy, eigvals_only=True)[0] for A in self.A])


class EnergyBound:
    """The terms of the energy and the product bound of `full` on two Galerkin bases, in the norm V = `energy`.

    `mass_lower` is what the bound knows of the least ratio of E to its reference, which is E itself.
    """

    def __init__(self, full, primal, adjoint, energy, coercivity, mass_lower=1.0):
        self.full, self.primal, self.adjoint, self.mass_lower = full, primal, adjoint, mass_lower
        self.forward, self.backward = full.projected(primal), full.projected(adjoint)
        self.dual_root = root(np.linalg.inv(energy)) / np.sqrt(coercivity)[:, None, None]

    def _size(self, start, defects):
        return spectral(np.vstack([start, *(np.sqrt(self.full.widths)[:, None, None] * self.dual_root @ defects)]))

    def primal_size(self, control):
        full, states = self.full, self.primal @ self.forward.states(control)
        defects = full.defects(states, full.B @ control.T[:, :, None] + full.forcing)
        return self._size(root(full.E) @ (full.initial - states[0]), defects)

    def adjoint_size(self, multipliers):
        """Δ_ad of one multiplier, or the largest over the unit combinations of several."""
        full, reduced = self.full, self.backward
        final, sources = reduced.adjoint_data(multipliers)
        adjoints = self.adjoint @ reduced.adjoints(reduced.solve_mass_transposed(final), sources)
        final, sources = full.adjoint_data(multipliers)
        start = root(full.E / self.mass_lower) @ (full.solve_mass_transposed(final) - adjoints[-1])
        return self._size(start, full.adjoint_defects(adjoints, sources))

    @property
    def primal_residual_gain(self):
        full = self.full
        defects = full.defects(self.primal @ self.forward.responses, full.B @ full.unit_inputs)
        return self._size(np.zeros((0, defects.shape[2])), defects)

    @property
    def adjoint_residual_gain(self):
        return self.adjoint_size(np.eye(len(self.full.H)))

    @property
    def extents(self):
        """The Frobenius norms of the reduced states of all unit controls, and of the adjoints of all multipliers."""
        reduced = self.backward
        final, sources = reduced.adjoint_data(np.eye(len(self.full.H)))
        adjoints = reduced.adjoints(reduced.solve_mass_transposed(final), sources)
        return np.linalg.norm(self.forward.responses), np.linalg.norm(adjoints)

    @property
    def input_gain(self):
        inverse_roots = np.array([root(np.linalg.inv(R)).T for R in self.full.R])
        return max(map(spectral, self.dual_root @ self.full.B @ inverse_roots))

    @property
    def final_gain(self):
        full = self.full
        return spectral(full.final_root @ full.C @ root(np.linalg.inv(self.mass_lower * full.E)).T)

    @property
    def output_gain(self):
        full = self.full
        paths = self.dual_root @ full.D.mT @ full.path_roots.mT / np.sqrt(full.widths)[:, None, None]
        return max(self.final_gain, *map(spectral, paths))
