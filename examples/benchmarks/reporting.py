"""Raw figures on disk, Markdown tables and pictures."""

import argparse
import json
import math
import os
import platform
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from threadpoolctl import threadpool_info

Record = dict[str, Any]

_LIBRARIES = ('pymor-fta', 'pymor', 'numpy', 'scipy', 'qdldl', 'scikit-fem', 'pypardiso', 'casadi', 'ipyparallel')


def add_common_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument('--problem', type=Path, metavar='FILE', help='a problem file instead of the cookie problem')
    parser.add_argument('--output', type=Path, default=Path('results'), help='the folder for JSON and pictures')
    parser.add_argument('--quick', action='store_true', help='tiny sizes, to check that everything runs')
    parser.add_argument('--report-only', action='store_true', help='print and draw what the output folder holds')


def problem_label(path: Path | None) -> str:
    """A name that tells `rail/problem.toml` from `cookie/problem.toml`, without the rest of the path."""
    return 'built-in' if path is None else f'{path.resolve().parent.name}-{path.stem}'


class Store:
    """A JSON file for each measurement, so that runs merge even if they overlap in time.

    Quick runs have a folder of their own, and never replace a real figure.
    """

    def __init__(self, output: Path, quick: bool) -> None:
        self.folder = output / 'quick' if quick else output
        self.folder.mkdir(parents=True, exist_ok=True)

    def save(self, group: str, name: str, record: Record) -> None:
        path = self.folder / group / f'{name}.json'
        path.parent.mkdir(exist_ok=True)
        draft = path.with_suffix(f'.{os.getpid()}.tmp')
        draft.write_text(json.dumps(_plain({**record, 'environment': environment()}), indent=1), encoding='utf-8')
        draft.replace(path)

    def load(self, group: str) -> dict[str, Record]:
        paths = sorted((self.folder / group).glob('*.json'))
        return {path.stem: json.loads(path.read_text(encoding='utf-8')) for path in paths}

    def save_figure(self, name: str, figure: Figure) -> None:
        figure.savefig(self.folder / f'{name}.png', dpi=150)
        print(f'Picture: {name}.png\n', flush=True)


def _plain(value: Any) -> Any:
    """JSON has neither arrays nor infinity. A bound that cannot be had becomes null."""
    if hasattr(value, 'tolist'):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@cache
def environment() -> dict[str, str]:
    processor = platform.processor() or platform.machine()
    with suppress(OSError, StopIteration):
        lines = Path('/proc/cpuinfo').read_text().splitlines()
        processor = next(line.partition(':')[2].strip() for line in lines if line.startswith('model name'))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, 'sched_getaffinity') else os.cpu_count()
    memory = os.sysconf('SC_PHYS_PAGES') * os.sysconf('SC_PAGE_SIZE')
    libraries = [f'Python {platform.python_version()}']
    for name in _LIBRARIES:
        with suppress(PackageNotFoundError):
            libraries.append(f'{name} {version(name)}')
    kernels = {
        f'{blas["internal_api"]} {blas["version"]} (kernel {blas.get("architecture")}, threads {blas["num_threads"]})'
        for blas in threadpool_info()
        if blas['user_api'] == 'blas'
    }
    return {
        'Hardware': f'{processor}, {cores} cores, {memory / 1e9:.0f} GB, {platform.system()}',
        'Libraries': ', '.join(libraries),
        'BLAS': ', '.join(sorted(kernels)) or 'not known to threadpoolctl',
    }


def print_heading(title: str, records: Iterable[Record]) -> None:
    """The title, and where the records were measured. Merged runs may have had several environments."""
    print(f'## {title}\n')
    lines = {f'- {key}: {value}' for record in records for key, value in record['environment'].items()}
    print(*sorted(lines), '', sep='\n')


def begin_report(store: Store, group: str, title: str, problem: Path | None) -> Record | None:
    """The one record that `group` has for `problem`, after printing its heading."""
    if record := store.load(group).get(problem_label(problem)):
        print_heading(f'{title}: {problem_label(problem)}', [record])
    return record


def cell(value: Any) -> str:
    if value is None:
        return '–'
    if isinstance(value, bool):
        return 'yes' if value else 'NO'
    if isinstance(value, float):
        return f'{value:.0f}' if 100 <= abs(value) < 1e7 else f'{value:.2e}' if abs(value) < 1e-3 else f'{value:.3g}'
    return ' '.join(str(value).split()).replace('|', r'\|')


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    for row in (header, ['---'] * len(header), *rows):
        print(f'| {" | ".join(map(cell, row))} |')
    print(flush=True)


def ratio(numerator: float | None, denominator: float | None) -> float | None:
    """None where a run did not get as far as one of the two."""
    return None if numerator is None or not denominator else numerator / denominator


def panels(count: int = 1, rows: int = 1) -> tuple[Figure, Any]:
    """So many in each of the `rows`."""
    figure = Figure(figsize=(max(7.5, 5.5 * count), 0.8 + 3.8 * rows), layout='constrained')
    axes = figure.subplots(rows, count, squeeze=False).ravel()
    for panel in axes:
        panel.grid(alpha=0.3)
        panel.set_axisbelow(True)
    return figure, axes
