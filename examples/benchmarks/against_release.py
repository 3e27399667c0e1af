"""Times of this checkout over those of another: `python examples/benchmarks/against_release.py FOLDER`.

FOLDER holds the other version's package, as `git archive COMMIT | tar -x -C FOLDER` leaves it. Each version runs in a
process of its own. They build their reduced models and answer the same queries in turn, so that a change in the
machine's speed hits both alike. A ratio is the median over those pairs.
"""

import argparse
import multiprocessing
import sys
import time
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np

# The model, whether it certifies, and the number of queries.
QUERIES = {
    'reduce': ('build', True, 3),
    'full solve, certified': ('full', True, 40),
    'full solve': ('full', False, 20),
    'reduced control with its bounds': ('reduced', True, 400),
    'reduced control': ('reduced', False, 400),
}


def serve(connection: Connection, folder: Path, options: argparse.Namespace) -> None:
    """Time each task that comes: a build, or a query."""
    sys.path.insert(0, str(folder))
    import measuring

    import pymor_fta as fta

    measuring.silence_log()
    models, parameters = {}, []
    for model, certify, index in iter(connection.recv, None):
        if model == 'build':
            # A new problem has kept no work from the last build.
            models.clear()
            refined = options.refinements is not None
            problem = fta.problems.cookie(options.refinements) if refined else measuring.chosen_problem(options)
            reduction, figures = measuring.timed_reduction(problem.fom, problem.parameter_space)
            if not reduction.converged:
                raise RuntimeError(reduction.reason)
            models, parameters = (
                {'full': problem.fom, 'reduced': reduction.rom},
                measuring.unseen_parameters(problem, 20),
            )
            connection.send(figures['build_seconds'])
        else:
            start = time.perf_counter()
            models[model].optimize(parameters[index % len(parameters)], certify)
            connection.send(time.perf_counter() - start)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('folder', type=Path, help='the other version')
    parser.add_argument('--problem', type=Path, help='a problem file (default: the built-in cookie problem)')
    parser.add_argument('--refinements', type=int, help='time only `reduce`, on the built-in problem so often refined')
    parser.add_argument('--quick', action='store_true', help='a small problem, to try the script')
    options = parser.parse_args()
    if not (options.folder / 'pymor_fta' / '__init__.py').is_file():
        parser.error(f'{options.folder} holds no package pymor_fta.')

    context, processes, servers, times = multiprocessing.get_context('spawn'), [], [], {}
    for folder in (options.folder.resolve(), Path(__file__).resolve().parents[2]):
        own, other = context.Pipe()
        processes.append(context.Process(target=serve, args=(other, folder, options), daemon=True))
        processes[-1].start()
        other.close()
        servers.append(own)

    def seconds(server: Connection, query: tuple[str, bool, int]) -> float:
        server.send(query)
        return server.recv()

    for label, (model, certify, count) in list(QUERIES.items())[: None if options.refinements is None else 1]:
        times[label] = [[seconds(server, (model, certify, index)) for server in servers] for index in range(count)]
    print('| | the other [ms] | this checkout [ms] | ratio |\n| --- | --- | --- | --- |')
    for label, pairs in times.items():
        theirs, ours = 1e3 * np.transpose(pairs)
        print(f'| {label} | {np.median(theirs):.1f} | {np.median(ours):.1f} | {np.median(ours / theirs):.2f} |')
    for server, process in zip(servers, processes, strict=True):
        server.send(None)
        process.join()


if __name__ == '__main__':
    main()
