"""The rule for every table: it has one sensible reading and gets it, or it is refused with the line to add.

A reading is a term with the keys that leave no doubt about it. So the keys that a message offers are known to work.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pymor_fta.io.files import prefix_errors
from pymor_fta.io.matrices.arrays import Matrix
from pymor_fta.io.problem_file.doubts import DOUBTS, Choice, remedies
from pymor_fta.io.problem_file.entry_lists import padded, read_entries
from pymor_fta.io.problem_file.places import Place, Weight
from pymor_fta.io.problem_file.symmetry import completed
from pymor_fta.io.problem_file.time_series import values_in_steps
from pymor_fta.io.problem_file.values import BY_INDEX, ShapedTerms, Term


class Reading(NamedTuple):
    term: Term
    choices: tuple[Choice, ...]
    content: Matrix | ValueError

    def is_sure(self) -> bool:
        return all(choice.is_sure for choice in self.choices)

    def value_in(self, place: Place) -> Matrix:
        if isinstance(data := self.content, ValueError):
            raise data
        if self.term.lists_entries and self.term.keys['format'] == BY_INDEX:
            data = padded(self.term, data, place)
        if not place.fits(data.shape):
            hint = '; the key columns chooses some' * (data.ndim == 2 and place.fits((data.shape[0], 1)))
            raise ValueError(f'must {place.demand}, but has the shape {data.shape}{hint}')
        return place.shaped(data)


@np.errstate(all='ignore')
def readings_of(term: Term, given: tuple[Choice, ...] = (), asked: int = 0) -> list[Reading]:
    """A reading for each way to settle the doubts about a term. The first takes the table as it stands."""
    try:
        if not term.is_table or asked == len(DOUBTS):
            return [Reading(term, given, _content(term))]
        choices = DOUBTS[asked](term)
    except ValueError as error:
        return [Reading(term, given, error)]
    if len(choices) < 2 and all(choice.is_sure for choice in choices):
        return readings_of(term.with_keys(choices[0].keys) if choices else term, given, asked + 1)
    branches = (readings_of(term.with_keys(choice.keys), (*given, choice), asked + 1) for choice in choices)
    return [reading for branch in branches for reading in branch]


def _content(term: Term) -> Matrix:
    if not term.is_table:
        return term.stored.values
    if term.signal and term.has_times:
        return values_in_steps(term, term.signal)
    data = read_entries(term) if term.lists_entries else term.table.numbers(term.columns, term.infinite)
    data = data[np.ix_(*term.label_order())] if term.keys.get('sort') and not term.lists_entries else data
    return data.T if term.keys.get('transpose') else data


def fitting(readings: Iterable[Reading], places: Sequence[Place]) -> list[tuple[Reading, Matrix]]:
    """The readings that fit one of the `places`, with their values. Of equal ones, a sure one is kept."""
    found: list[tuple[Reading, Matrix]] = []
    for reading in sorted(readings, key=Reading.is_sure, reverse=True):
        for place in places:
            with suppress(ValueError):
                value = reading.value_in(place)
                if not any(value.shape == other.shape and not (value != other).sum() for _, other in found):
                    found.append((reading, value))
                break
    return found


def _only_reading(term: Term, places: Sequence[Place]) -> Matrix:
    readings = readings_of(term)
    found, cause = fitting(readings, places), 'its reading is in doubt'
    if isinstance(places[0], Weight):
        # A symmetric weight is no diagonal with an index, and none with decimal commas.
        found = [(r, data) for r, data in found if isinstance(data, np.ndarray) and (data == data.T).all()] or found
    if len(found) == 1 and found[0][0].is_sure():
        return found[0][1]
    if not found:
        try:
            readings[0].value_in(places[0])
        except ValueError as error:
            cause = str(error)
        tried = (readings_of(term.with_keys(choice.keys, is_written=True), (choice,)) for choice in remedies(term))
        found = fitting((reading for readings in tried for reading in readings), places[:1])
    raise ValueError('; '.join([cause, *(_advice(term, reading.choices) for reading, _ in found)]))


def _advice(term: Term, choices: Sequence[Choice]) -> str:
    keys = {key: value for choice in choices for key, value in choice.keys.items()}
    return f'if {" and ".join(choice.condition for choice in choices)}, {term.remedy(**keys)}'


def shape_terms(terms: list[Term], *places: Place) -> ShapedTerms:
    """The terms as the models take them. Further `places` are theirs in other sizes that the problem may have."""
    shaped = []
    for term in terms:
        with prefix_errors(term.source):
            data = _only_reading(term, places)
            shaped.append(completed(data) if term.keys.get('symmetric') and data.ndim == 2 else data)
    # A list of entries does not show inputs or outputs after the last one that it touches.
    widest = max(data.shape for data in shaped)
    for term, data in zip(terms, shaped, strict=True):
        if term.lists_entries and sp.issparse(data):
            data.resize(widest)
    return [(term.coefficient, data) for term, data in zip(terms, shaped, strict=True)]
