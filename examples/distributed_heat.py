"""Reduce and certify a heat control problem whose vectors stay distributed in DOLFINx.

    OMP_NUM_THREADS=1 mpiexec -n 2 python examples/distributed_heat.py --cells 100

It also runs without mpiexec. It needs fenics-dolfinx with petsc4py, and MUMPS for more than one rank.
"""

import argparse

import numpy as np

# Only rank 0 gets past the first import of pyMOR. The others wait there for the functions that it sends them.
from pymor.core.logger import set_log_levels
from pymor.models.mpi import mpi_wrap_model
from pymor.tools import mpi

import pymor_fta as fta

UNSEEN = {'k': [0.7, 1.6]}


def local_model(cells, steps):
    """This rank's share of a square plate of two materials, with two heaters and three sensors. It cools at its rim.

    pyMOR sends this function to the other ranks as code, so it imports what it needs.
    """
    import ufl
    from dolfinx import fem, mesh
    from dolfinx.fem.petsc import assemble_matrix, assemble_vector
    from mpi4py import MPI
    from petsc4py import PETSc
    from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
    from pymor.bindings.fenicsx import FenicsxMatrixOperator, FenicsxVectorSpace
    from pymor.models.iosys import LTIModel
    from pymor.operators.constructions import LincombOperator, VectorArrayOperator
    from pymor.parameters.functionals import ProjectionParameterFunctional

    plate = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    elements = fem.functionspace(plate, ('Lagrange', 1))
    u, v, x = ufl.TrialFunction(elements), ufl.TestFunction(elements), ufl.SpatialCoordinate(plate)

    def operator(form):
        matrix = assemble_matrix(fem.form(form))
        matrix.assemble()
        return FenicsxMatrixOperator(matrix, elements, elements)

    def spots(*centres):
        vectors = []
        for a, b in centres:
            density = 50 / ufl.pi * ufl.exp(-50 * ((x[0] - a) ** 2 + (x[1] - b) ** 2))
            vectors.append(assemble_vector(fem.form(density * v * ufl.dx)))
            vectors[-1].ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        return FenicsxVectorSpace(elements).make_array(vectors)

    left, flux = ufl.conditional(x[0] < 0.5, 1.0, 0.0), ufl.inner(ufl.grad(u), ufl.grad(v))
    terms = [operator(left * flux * ufl.dx), operator((1 - left) * flux * ufl.dx), operator(u * v * ufl.ds)]
    conductivities = [ProjectionParameterFunctional('k', 2, index) for index in range(2)]
    return LTIModel(
        A=-LincombOperator(terms, [*conductivities, 1.0]),
        B=VectorArrayOperator(spots((0.2, 0.3), (0.8, 0.7))),
        C=VectorArrayOperator(spots((0.3, 0.7), (0.5, 0.5), (0.7, 0.3)), adjoint=True),
        E=operator(u * v * ufl.dx),
        T=0.5,
        time_stepper=ImplicitEulerTimeStepper(steps),
    )


def free_petsc_objects_regularly(model):
    """On several ranks petsc4py frees nothing until all ranks ask for it, and pyMOR's binding never asks."""
    from itertools import count

    from petsc4py import PETSc
    from pymor.bindings.fenicsx import FenicsxVector

    create, calls = FenicsxVector.__init__, count()

    def create_and_tidy(vector, impl):
        create(vector, impl)
        if next(calls) % 10 == 0:
            PETSc.garbage_cleanup(impl.comm)
            PETSc.garbage_cleanup(model.solution_space.V.mesh.comm)  # Matrices have a communicator of their own.

    FenicsxVector.__init__ = create_and_tidy


def peak_memory():
    """The most resident memory that each rank has had, in MB."""
    import resource
    import sys

    import pymor.bindings.fenicsx  # noqa: F401  # The first figure includes the libraries.
    from mpi4py import MPI

    unit = 1 if sys.platform == 'darwin' else 1024
    return MPI.COMM_WORLD.gather(round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument('--cells', type=int, default=40, help='cells along each side of the plate')
    parser.add_argument('--steps', type=int, default=10, help='time steps')
    parser.add_argument('--rtol', type=float, default=1e-4, help='tolerance for the bound on the control')
    parser.add_argument('--output', default='distributed_heat.rom', help='file for the reduced model')
    options = parser.parse_args()
    set_log_levels({'pymor': 'WARNING'})
    memory = {'the imports': mpi.call(peak_memory)}

    local_models = mpi.call(mpi.function_call_manage, local_model, options.cells, options.steps)
    if mpi.parallel:
        mpi.call(mpi.function_call, free_petsc_objects_regularly, local_models)
        model = mpi_wrap_model(local_models, pickle_local_spaces=False)
    else:
        model = mpi.get_object(local_models)
    # Mass, stiffness and cooling are semidefinite by their forms, so the bounds need no entry of a matrix.
    system = fta.LTVModel.from_model(model, assume_semidefinite=True)
    fom = fta.OptimalControlModel(system, control_weight=1e-2, target_output=[1, 1, 0.5])
    print(f'{system.order} unknowns on {mpi.size} rank(s)')
    memory['the assembly'] = mpi.call(peak_memory)

    training = system.parameters.space(0.5, 2).sample_uniformly(4)
    reduction = fta.reduce(fom, training, rtol=options.rtol)
    fta.save_rom(reduction.rom, options.output)  # The bases stay on the ranks.
    print(reduction)

    found, exact = reduction.rom.optimize(UNSEEN), fom.optimize(UNSEEN)
    memory['the reduction'] = mpi.call(peak_memory)
    print(f'At {UNSEEN}: cost {found.cost:.10g}, final output {np.round(found.final_output, 6)}')
    print(f'norm of the control: {found.control_norm:.10g}')
    print(f'bound on its error: {found.bounds.control:.3e}')
    print(f'true error: {fom.control_norm(found.control - exact.control, UNSEEN):.3e}')
    for stage, peaks in memory.items():
        print(f'peak memory of each rank after {stage}: {peaks} MB')


if __name__ == '__main__':
    main()
