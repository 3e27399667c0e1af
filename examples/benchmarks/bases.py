"""pyMOR's Gram–Schmidt, Cholesky QR, POD and HaPOD against the library's: `python examples/benchmarks/bases.py`.

Each runs on trajectories of the cookie problem in the product of its mass matrix: once on arrays, and once on a list
of vectors, as a foreign back end has them. pyMOR's get the settings with which they resolve as much as ours.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from measuring import in_theta_steps
from pymor.algorithms.chol_qr import shifted_chol_qr
from pymor.algorithms.gram_schmidt import gram_schmidt
from pymor.algorithms.hapod import hapod, inc_hapod_tree, std_local_eps
from pymor.algorithms.pod import pod
from pymor.core.logger import set_log_levels
from pymor.operators.interface import Operator
from pymor.operators.list import NumpyListVectorArrayMatrixOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.vectorarrays.interface import VectorArray
from threadpoolctl import threadpool_limits

import pymor_fta as fta
from pymor_fta.algorithms.two_stage.snapshots import compress
from pymor_fta.linalg.bases import INDEPENDENCE, orthonormal_extension, principal_components
from pymor_fta.linalg.spectra import Norm
from pymor_fta.linalg.vectors import Dimension, to_block
from pymor_fta.operators.splitting import to_affine

Work = Callable[[], object]


def seconds(work: Work) -> float:
    """The least of three runs, or of fewer if they are long."""
    times: list[float] = []
    while len(times) < 3 and sum(times) < 5:
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def contests(product: Operator, rows: int, batches: list[VectorArray]) -> Iterator[tuple[str, Work, Work]]:
    """The name of pyMOR's method, its call, and ours."""
    norm = Norm(to_affine(product, 'product', None, rows, rows).terms[0])
    blocks, tree = [to_block(batch, rows) for batch in batches], inc_hapod_tree(len(batches))
    # As in a greedy step, a basis is extended by a few vectors.
    basis = gram_schmidt(product.source.from_numpy(np.random.default_rng(0).random((rows, 100))), product)
    both = basis.copy()
    both.append(batches[0][1:11])
    extend = partial(orthonormal_extension, to_block(basis, rows), blocks[0][:, 1:11], norm)
    yield 'gram_schmidt', partial(gram_schmidt, both, product, offset=100, rtol=INDEPENDENCE, check=False), extend
    careful = {'maxiter': 10, 'recompute_shift': True, 'orth_tol': 1e-13}
    yield 'shifted_chol_qr', partial(shifted_chol_qr, both, product, offset=100, **careful), extend

    def accurate_pod(snapshots: VectorArray, error: float, *_: object) -> tuple[VectorArray, np.ndarray]:
        return pod(snapshots, product, rtol=0, l2_err=error, method='qr_svd', orth_tol=np.inf)

    yield 'pod', partial(accurate_pod, batches[0], 1e-12), partial(principal_components, blocks[0], norm, 1e-12)
    errors = std_local_eps(tree, 1e-12, 0.9, False)
    theirs = partial(hapod, tree, lambda node: batches[node.tag], errors, product, accurate_pod)
    yield 'hapod', theirs, partial(compress, len(blocks), lambda i: [blocks[i]], 1e-12, norm)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--quick', action='store_true', help='a small problem, to try the script')
    problem = fta.problems.heat() if parser.parse_args().quick else fta.problems.cookie()
    set_log_levels({'pymor': 'ERROR'})
    system = in_theta_steps(problem).fom.system
    mass = system.discrete_system.product.terms[0]
    inputs = np.random.default_rng(0).standard_normal((system.dim_input, system.time_grid.steps))
    snapshots = [system.solve(mu, input=inputs).to_numpy() for mu in problem.parameter_space.sample_uniformly(2)[:3]]
    in_list = NumpyListVectorArrayMatrixOperator(mass)
    print("| vectors | pyMOR's | its time [ms] | ours [ms] | ratio |\n| --- | --- | --- | --- | --- |")
    for label, product, rows in (
        ('array', NumpyMatrixOperator(mass), system.order),
        ('list', in_list, Dimension(in_list.source)),
    ):
        for name, *works in contests(product, rows, [product.source.from_numpy(block) for block in snapshots]):
            theirs, ours = map(seconds, works)
            print(f'| {label} | `{name}` | {1e3 * theirs:.0f} | {1e3 * ours:.0f} | {theirs / ours:.1f} |', flush=True)


if __name__ == '__main__':
    with threadpool_limits(1):
        main()
