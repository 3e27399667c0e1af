"""Two other ways to the optimal control, on plain matrices and without pymor-fta.

All minimise ½ (C x_K − y)ᵀ W (C x_K − y) + ½ Σ τ_k u_kᵀ R_k u_k subject to the implicit Euler steps
(E − τ_k A_k) x_k = E x_{k−1} + τ_k (B_k u_k + f_k). Each returns the control of shape (m, K) and a note on its work.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult, minimize
from scipy.sparse.linalg import LinearOperator, bicgstab, splu, spsolve

Solves = Sequence[Callable[[np.ndarray], np.ndarray]]


@dataclass(frozen=True)
class DiscreteProblem:
    """For each step, `steps` holds E − τA, `inputs` τB, `loads` τf and `weights` τR."""

    E: sparse.csc_array
    steps: list[sparse.csc_array]
    inputs: list[sparse.csc_array]
    loads: np.ndarray
    weights: np.ndarray
    C: sparse.csc_array
    W: np.ndarray
    initial_state: np.ndarray
    target: np.ndarray

    def final_state(self, solves: Solves, control: np.ndarray, with_data: bool = True) -> np.ndarray:
        """The forward sweep for a control of shape (K, m)."""
        state = with_data * self.initial_state
        for solve, B, load, u in zip(solves, self.inputs, self.loads, control, strict=True):
            state = solve(self.E @ state + B @ u + with_data * load)
        return state

    def sensitivity(self, transposed_solves: Solves, functional: np.ndarray) -> np.ndarray:
        """The backward sweep: the gradient (K, m) of ⟨functional, x_K⟩ with respect to the control."""
        gradient = np.empty(self.weights.shape[:2])
        for k in reversed(range(len(gradient))):
            adjoint = transposed_solves[k](functional)
            gradient[k], functional = self.inputs[k].T @ adjoint, self.E.T @ adjoint
        return gradient


def final_adjoint_bicgstab(problem: DiscreteProblem) -> tuple[np.ndarray, str]:
    """The full-order method of Kleikamp and Renelt: (I + E⁻ᵀCᵀWC Λ) φ = E⁻ᵀCᵀW (C x_K(u = 0) − y), to 1e-8."""
    E, C, W = problem.E, problem.C, problem.W
    forward = [partial(spsolve, step) for step in problem.steps]
    backward = [partial(spsolve, step.T) for step in problem.steps]
    lift = spsolve(E.T, C.T.toarray()).reshape(C.T.shape) @ W
    sweeps = 1

    def control_of(adjoint: np.ndarray) -> np.ndarray:
        return -np.linalg.solve(problem.weights, problem.sensitivity(backward, E.T @ adjoint)[..., None])[..., 0]

    def apply(adjoint: np.ndarray) -> np.ndarray:
        nonlocal sweeps
        sweeps += 2
        return adjoint - lift @ (C @ problem.final_state(forward, control_of(adjoint), with_data=False))

    free_state = problem.initial_state
    if free_state.any() or problem.loads.any():
        free_state = problem.final_state(forward, np.zeros(problem.weights.shape[:2]))
        sweeps += 1
    operator = LinearOperator(E.shape, apply, dtype=float)
    adjoint, failure = bicgstab(operator, lift @ (C @ free_state - problem.target), rtol=1e-8)
    return control_of(adjoint).T, f'{sweeps} sweeps' + ', not converged' * bool(failure)


def lbfgs(problem: DiscreteProblem, rtol: float) -> tuple[np.ndarray, str]:
    """SciPy's L-BFGS-B with adjoint gradients. Each distinct step matrix is factorised once.

    The variables are scaled so that the control's cost is ½‖v‖². The Hessian is then the identity plus a semidefinite
    matrix of rank p, so the gradient bounds the error, and the search stops once that is within `rtol`.
    """
    keys = [step.data.tobytes() + step.indices.tobytes() for step in problem.steps]
    factors = {
        key: splu(step, permc_spec='MMD_AT_PLUS_A', diag_pivot_thresh=0.01, options={'SymmetricMode': True})
        for key, step in dict(zip(keys, problem.steps, strict=True)).items()
    }
    forward, backward = ([partial(factors[key].solve, trans=trans) for key in keys] for trans in 'NT')
    scaling = np.linalg.inv(np.linalg.cholesky(problem.weights))
    accurate = False

    def control_of(variables: np.ndarray) -> np.ndarray:
        return np.einsum('kji,kj->ki', scaling, variables.reshape(len(keys), -1))

    def cost_and_gradient(variables: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal accurate
        miss = problem.C @ problem.final_state(forward, control_of(variables)) - problem.target
        sensitivity = problem.sensitivity(backward, problem.C.T @ (problem.W @ miss))
        gradient = variables + np.einsum('kij,kj->ki', scaling, sensitivity).ravel()
        accurate = bool(np.linalg.norm(gradient) <= rtol * np.linalg.norm(variables))
        return (miss @ problem.W @ miss + variables @ variables) / 2, gradient

    def stop_if_accurate(intermediate_result: OptimizeResult) -> None:
        if accurate:
            raise StopIteration

    start = np.zeros(scaling.shape[0] * scaling.shape[1])
    options = {'ftol': 0, 'gtol': 0, 'maxcor': 30}
    result = minimize(cost_and_gradient, start, jac=True, method='L-BFGS-B', callback=stop_if_accurate, options=options)
    note = f'{len(factors)} factorisations, {2 * result.nfev} sweeps' + ', not converged' * (not accurate)
    return control_of(result.x).T, note
