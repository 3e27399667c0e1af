"""The text of `NAME.h` and `NAME.c`: the runtime under a prefix, and the tables."""

import math
import re
import textwrap
from collections.abc import Iterable, Mapping
from importlib.metadata import version
from importlib.resources import files
from string import Template

import numpy as np

from pymor_fta.export.tables import Tables
from pymor_fta.messages import printable
from pymor_fta.types import Array

MARK = '/* Written by pymor-fta'
# Each file of the runtime uses those before it. The tables come between the prelude and them.
_RUNTIME = 'algebra.c', 'solver.c', 'filter.c', 'window.c', 'limits.c', 'program.c', 'certificate.c', 'step.c'
# A compiler that looks for headers beside the sources would take `NAME.h` for one of these. The last would take the
# file of another export's example.
_TAKEN = r'assert|ctype|endian|errno|features|fenv|float|fmi2\w*|limits|math|newlib|std[a-z]+|strings?|time|\w*_example'
_MEANINGS = {
    'SENSORS': 'The outputs that a step reads.',
    'INPUTS': 'The entries of a move.',
    'TARGETS': 'The tracked outputs that a step takes a target for.',
    'DISTURBANCES': 'The disturbances.',
    'LIMITED': 'The outputs with limits.',
    'HORIZON': 'The steps of a plan.',
    'STATES': 'The order of the reduced model.',
}
_BYTES = {'double': 8, 'fta_limit': 20, 'int': 4, 'signed char': 1}
_SPAN_BYTES = 12
# A compiler needs many times as much memory as the tables.
MAX_TABLE_BYTES = 2**27


def c_file(file: str, name: str = 'fta', /, **parts: str) -> str:
    """A file of `c/`, with `name` as its prefix. The `parts` take the places of its $words as they are."""
    text = (files('pymor_fta.export') / 'c' / file).read_text(encoding='utf-8')
    return Template(_prefixed(text, name)).safe_substitute(name=name, **parts)


def check_name(name: object) -> None:
    if not isinstance(name, str) or not re.fullmatch(r'[A-Za-z][A-Za-z0-9_]{0,47}', name):
        raise ValueError(
            'name is the prefix of the names in C. It must begin with a letter, and have at most 48 letters, digits or '
            f'underscores in ASCII, but is {repr(name)[:80]}.'
        )
    words = set(re.findall(r'\w+', ' '.join(map(c_file, ('prelude.c', *_RUNTIME, 'replay.c', 'fmu.c')))))
    own = {word for word in words if not word.lower().startswith('fta_')}
    if re.fullmatch(_TAKEN, name.lower()) or own & set(_prefixed(' '.join(words - own), name).split()):
        raise ValueError(f'name {name!r} would clash with a name that C or the runtime has. Take another.')


def c_numbers(values: Iterable[float]) -> str:
    """Lines of four numbers. Every compiler reads hexadecimal ones exactly."""
    words = [_literal(value) for value in values]
    return '\n'.join('    ' + ', '.join(words[i : i + 4]) + ',' for i in range(0, len(words), 4))


def sources_of(tables: Tables, name: str) -> dict[str, str]:
    """The header and the source, by the names of their files."""
    numbers, spans, matrices = _packed(tables.matrices)
    if (table_bytes := numbers.nbytes + _SPAN_BYTES * len(spans)) > MAX_TABLE_BYTES:
        raise ValueError(
            f'The tables cannot be exported, since their {table_bytes} bytes are past the limit of {MAX_TABLE_BYTES}. '
            'Limit fewer outputs, shorten the horizon, or reduce with a larger rtol.'
        )
    constants = [
        f'enum {{ {key} = {value} }};' if isinstance(value, int) else f'static const double {key} = {_literal(value)};'
        for key, value in tables.constants.items()
    ]
    parts = [
        f'{MARK}. See {name}.h. */\n{c_file("prelude.c", name)}',
        '/* ---- The tables ---- */\n',
        '\n'.join([*constants, *matrices, '']),
        'static const span spans[] = {\n' + ''.join(f'    {{{a}, {b}, {c}}},\n' for a, b, c in spans) + '};\n',
        f'static const double numbers[] = {{\n{c_numbers(numbers.tolist())}\n}};\n',
        *(c_file(file, name) for file in _RUNTIME),
    ]
    macros = _macros(tables, table_bytes)
    header = _banner(tables) + c_file('interface.h', name, sizes=_prefixed(macros, name))
    return {f'{name}.h': header, f'{name}.c': '\n'.join(parts)}


def description_of(tables: Tables) -> str:
    """One line, in which the user's names are printable."""
    values = ', '.join(f'{key} = {", ".join(map(repr, value.tolist()))}' for key, value in tables.parameters.items())
    return printable(f'A regulator for the model "{tables.model}"' + f' at {values}' * bool(values) + '.')


def state_bytes(sizes: Mapping[str, int]) -> int:
    """At least those of the struct in the header, whose extents are products of the `sizes`, plus numbers."""
    struct = re.sub(r'/\*.*?\*/', '', c_file('interface.h').partition('} fta_limit;')[2], flags=re.DOTALL)

    def entries(extent: str) -> int:
        summands = (re.findall(r'\w+', summand.replace('FTA_', '')) for summand in extent.split('+'))
        return sum(math.prod(sizes[word] if word in sizes else int(word) for word in words) for words in summands)

    total = 0
    for kind, fields in re.findall(rf'({"|".join(_BYTES)}) (.*?);', struct.partition('} fta_state;')[0]):
        total += _BYTES[kind] * sum(math.prod(map(entries, re.findall(r'\[(.*?)]', f))) for f in fields.split(','))
    return 8 * math.ceil(total / 8)


def _prefixed(text: str, name: str) -> str:
    return re.sub(r'\b(fta|FTA)_', lambda match: f'{name if match[1] == "fta" else name.upper()}_', text)


def _literal(value: float) -> str:
    if math.isfinite(value):
        return float(value).hex() if value else '0'
    return 'NAN' if math.isnan(value) else 'INFINITY' if value > 0 else '-INFINITY'


def _packed(matrices: Mapping[str, Array]) -> tuple[Array, list[tuple[int, int, int]], list[str]]:
    """All numbers, the span of each row, and the lines that declare the matrices. Equal rows share their numbers."""
    starts: dict[bytes, int] = {}
    spans: list[tuple[int, int, int]] = []
    lines, count = [], 0
    for key, matrix in matrices.items():
        lines.append(f'static const matrix {key} = {{{len(spans)}, {len(matrix)}}};')
        for row in matrix:
            columns = np.flatnonzero(row)
            first, stop = (int(columns[0]), int(columns[-1]) + 1) if len(columns) else (0, 0)
            if (content := row[first:stop].tobytes()) not in starts:
                starts[content], count = count, count + stop - first
            spans.append((starts[content], first, stop - first))
    return np.frombuffer(b''.join(starts)), spans, lines


def _banner(tables: Tables) -> str:
    # A backslash keeps a user's text from ending the comment, and from forming a trigraph.
    description = re.sub(r'\*(?=/)|/(?=\*)|\?(?=\?)', r'\g<0>\\', description_of(tables))
    proof = 'Its bounds and its hard limits refer to the full model, from the estimated state on.'
    lines = [
        f'{MARK} {version("pymor-fta")}. Export it again, and do not edit it.',
        '',
        description,
        proof if tables.constants['HAS_CERTIFICATE'] else 'The model has no certificate here, so no move has a bound.',
        'It is C99, and needs only libm: no heap, no recursion and no variable of its own. Never use -ffast-math.',
    ]
    return '\n * '.join(lines).replace(' \n', '\n') + '\n */\n'


def _macros(tables: Tables, table_bytes: int) -> str:
    sizes, constants = tables.sizes, tables.constants
    # The arrays along the deepest chain of calls, with room for any order in which a compiler inlines them.
    per_step = 14 * sizes['INPUTS'] + sizes['NODES'] + 5 * min(sizes['LIMITED'], 24) + 6
    stack = sizes['HORIZON'] * per_step + 7 * sizes['MISSES'] + constants['ADJOINT_ENDS'] + 6 * sizes['ESTIMATES']
    stack += 4 * sizes['CARRIED'] + 2 * sizes['ARGUMENTS'] + 2 * (constants['STEADY_UNKNOWNS'] + 4) ** 2
    public = [(key, sizes[key], meaning) for key, meaning in _MEANINGS.items()] + [
        ('PERIOD', repr(tables.period), "The time between two steps, in the model's unit."),
        ('TABLE_BYTES', table_bytes, 'Constant, so they can stay in flash memory.'),
        ('STATE_BYTES', state_bytes(sizes), 'The most that the state takes.'),
        ('STACK_BYTES', 1024 * (3 + int(stack) // 128), 'About the most that a step takes of the stack.'),
    ]
    lines = [f'{f"#define FTA_{key} {value}":<31} /* {meaning} */' for key, value, meaning in public]
    cap = f"""
        /* The solver gives up after so many iterations, for a plan and again for a relaxed one. */
        #ifndef FTA_MOST_ITERATIONS
        #define FTA_MOST_ITERATIONS {200 * (sizes['UNKNOWNS'] + 10)}
        #endif

        /* Only the runtime needs these. */"""
    private = [f'#define FTA_{key} {value}' for key, value in sizes.items() if key not in _MEANINGS]
    return '\n'.join([*lines, textwrap.dedent(cap), *private])
