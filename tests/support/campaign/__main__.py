"""The command line. It exits with 1 if it finds a fault or a lost bound."""

import argparse
import json
import os
import sys
from pathlib import Path

from pymor.core.logger import set_log_levels
from threadpoolctl import threadpool_limits

from support import campaign
from support.campaign import limits, report
from support.campaign.families import FAMILIES
from support.campaign.runner import WAYS, problem_of


def _read(path):
    # A run that is still going may have left half a line.
    return [json.loads(line) for line in Path(path).read_text().split('\n')[:-1]]


def _run(options):
    families = options.families or options.family is not None
    flags = (options.way, options.strict, families, options.limits, options.exact, options.plants, options.compiled)
    if options.seed is not None:
        record = campaign.run(options.seed, *flags)
        print(report.details(problem_of(options.seed, families, options.exact), record))
        return bool(record['faults'])
    records = []
    with open(options.output, 'w', buffering=1) as output:
        for seed in range(options.start, options.stop):
            problem = problem_of(seed, families, options.exact)
            if options.feature in (None, *problem.features) and options.family in (None, problem.family):
                records.append(campaign.run(seed, *flags))
                output.write(json.dumps(records[-1]) + '\n')
    return _summarise(records, options)


def _summarise(records, options):
    faults = report.faults(records)
    print(*(faults if options.faults else ()), report.summary(records), sep='\n')
    return bool(faults)


def _compare(options):
    lines = report.lost_bounds(_read(options.old), _read(options.new))
    print(*lines, f'{len(lines)} answers have lost a true finite bound', sep='\n')
    return bool(lines)


def main():
    parser = argparse.ArgumentParser(
        'campaign', description=campaign.__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    commands = parser.add_subparsers(required=True)
    run = commands.add_parser('run', help='run the seeds from start up to, but not including, stop')
    run.add_argument('start', type=int, nargs='?', default=0)
    run.add_argument('stop', type=int, nargs='?', default=200)
    run.add_argument('--seed', type=int, help='run this seed alone, and print its recipe and all its results')
    run.add_argument('--output', default=os.devnull, help='a file for the records, one line of JSON each')
    run.add_argument('--feature', choices=campaign.generator.FEATURES, help='skip the problems without it')
    run.add_argument('--families', action='store_true', help='draw the problems from the five families')
    run.add_argument('--family', choices=FAMILIES, help='the same, but skip the problems of the other four')
    run.add_argument('--limits', action='store_true', help='add limits on outputs and rates, new data and windows')
    run.add_argument('--plants', action='store_true', help='add disturbances, regions, moves and more to the limits')
    run.add_argument('--compiled', action='store_true', help='run a loop of such a plant in C, beside Python')
    run.add_argument('--way', choices=WAYS | limits.WAYS, help="reduce in this way, instead of the seed's own")
    steps = run.add_mutually_exclusive_group()
    steps.add_argument('--exact', action='store_true', help='draw other problems, which take exact steps')
    steps.add_argument('--strict', action='store_true', help='use vectors and operators that show no entry')
    run.set_defaults(command=_run)
    summary = commands.add_parser('summary', help='summarise files of records')
    summary.add_argument('files', nargs='+')
    summary.set_defaults(command=lambda options: _summarise([r for f in options.files for r in _read(f)], options))
    for command in (run, summary):
        command.add_argument('--faults', action='store_true', help='list every fault')
    compare = commands.add_parser('compare', help='list the true finite bounds of old that new has lost')
    compare.add_argument('old')
    compare.add_argument('new')
    compare.set_defaults(command=_compare)
    options = parser.parse_args()
    set_log_levels({'pymor': 'WARNING', 'pymor_fta': 'WARNING'})
    with threadpool_limits(1):
        return options.command(options)


if __name__ == '__main__':
    sys.exit(main())
