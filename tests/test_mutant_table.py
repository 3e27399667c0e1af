"""The table of `mutants.py` still fits the code."""

from support.mutant_table import TABLE
from support.mutants import ROOT, all_mutants


def test_each_text_occurs_exactly_once_in_its_file():
    texts = {(mutant.file, mutant.text) for mutant in all_mutants()}
    assert len(texts) == sum(map(len, TABLE.values()))
    assert [(file, text) for file, text in texts if (ROOT / file).read_text(encoding='utf-8').count(text) != 1] == []


def test_each_test_exists():
    for test in {mutant.test for mutant in all_mutants()}:
        file, _, name = test.partition('::')
        assert f'def {name}' in (ROOT / file).read_text(encoding='utf-8')
