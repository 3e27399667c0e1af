"""The measurements of `scale` for the cookie problem in three dimensions."""

from argparse import Namespace
from functools import partial

from reporting import Store
from scale import measure_sizes, report_sizes

import pymor_fta as fta


def measure(options: Namespace, store: Store) -> None:
    sizes = options.cells or [8 if options.quick else 48]
    cookie3d = partial(fta.problems.cookie3d, steps=10 if options.quick else 50)
    measure_sizes('three_d', {f'cells-{cells}': partial(cookie3d, cells) for cells in sizes}, options, store)


def report(options: Namespace, store: Store) -> None:
    report_sizes('three_d', 'Scale: three dimensions', store)
