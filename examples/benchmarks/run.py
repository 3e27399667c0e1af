"""Measure pymor-fta: `python examples/benchmarks/run.py [SECTION ...]`.

Tables go to standard output as Markdown, and raw figures and pictures to the output folder, where separate runs merge.
It needs Linux or macOS. The sections peers and embedded need the extra `benchmarks`, and pool the extra `parallel`.
"""

import argparse
import resource
from pathlib import Path

import embedded
import extensions
import feedback
import field
import figures
import growth
import many
import peers
import pool
import public
import regulator
import rivals
import scale
import speed
import steps
import three_d
import unsymmetric
from measuring import announce, silence_log
from reporting import Store, add_common_options

SECTIONS = {
    module.__name__: module
    for module in (
        speed,
        peers,
        rivals,
        scale,
        growth,
        three_d,
        unsymmetric,
        steps,
        extensions,
        field,
        pool,
        many,
        feedback,
        regulator,
        embedded,
        public,
    )
}
DEFAULT_SECTIONS = ['speed', 'rivals', 'scale']


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        'sections',
        nargs='*',
        metavar='SECTION',
        help=f'of {", ".join(SECTIONS)} (default: {" ".join(DEFAULT_SECTIONS)}); files or folders may follow public',
    )
    add_common_options(parser)
    parser.add_argument(
        '--time-limit', type=float, default=150, help='peers, rivals: seconds for a solve (default 150)'
    )
    parser.add_argument('--rivals', nargs='+', choices=list(rivals.METHODS), help='rivals: run only these')
    parser.add_argument('--peers', nargs='+', choices=list(peers.METHODS), help='peers: run only these')
    parser.add_argument('--refinements', type=int, nargs='+', help='scale: the meshes (default 0 1 2 3)')
    parser.add_argument('--cells', type=int, nargs='+', help='the cells along a side of a square or a cube')
    parser.add_argument('--basis-size', type=int, help='scale, three_d: where to compare online times (default 60)')
    parser.add_argument('--queries', type=int, help='many: how many parameters (default 10000)')
    parser.add_argument('--files', type=Path, nargs='+', default=[], help='public: problem files, or folders of them')
    parser.add_argument('--systems', nargs='+', metavar='NAME', help='public: run only these, named as in its table')
    parser.add_argument(
        '--schemes', nargs='+', choices=list(public.SCHEMES), default=list(public.SCHEMES), help='public: only these'
    )
    parser.add_argument('--memory-limit', type=float, metavar='GB', help='the most that each process may allocate')
    options = parser.parse_intermixed_args()

    names = [word for word in options.sections if word in SECTIONS] or DEFAULT_SECTIONS
    others = [word for word in options.sections if word not in SECTIONS]
    if others and 'public' not in names:
        parser.error(f'{others[0]} is no section. Choose from {", ".join(SECTIONS)}.')
    options.files = [*options.files, *map(Path, others)]
    for path in filter(None, [options.problem, *options.files]):
        if not path.exists():
            parser.error(f'{path} does not exist.')
    if options.files and not public.problem_files(options.files):
        parser.error('public needs problem files, or a folder that holds some.')
    for name in options.systems or []:
        if name not in public.systems(options):
            parser.error(f'{name} is no system. Choose from {", ".join(public.systems(options))}.')
    if options.queries is not None and options.queries < 1:
        parser.error('--queries must be at least 1.')
    if not 0 < options.time_limit < 1e6:
        parser.error('--time-limit must be a positive number of seconds, below a million.')

    if options.memory_limit is not None:
        resource.setrlimit(resource.RLIMIT_DATA, (int(1e9 * options.memory_limit),) * 2)
    silence_log()
    store = Store(options.output, options.quick)
    for name in names:
        if not options.report_only:
            announce(name)
            SECTIONS[name].measure(options, store)
        SECTIONS[name].report(options, store)
    figures.draw(options, store)


if __name__ == '__main__':
    main()
