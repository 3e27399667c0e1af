"""Shows that a change of the code changes no result.

    python -m support.safety_net record FILE     # in tests/, before the change
    python -m support.safety_net compare FILE    # after it

It holds the controls and all bounds of some hundred problems of the campaign, and of every stored file.
"""

import json
import sys
import warnings
from pathlib import Path
from unittest.mock import patch

import numpy as np
from pymor.core.logger import set_log_levels
from threadpoolctl import threadpool_limits

import pymor_fta as fta
from support import campaign
from support.campaign.oracle import FIELDS
from support.campaign.trial import Trial

SEEDS = {'plain': 160, 'families': 100, 'limits': 100, 'strict': 40}
# Controls may differ by this share of their size, or by their round-off floor. Bounds may grow by this factor.
_ROUNDING, _GROWTH = 1e-8, 1.2


def _result(solution):
    bounds = {name: float(getattr(solution.bounds, name)) for name in (*FIELDS, 'margin')}
    return {
        'control': solution.control.tolist(),
        'norm': solution.control_norm,
        'bounds': bounds,
        'parts': dict(solution.bounds.parts),
    }


def _campaign_results(kind, seed):
    results = {}

    def note(trial, label, solution, reconstruct=None):
        results[f'{kind} {seed} {label}'] = _result(solution)

    # Judging is the campaign's own job, and takes most of its time.
    with patch.object(Trial, 'judge', note), patch('support.campaign.limits.LimitedTrial.judge', note):
        record = campaign.run(seed, **({} if kind == 'plain' else {kind: True}))
    return results | {f'{kind} {seed} fault in {fault["label"]}': fault for fault in record['faults']}


def _stored_results(path):
    rom, mu = fta.load_rom(path), {'k': [0.7, 1.6]}
    solution = rom.optimize(mu)
    results = {path.name: _result(solution)}
    if hasattr(rom, 'certify'):
        results[f'{path.name} certify'] = _result(rom.certify(solution.control, mu))
    return results


def results():
    found = {}
    for path in sorted((Path(__file__).parents[1] / 'data').glob('*.rom')):
        found |= _stored_results(path)
    for kind, count in SEEDS.items():
        for seed in range(count):
            found |= _campaign_results(kind, seed)
    return found


def differences(old, new):
    yield from (f'{label}: is gone' for label in old if label not in new)
    yield from (f'{label}: is new, {new[label].get("detail", "")}' for label in new if label not in old)
    for label in (label for label in old if label in new and 'control' in old[label]):
        before, after = old[label], new[label]
        change, size = np.abs(np.subtract(after['control'], before['control'])).max(), np.abs(before['control']).max()
        floor = before['parts'].get('round-off', 0) / (before['norm'] or 1)
        if change > max(_ROUNDING, floor) * size:
            yield f'{label}: the control moves by {change:.2g} of {size:.2g}'
        if list(after['parts']) != list(before['parts']):
            yield f'{label}: the parts are {after["parts"]}, and were {before["parts"]}'
        for name, bound in before['bounds'].items():
            if not after['bounds'][name] <= _GROWTH * bound:
                yield f'{label}: the bound on {name} is {after["bounds"][name]:.3g}, and was {bound:.3g}'


def main(command, file):
    set_log_levels({'pymor': 'WARNING', 'pymor_fta': 'WARNING'})
    warnings.simplefilter('ignore')
    with threadpool_limits(1):
        found = results()
    if command == 'record':
        Path(file).write_text(json.dumps(found))
        return False
    lines = list(differences(json.loads(Path(file).read_text()), found))
    print(*lines, f'{len(lines)} differences in {len(found)} results', sep='\n')
    return bool(lines)


if __name__ == '__main__':
    sys.exit(main(*sys.argv[1:]))
