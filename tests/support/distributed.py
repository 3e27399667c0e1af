"""A small distributed back end, and what test_distributed.py runs on it in processes of their own.

Each rank holds only its rows of the vectors and of the tridiagonal matrices. No vector converts to an array.
"""

import gc
import pickle
import sys
from pathlib import Path

import numpy as np
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from pymor.models.iosys import LTIModel
from pymor.models.mpi import mpi_wrap_model
from pymor.operators.constructions import LincombOperator, VectorArrayOperator
from pymor.operators.interface import Operator
from pymor.operators.mpi import mpi_wrap_operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ProjectionParameterFunctional
from pymor.tools import mpi
from pymor.vectorarrays.numpy import NumpyVectorSpace

import pymor_fta as fta
from support import rod
from support.strict import StrictSpace, StrictVector

# The ranks get shares of unlike size.
SIZE = 41
TRAINING, UNSEEN = [[0.5, 2], [2, 0.5]], [0.7, 1.6]


def own_rows():
    return np.array_split(np.arange(SIZE), mpi.size)[mpi.rank]


def _of_other_rank(*numbers):
    """Swaps the `numbers` between the two ranks."""
    buffer = np.array(numbers)
    mpi.comm.Sendrecv_replace(buffer, 1 - mpi.rank, source=1 - mpi.rank)
    return buffer


class LocalVector(StrictVector):
    def copy(self, deep=False):
        return LocalVector(self.secret)

    def inner(self, other):
        own = self.secret @ other.secret
        return own + _of_other_rank(own)[0]

    def norm2(self):
        return self.inner(self)


class LocalSpace(StrictSpace):
    """Its `dim` counts the rows of all ranks."""

    vector_type = LocalVector

    def zero_vector(self):
        return LocalVector(np.zeros(len(own_rows())))

    def make_vector(self, obj):
        return LocalVector(obj)


class LocalOperator(Operator):
    """This rank's rows of a symmetric tridiagonal matrix: the diagonal `block`, and the `link` across the cut."""

    linear = True

    def __init__(self, block, link, solver=None, name=None):
        self.block, self.link, self.solver, self.name = block, link, solver, name
        self.source = self.range = LocalSpace(SIZE)
        self._edge = 0 if mpi.rank else -1

    @classmethod
    def of(cls, matrix):
        rows = own_rows()
        cut = rows[0] if mpi.rank else rows[-1] + 1
        return cls(matrix[rows][:, rows].toarray(), matrix[cut - 1, cut])

    def apply(self, U, mu=None):
        return self.range.make_array([self._multiply(vector.secret) for vector in U.vectors])

    def _apply_inverse(self, V, mu, initial_guess):
        return self.source.make_array([self._solve(vector.secret) for vector in V.vectors]), {}

    apply_adjoint, _apply_inverse_adjoint = apply, _apply_inverse

    def _multiply(self, entries):
        result = self.block @ entries
        result[self._edge] += self.link * _of_other_rank(entries[self._edge])[0]
        return result

    def _solve(self, rhs):
        """The solution is free − response × the other rank's unknown at the cut. That leaves two equations."""
        coupling = self.link * np.eye(len(rhs))[self._edge]
        free, response = np.linalg.solve(self.block, np.column_stack([rhs, coupling])).T
        other_free, other_response = _of_other_rank(free[self._edge], response[self._edge])
        beyond = (other_free - other_response * free[self._edge]) / (1 - other_response * response[self._edge])
        return free - response * beyond

    def _assemble_lincomb(self, operators, coefficients, identity_shift=0.0, name=None):
        if identity_shift or not all(isinstance(operator, LocalOperator) for operator in operators):
            return None
        terms = list(zip(coefficients, operators, strict=True))
        return LocalOperator(sum(c * term.block for c, term in terms), sum(c * term.link for c, term in terms))


def _heated_rod(operator, vectors):
    mass, (left, right), B, C = rod.matrices(SIZE)
    conductivities = [ProjectionParameterFunctional('mu', 2, index) for index in range(2)]
    return LTIModel(
        -LincombOperator([operator(left), operator(right)], conductivities),
        VectorArrayOperator(vectors(B)),
        VectorArrayOperator(vectors(C.T), adjoint=True),
        E=operator(mass),
        T=0.5,
        time_stepper=ImplicitEulerTimeStepper(3),
        initial_data=vectors(np.linspace(0.2, 0, SIZE)[:, None]),
    )


def matrix_model():
    return _heated_rod(NumpyMatrixOperator, NumpyVectorSpace.from_numpy)


def local_model():
    return _heated_rod(LocalOperator.of, lambda columns: LocalSpace(SIZE).make_array(list(columns[own_rows()].T)))


def local_energy():
    return LocalOperator.of(sum(rod.matrices(SIZE)[1]))


def control_model(model, **options):
    system = fta.LTVModel.from_model(model, **options)
    return fta.OptimalControlModel(system, control_weight=0.01, target_output=[1, 0.3])


def answers(folder):
    """The control and its bounds at `UNSEEN`, from the full model and from each reduced one, which is also stored."""
    model = mpi_wrap_model(local_model)
    energy = mpi_wrap_operator(mpi.call(mpi.function_call_manage, local_energy), True, True)
    plain, assumed = control_model(model), control_model(model, assume_semidefinite=True)
    reductions = {
        'semidefinite': fta.reduce(assumed, TRAINING),
        'coercivity': fta.reduce(plain, TRAINING, product=energy, coercivity=0.5),
        'combined_greedy': fta.combined_greedy(assumed, TRAINING),
    }
    solutions = {'full': plain.optimize(UNSEEN)}
    for name, reduction in reductions.items():
        assert reduction.converged, name
        fta.save_rom(reduction.rom, folder / f'{name}.rom')
        solutions[name] = reduction.rom.optimize(UNSEEN)
    return {name: (solution.control, solution.bounds) for name, solution in solutions.items()}


def managed_objects():
    return mpi.comm.gather(len(mpi._managed_objects))


def main():
    folder = Path(sys.argv[1])
    # The collector runs in the middle of most calls. Were it to free a distributed object there, the ranks would hang.
    gc.collect()
    gc.freeze()
    gc.set_threshold(5, 2, 2)
    found = answers(folder)
    (folder / 'result').write_bytes(pickle.dumps({'answers': found, 'left on the ranks': mpi.call(managed_objects)}))
