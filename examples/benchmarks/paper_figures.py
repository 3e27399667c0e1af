"""The pictures of examples/paper_experiment.py, drawn from its records."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .reporting import Record, panels


def singular_values(record: Record) -> Figure:
    figure, (left, right) = panels(2)
    for axes, key, style in ((left, 'final time adjoints', 'o-'), (right, 'states', '-'), (right, 'adjoints', '-')):
        values = np.array(record[key])
        axes.semilogy(np.arange(1, len(values) + 1), np.maximum(values / values[0], 1e-18), style, label=key)
    for axes, title in ((left, 'Final time adjoints'), (right, 'Optimal trajectories')):
        axes.set(xlabel='mode', ylabel='singular value over the first', title=f'{title} of {record["solves"]} solves')
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    right.legend()
    return figure


def greedy_decay(records: dict[str, Record]) -> Figure:
    figure, (left, right) = panels(2)
    for name, record in records.items():
        axes = right if name == 'reduce' else left
        bounds = _floats([step['max_bound'] for step in record['history']])
        marker = 'osD^v'[len(left.lines) % 5]
        axes.semilogy(bounds, marker=marker, fillstyle='none', label=name)
    for axes, names in ((left, records.keys() - {'reduce'}), (right, records.keys() & {'reduce'})):
        if not names:
            axes.set_visible(False)
            continue
        tolerances = [step['tolerance'] for step in max((records[name]['history'] for name in names), key=len)]
        axes.plot(tolerances, 'k:', label='tolerance')
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.legend()
    left.set(xlabel='greedy step', ylabel='bound on the final time adjoint', title='At the worst training parameter')
    right.set(xlabel='greedy step', ylabel='bound on the control', title='At the worst training parameter')
    return figure


def errors_and_estimates(records: dict[str, Record]) -> Figure:
    figure, all_axes = panels(2)
    for axes, key, title in zip(all_axes, ('adjoint', 'control'), ('Final time adjoint', 'Control'), strict=True):
        _boxes(axes, records, {f'{key}_errors': 'true error', f'{key}_bounds': 'estimate'})
        axes.set(title=f'{title}, over the test set')
    all_axes[0].set_ylabel('error in the state norm')
    all_axes[1].set_ylabel('error in the norm of the cost')
    return figure


def times(records: dict[str, Record]) -> Figure:
    figure, (left, right) = panels(2)
    bars = left.bar(list(records), [record['offline_seconds'] for record in records.values()])
    left.bar_label(bars, fmt=lambda seconds: f'{seconds:.0f}' if seconds >= 100 else f'{seconds:.3g}')
    left.set(ylabel='time [s]', title='Offline')
    full = np.median(np.concatenate([record['full_seconds'] for record in records.values()]))
    right.axhline(full, color='black', ls='--', label='full solve')
    _boxes(right, records, {'online_seconds': 'control', 'certified_seconds': 'with bounds'})
    right.set(ylabel='time [s]', title='Online, over the test set')
    return figure


def _boxes(axes: Any, records: dict[str, Record], labels: dict[str, str]) -> None:
    """Two boxes for each method, with whiskers from the least to the largest value."""
    for i, (key, label) in enumerate(labels.items()):
        samples = [_floats(record[key]) for record in records.values()]
        axes.boxplot(
            [values[values > 0] for values in samples],
            positions=np.arange(len(records)) + 0.36 * (i - 0.5),
            widths=0.3,
            whis=(0, 100),
            patch_artist=True,
            boxprops={'facecolor': f'C{i}', 'edgecolor': f'C{i}', 'alpha': 0.6},
            medianprops={'color': f'C{i}', 'linewidth': 2},
            label=label,
        )
    axes.set_yscale('log')
    axes.set_xticks(range(len(records)), list(records))
    axes.legend(loc='upper center', bbox_to_anchor=(0.5, -0.08), ncols=3, frameon=False)


def _floats(values: list[float | None]) -> np.ndarray:
    """An infinite bound is stored as None. As NaN it is not drawn."""
    return np.array(values, dtype=float)
