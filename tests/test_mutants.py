"""The tables of `support.mutants` fit the code, and scaling a term does what it says."""

import re
from pathlib import Path

import pytest
from support import rod
from support.mutants import NAMED, TABLES
from support.mutants.scaling import Mutant, mutants_of, scaled

pytestmark = pytest.mark.slow


@pytest.mark.parametrize('table', TABLES)
def test_each_term_and_each_test_exists(table):
    for test in {mutant.test for mutant in mutants_of(table)}:
        file, _, name = test.partition('::')
        (path,) = Path(__file__).parent.rglob(file)
        assert f'def {name}' in path.read_text(encoding='utf-8')


@pytest.mark.parametrize('table', NAMED)
def test_only_envelopes_are_listed_by_their_text(table):
    assert not [mutant for mutant in mutants_of(table) if not re.fullmatch(r'[*~]?([\w.]+|=)', mutant.term)]


def test_a_term_that_is_gone_is_noticed():
    with pytest.raises(LookupError, match='must read absent, but 0 do'):
        list(mutants_of({'': {'OptimalControlModel.optimize': 'absent'}}))


def test_a_number_picks_one_of_the_places():
    assert {mutant.place for mutant in mutants_of({'': {'_growth:return': 'rate#2'}})} == {1}
    with pytest.raises(LookupError):
        list(mutants_of({'': {'_growth:return': 'rate#3'}}))


def test_a_scaled_value_is_restored():
    fom = rod.model()
    control = fom.optimize(rod.MU).control
    size = fom.control_norm(control, rod.MU)
    with scaled(Mutant('OptimalControlModel.control_norm:return', '=', 0, 'halved', '')):
        assert fom.control_norm(control, rod.MU) == size / 2 > 0
    assert fom.control_norm(control, rod.MU) == size
