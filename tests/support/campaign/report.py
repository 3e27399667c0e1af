"""Records as text."""

import re
from collections import Counter, defaultdict

import numpy as np

LOOSE = 1e-2
# What the method of a bound may name.
MACHINERY = ('split norm', 'Lyapunov norm', 'symmetrizer', 'E is singular', 'algebraic equations', 'compressed inputs')


def faults(records):
    """One line for each fault."""
    return [
        f'seed {record["seed"]} ({_family(record)}; {record["way"]}): {f["kind"]} in {f["label"]}: {f["detail"]}'
        for record in records
        for f in record['faults']
    ]


def summary(records):
    seconds = sum(record['seconds'] for record in records)
    lines = [
        f'{len(records)} problems in {seconds:.0f} s of CPU, {sum(bool(r["faults"]) for r in records)} with faults'
    ]
    seeds = defaultdict(dict)
    for record in records:
        for fault in record['faults']:
            seeds[f'{fault["kind"]} in {fault["label"].rstrip(" 0123456789")}'][record['seed']] = None
    lines += [f'{len(found):6} {kind}: seeds {_first(found)}' for kind, found in sorted(seeds.items())]

    counts = Counter()
    for record in records:
        for label, answer in record['answers'].items():
            for name, bound in answer['bounds'].items():
                loose = LOOSE * record['sizes'].get(name, np.inf) < bound < np.inf
                group = 'full optimize' if label == 'full' else 'others'
                counts.update({(group, 'all'): 1, (group, 'infinite'): bound == np.inf, (group, 'loose'): loose})
    for group in ('full optimize', 'others'):
        total, infinite, loose = (int(counts[group, key]) for key in ('all', 'infinite', 'loose'))
        lines.append(
            f'Bounds of {group}: {total}, of which {infinite} infinite and {loose} above {LOOSE:g} of the answer'
        )

    by_feature, by_way = defaultdict(list), defaultdict(list)
    for record in records:
        by_way[record['way']].append(record)
        for feature in record['features'] or ['mild']:
            by_feature[feature].append(record)
    lines += ['', f'The bound on the control (loose: above {LOOSE:g} of it), and its true relative error']
    lines += _table('full model', by_feature, 'full') + _table('reduced model', by_feature, 'reduced')
    lines += _table('reduced model', by_way, 'reduced')
    if by_family := _by_family(records):
        lines += _table('full model', by_family, 'full') + _table('reduced model', by_family, 'reduced')
        lines += _machinery_table(by_family)
        metrics, limits = (sum(r.get(key, False) for r in records) for key in ('sparse metric', 'coupled limits'))
        lines.append(f'{metrics} full models had a sparse metric, {limits} of them with limits')

    if with_limits := [record for record in records if 'verdicts' in record]:
        lines += _limits_table(with_limits)

    if drawn := Counter(name for record in records for name in record.get('drawn', ())):
        lines += ['', 'Problems with ' + ', '.join(f'{name}: {count}' for name, count in sorted(drawn.items()))]

    moves = defaultdict(list)
    for record in records:
        for kind in record.get('moves', ()):
            moves[kind].append(record['seed'])
    lines += [
        f'{len(found):6} moves {kind}: seeds {_first(dict.fromkeys(found))}' for kind, found in sorted(moves.items())
    ]

    refusals = defaultdict(dict)
    for record in records:
        for message in record['refusals'].values():
            refusals[re.sub(r'\{.*\}|(?<!\w)-?\d[\d.e+-]*', '#', message)[:110]][record['seed']] = None
    lines += ['', 'Refusals']
    lines += [f'{len(found):6} {text}: seeds {_first(found)}' for text, found in sorted(refusals.items())]
    return '\n'.join(lines)


def limit_counts(records):
    """For each kind of question of `--limits`: its answers, the verdicts on its refusals, and its sharpest bound."""
    counts = defaultdict(Counter)
    for record in records:
        for label, verdict in record['verdicts'].items():
            counts[_question(label)][verdict] += 1
        for key in ('raised', 'open'):
            for label in record.get(key, ()):
                counts[_question(label)][key] += 1
        for label, answer in record['answers'].items():
            row, bounds = counts[_question(label)], answer['bounds']
            finite = bounds['control'] < np.inf
            row.update({'answers': 1, 'infinite': int(not finite), 'hard': int(finite and answer['hard'])})
            row['loose'] += finite and bounds['control'] > LOOSE * answer['size']
            ratios = [answer['errors'][name] / bound for name, bound in bounds.items() if 0 < bound < np.inf]
            row['sharpest'] = max([row['sharpest'], *ratios])
    return counts


def _question(label):
    return re.sub(r' \d', '', label)


def _limits_table(records):
    columns = ('answers', 'infinite', 'loose', 'hard', 'open', 'raised', 'infeasible', 'tight', 'room', 'sharpest')
    lines = ['', 'Answers (hard: finite under hard limits), refusals by their limits, and the largest error / bound']
    lines.append('(open: within the doubts of the oracle; raised: only its limits were checked, from the first end on)')
    lines.append(' ' * 20 + ''.join(f'{column:>12}' for column in columns))
    for name, row in sorted(limit_counts(records).items()):
        lines.append(f'{name:20}' + ''.join(f'{row[column]:>12.9g}' for column in columns))
    return [*lines, f'In {sum("undecided" in record for record in records)} problems the oracle left a question open']


def _by_family(records):
    groups = defaultdict(list)
    for record in records:
        if record.get('family'):
            groups[record['family']].append(record)
    return groups


def machinery(records):
    """Of the bounds on the controls of reduced models: how many there are, are finite, and then name each method."""
    counts = Counter()
    for record in records:
        for label, answer in record['answers'].items():
            if not label.startswith('full') and 'control' in answer['bounds']:
                bound, error = answer['bounds']['control'], answer['errors']['control']
                counts['all'] += 1
                if bound < np.inf:
                    counts.update(['finite', *(name for name in MACHINERY if name in answer['method'])])
                    counts['within 10'] += bound < 10 * error
    return counts


def _machinery_table(groups):
    columns = ('all', 'finite', 'within 10', *MACHINERY)
    lines = ['', 'The reduced bounds on the control (within 10: below ten times the error), and what finite ones used']
    for name, cells in [('', columns)] + [
        (name, map(machinery(groups[name]).__getitem__, columns)) for name in sorted(groups)
    ]:
        lines.append(
            f'{name:16}' + ''.join(f'{cell:>{max(len(c), 5) + 2}}' for cell, c in zip(cells, columns, strict=True))
        )
    return lines


def _table(title, groups, label):
    columns = ('count', 'faults', 'refused', 'infinite', 'loose', 'unconv.', 'err>1e-6', 'median', 'largest', 'ms')
    lines = ['', f'{title:20}' + ''.join(f'{column:>9}' for column in columns)]
    for name, records in sorted(groups.items()):
        answered = [(r['answers'][label], r['sizes']['control']) for r in records if label in r['answers']]
        errors = np.array([answer['errors']['control'] / size for answer, size in answered if size] or [0])
        full = label == 'full'
        cells = (
            len(records),
            sum(any(f['label'].startswith('full') == full for f in r['faults']) for r in records),
            sum(any(step.startswith('full') == full for step in r['refusals']) for r in records),
            sum(answer['bounds']['control'] == np.inf for answer, _ in answered),
            sum(LOOSE * size < answer['bounds']['control'] < np.inf for answer, size in answered),
            '' if full else sum(r.get('converged') is False for r in records),
            (errors > 1e-6).sum(),
            f'{np.median(errors):.0e}',
            f'{errors.max():.0e}',
            f'{1000 * np.mean([r["seconds"] for r in records]):.0f}',
        )
        lines.append(f'{name:20}' + ''.join(f'{cell:>9}' for cell in cells))
    return lines


def details(problem, record):
    lines = [f'seed {record["seed"]}: {_family(record)}; reduced by {record["way"]}']
    lines += [', '.join(f'{name} {value}' for name, value in problem.recipe.items())]
    lines += [f'mu {problem.mu}, training {problem.training}', f'true sizes: {_numbers(record["sizes"])}']
    lines += [f'{key}: {record[key]}' for key in ('basis', 'estimator', 'converged', 'drawn') if key in record]
    for label, answer in record['answers'].items():
        lines += ['', f'{label}: {answer.get("method", "")}', f'  {_numbers(answer.get("parts", {}))}']
        for name, bound in answer['bounds'].items():
            error = answer['errors'][name]
            lines.append(f'  {name:20} error {error:9.2e}  bound {bound:9.2e}' + '  FALSE' * (not error <= bound))
    lines += ['', *(f'refusal in {label}: {text}' for label, text in record['refusals'].items())]
    lines += [f'warning in {label}: {text}' for label, texts in record['warnings'].items() for text in texts]
    return '\n'.join(lines + faults([record]))


def lost_bounds(old, new):
    """One line for each answer that is infinite or missing in `new`, where `old` has a true finite bound."""
    earlier, lines = {record['seed']: record for record in old}, []
    for record in new:
        for label, answer in earlier.get(record['seed'], {'answers': {}})['answers'].items():
            now = record['answers'].get(label)
            lost = {
                name: bound
                for name, bound in answer['bounds'].items()
                if answer['errors'][name] <= bound < np.inf and not (now and now['bounds'][name] < np.inf)
            }
            if lost:
                refusal = record['refusals'].get(label) or next(iter(record['refusals'].values()), None)
                cause = now.get('method', 'infinite') if now else f'refused: {refusal}' if refusal else 'an exception'
                where = f'seed {record["seed"]} ({_family(record)}; {record["way"]}), {label}'
                lines.append(
                    f'{where}: had {_numbers(lost)} for a control of {record["sizes"]["control"]:.2g}; {cause}'
                )
    return lines


def _family(record):
    return ', '.join(filter(None, [record.get('family'), *record['features']])) or 'mild'


def _numbers(values):
    return ', '.join(f'{name} {value:.2g}' for name, value in values.items())


def _first(seeds):
    return ' '.join(map(str, list(seeds)[:8])) + ' ...' * (len(seeds) > 8)
