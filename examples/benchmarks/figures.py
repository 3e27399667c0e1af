"""The pictures, drawn from whatever the output folder holds."""

from argparse import Namespace
from itertools import groupby

import peers
import rivals
from matplotlib.figure import Figure
from reporting import Record, Store, panels, problem_label


def draw(options: Namespace, store: Store) -> None:
    label = problem_label(options.problem)
    speed = store.load('speed').get(label, {})
    if 'curve' in speed:
        store.save_figure(f'error_against_time-{label}', error_against_time(speed, store.load(rivals.group(options))))
    if cases := peers.cases(store):
        store.save_figure('peers', beside_the_peers(cases))
    groups = {
        title: sorted((record for record in store.load(group).values() if 'n' in record), key=lambda r: r['n'])
        for group, title in (('scale', 'Cookie problem'), ('three_d', 'Cookie problem in 3D'))
    }
    groups = {title: records for title, records in groups.items() if any('build_seconds' in r for r in records)}
    if groups:
        store.save_figure('time_against_n', time_against_n(groups))


def error_against_time(speed: Record, others: dict[str, Record]) -> Figure:
    figure, (axes,) = panels()
    curve = speed['curve']
    for time, error, label in (
        ('online_seconds', 'error', 'reduced control: true error'),
        ('certified_seconds', 'bound', 'with bounds: the bound'),
    ):
        points = [point for point in curve if point[error]]
        axes.loglog([point[time] for point in points], [point[error] for point in points], 'o-', ms=4, label=label)
        for point in points[:1] + points[-1:]:
            position = (point[time], point[error])
            axes.annotate(f'N = {point["basis_size"]}', position, (5, 3), textcoords='offset points', fontsize=8)
    axes.axvline(speed['full_seconds'], color='black', label='our full solve (the reference)')
    for i, record in enumerate(others.values()):
        style = {'color': f'C{i + 2}', 'label': record['label']}
        if 'seconds' in record:
            axes.loglog(record['seconds'], max(record['error'], 1e-16), 'sD^'[i % 3], **style)
        elif record['status'] == 'over the limit':
            axes.axvline(record['time_limit'], ls=':', **style | {'label': f'{record["label"]}: over the limit'})
    axes.set(xlabel='time for one parameter [s]', ylabel='relative error of the control', title=f'n = {speed["n"]}')
    figure.legend(loc='outside lower center', ncols=2, fontsize=9, frameon=False)
    return figure


def beside_the_peers(cases: dict[str, list[Record]]) -> Figure:
    """The smallest and the largest of each loop. A cross marks a control that takes the plant past its limit."""
    loops = [list(titles) for _, titles in groupby(cases, key=lambda title: title.split(',')[0])]
    titles = [title for loop in loops for title in (loop[0], loop[-1])]
    families = list(dict.fromkeys(method[0] for method in peers.METHODS.values()))
    figure, all_axes = panels(2, rows=len(loops))
    handles = {}
    for axes, title in zip(all_axes, titles, strict=True):
        for record in (record for record in cases[title] if 'seconds' in record):
            family, variant = peers.METHODS[record['method']][:2]
            point, index = (1e3 * record['seconds'], max(record['error'], 1e-12)), families.index(family)
            (handles[family],) = axes.loglog(*point, 'osD^vP'[index], color=f'C{index}', markersize=8)
            axes.annotate(variant, point, (7, 3), textcoords='offset points', fontsize=8)
            if record['excess'] > 1e-6:
                (handles['passes the limit by over 1e-6'],) = axes.plot(*point, 'kx', markersize=12)
        axes.margins(0.15, 0.08)
        axes.set(xlabel='time for one answer [ms]', ylabel='true error of the control, at least 1e-12', title=title)
    figure.legend(handles.values(), handles, loc='outside lower center', ncols=4, fontsize=9, frameon=False)
    return figure


def time_against_n(groups: dict[str, list[Record]]) -> Figure:
    figure, all_axes = panels(len(groups))
    for axes, (title, records) in zip(all_axes, groups.items(), strict=True):
        sizes = '/'.join(map(str, sorted({record['common_size'] for record in records if 'common_size' in record})))
        for key, label in (
            ('build_seconds', 'build'),
            ('full_seconds', 'full solve'),
            ('certified_seconds', f'with bounds, N = {sizes}'),
            ('online_seconds', f'reduced control, N = {sizes}'),
        ):
            points = [record for record in records if key in record]
            axes.loglog([point['n'] for point in points], [point[key] for point in points], 'o-', label=label)
        ticks = [record['n'] for record in records]
        axes.set_xticks(ticks, map(str, ticks))
        axes.set_xticks([], minor=True)
        axes.set(xlabel='unknowns n', ylabel='time [s]', title=title)
        axes.legend(loc='upper center', bbox_to_anchor=(0.5, -0.14), ncols=2, fontsize=9, frameon=False)
    return figure
