"""The table `[system]`, of E x' = A x + B u + F w + f or of a structure M q'' + D q' + K q = B u + F w + f."""

from collections.abc import Callable

from pymor_fta.io.files import prefix_errors
from pymor_fta.io.problem_file.places import Place, Rectangle, Vector, Weight
from pymor_fta.io.problem_file.readings import fitting, readings_of, shape_terms
from pymor_fta.io.problem_file.symmetry import check_triangle, repaired_mass
from pymor_fta.io.problem_file.values import BY_INDEX, ShapedTerms, Term, TermReader, check_table, show
from pymor_fta.models.ltv import LTVModel
from pymor_fta.models.time_grid import TimeGrid
from pymor_fta.parameters.expression import Expression

_STRUCTURE_KEYS = ('mass', 'damping', 'stiffness', 'C_velocity')
_SHARED_KEYS = ('product', 'initial_state', 'forcing', 'dirichlet_rows')
_INPUTS, _OUTPUTS = ('B', 'disturbances'), ('C', 'C_velocity')
_TIMELESS_IN_A_STRUCTURE = ('stiffness', 'mass', *_OUTPUTS, 'product', 'initial_state')
_STRUCTURE_ARGUMENTS = {'mass': 'M', 'damping': 'D', 'stiffness': 'K', 'C': 'Cp', 'C_velocity': 'Cv'}
# No more sizes are tried, however many terms disagree.
_MAX_SIZES = 20

# The place of each key for n unknowns, in the order in which the keys are read.
_Places = Callable[[int], dict[str, Place]]


def _first_order_places(n: int) -> dict[str, Place]:
    return {
        'A': Rectangle(n, n),
        **dict.fromkeys(('E', 'product'), Weight(n)),
        **dict.fromkeys(('initial_state', 'forcing'), Vector(n)),
        **dict.fromkeys(_INPUTS, Rectangle(n, None)),
        'C': Rectangle(None, n),
    }


def _structure_places(n: int) -> dict[str, Place]:
    return {
        **dict.fromkeys(('stiffness', 'mass', 'damping'), Weight(n)),
        **dict.fromkeys(_INPUTS, Rectangle(n, None)),
        **dict.fromkeys(_OUTPUTS, Rectangle(None, n)),
        'product': Weight(2 * n),
        **dict.fromkeys(('initial_state', 'forcing'), Vector(n, 2 * n)),
    }


def check_system_keys(table: object) -> dict[str, object]:
    """The keys must be those of a first-order system, or those of a structure."""
    if not isinstance(table, dict) or not (second := [key for key in _STRUCTURE_KEYS if key in table]):
        return check_table(table, ('A', 'B', 'C'), ('E', 'disturbances', *_SHARED_KEYS, *_STRUCTURE_KEYS))
    if first := [key for key in 'AE' if key in table]:
        raise ValueError(
            f'{" and ".join(first)} cannot be combined with {" and ".join(second)}; '
            "give A and E for E x' = A x + B u, or mass, damping and stiffness for M q'' + D q' + K q = B u"
        )
    check_table(table, ('stiffness', 'B'), ('mass', 'damping', 'disturbances', *_OUTPUTS, *_SHARED_KEYS))
    # As a multiple of the identity, a zero would have n outputs.
    table = {key: value for key, value in table.items() if key not in _OUTPUTS or value is False or value != 0}
    if not table.keys() & _OUTPUTS:
        raise ValueError('there is no output; give C for the displacements, C_velocity, or both')
    return table


def read_system(table: dict[str, object], reader: TermReader, grid: TimeGrid, name: str) -> LTVModel:
    """The system of a table whose keys are checked."""
    is_structure = 'stiffness' in table
    places = _structure_places if is_structure else _first_order_places
    terms: dict[str, list[Term]] = {}
    for key in filter(table.__contains__, places(1)):
        with prefix_errors(f'system.{key}'):
            terms[key] = reader.terms(table[key])
            if is_structure and key in _TIMELESS_IN_A_STRUCTURE:
                _check_timeless(terms[key])
    sizes = _sizes(terms, places) or [1]
    sums = {}
    for key, entries in terms.items():
        with prefix_errors(f'system.{key}'):
            sums[key] = _shaped(key, entries, [places(n)[key] for n in sizes])
    rows = [sums[key][0][1].shape[0] for key in _OUTPUTS if key in sums]
    if rows[0] != rows[-1]:
        raise ValueError(f'system: C and C_velocity must have a row for each output, but have {rows[0]} and {rows[-1]}')
    names = {'initial_state': 'initial_data'} | (_STRUCTURE_ARGUMENTS if is_structure else {})
    arguments: dict[str, object] = {'M': 1, 'D': None, 'Cp': None} if is_structure else {}
    arguments |= {names.get(key, key): value for key, value in sums.items()}
    arguments['dirichlet_rows'] = table.get('dirichlet_rows', 'auto')
    with prefix_errors('system'):
        create: Callable[..., LTVModel] = LTVModel.from_second_order if is_structure else LTVModel.from_matrices
        return create(**arguments, time_grid=grid, parameters=reader.declared, name=name)


def _sizes(terms: dict[str, list[Term]], places: _Places) -> list[int]:
    """The number of unknowns that most terms can agree on, followed by any others that all of them allow."""
    found = [(key, readings_of(term)) for key, value in terms.items() for term in value]
    sizes, listed = list[int](), [0]
    # In a structure, the shared keys may have twice the size.
    for key, readings in (item for item in found if 'stiffness' not in terms or item[0] not in _SHARED_KEYS):
        for term, _, content in readings:
            if shape := getattr(content, 'shape', ()):
                is_list, has_two_sides = term.keys.get('format') == BY_INDEX, key in _INPUTS + _OUTPUTS
                is_plain = len(shape) == 1 or (not has_two_sides if is_list else 1 in shape)
                size = max(shape) if is_plain else shape[key in _OUTPUTS]
                # A list of entries need not touch the last unknown.
                (listed if is_list and 'format' in term.written else sizes).append(size)
    candidates = list(dict.fromkeys(filter(None, [*sizes, max(listed)])))[:_MAX_SIZES]
    votes = {n: sum(bool(fitting(readings, [places(n)[key]])) for key, readings in found) for n in candidates}
    ranking = sorted(votes, key=votes.__getitem__, reverse=True)
    return ranking[:1] + [n for n in ranking[1:] if votes[n] == len(found)]


def _shaped(key: str, terms: list[Term], places: list[Place]) -> ShapedTerms:
    shaped, n = shape_terms(terms, *places), places[0].size
    if key in ('A', 'E', 'stiffness', 'mass') and all(term.lists_entries and len(term.columns) == 3 for term in terms):
        indices = [term.table.values[:, term.columns[:2]] for term in terms]
        if (last := int(max(listed.max() + 1 - listed.all() for listed in indices))) < n:
            raise ValueError(f'its entries touch only {last} of {n} unknowns; if none is missing, add a 0 for the last')
    # B = [1, 0, 0] would have two inputs that do nothing.
    listed, is_said = terms[0].stored.values, 'format' in terms[0].keys
    if key in _INPUTS + _OUTPUTS and len(terms) == listed.ndim == 1 < n and not (is_said or listed.all()):
        diagonal = terms[0].remedy(format='diagonal')
        raise ValueError(f'for one row or column, write [{show(listed.tolist())}]; for a diagonal, {diagonal}')
    for position, (term, (coefficient, matrix)) in enumerate(zip(terms, shaped, strict=True)):
        with prefix_errors(term.source):
            if key == 'A' or isinstance(places[0], Weight):
                check_triangle(term, matrix, is_operator=key == 'A')
            if isinstance(places[0], Weight) and 'symmetric' not in term.keys:
                shaped[position] = coefficient, repaired_mass(term, matrix)
    return shaped


def _check_timeless(terms: list[Term]) -> None:
    for term in terms:
        if isinstance(term.coefficient, Expression) and 't' in term.coefficient.parameters:
            raise ValueError(f'it may depend on parameters, but not on the time t as {term.coefficient.text!r} does')
