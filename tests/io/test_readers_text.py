"""The spellings of text tables and Matrix Market files."""

import io
import re

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp
from support.internals import home, read_file
from support.problem_files import read_matrix

import pymor_fta as fta

reader = home('read_table')

ENCODINGS = st.sampled_from(['utf-8', 'utf-8-sig', 'utf-16', 'utf-16-le', 'utf-16-be', 'utf-32', 'cp1252'])
NEWLINES = st.sampled_from(['\n', '\r\n', '\r', '\n\n', '  \n'])
ENTRIES = st.just(0.0) | st.floats(-1e100, 1e100)
BANNER = '%%MatrixMarket matrix '


@pytest.fixture(scope='module')
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp('text') / 'model.B'

    def read(text, encoding='utf-8', decimal=None):
        path.write_bytes(text.encode(encoding))
        matrix = read_matrix(path, decimal=decimal)
        return matrix.toarray() if sp.issparse(matrix) else matrix

    return read


@pytest.mark.parametrize(
    ('delimiter', 'point'),
    [(' ', '.'), ('   ', '.'), ('\t', '.'), (',', '.'), (', ', '.'), (';', '.'), (';', ','), ('\t', ','), (' ', ',')],
)
@given(
    matrix=hnp.arrays(float, st.tuples(st.integers(1, 4), st.integers(2, 4)), elements=ENTRIES),
    encoding=ENCODINGS,
    newline=NEWLINES,
    exponent=st.sampled_from('eEdD'),
    preamble=st.sampled_from(['', '# Maße', '% 1 2', '! 3', 'Matrix B of the 2D model in °C']),
    header=st.booleans(),
    ending=st.sampled_from(['', ' # note', ';']),
    quote=st.sampled_from(['', '"']),
)
def test_tables(read, delimiter, point, matrix, encoding, newline, exponent, preamble, header, ending, quote):
    names = delimiter.join(f'u{column}' for column in range(matrix.shape[1])) if header else ''
    fields = [[quote + f'{x:.17e}'.replace('.', point).replace('e', exponent) + quote for x in row] for row in matrix]
    text = newline.join([preamble, names, *(delimiter.join(row) + ending for row in fields)])
    np.testing.assert_array_equal(read(text, encoding), matrix, strict=True)


@pytest.mark.parametrize('symmetry', ['general', 'symmetric', 'skew-symmetric'])
@pytest.mark.parametrize('storage', [np.asarray, sp.coo_array])
@given(
    matrix=hnp.arrays(float, st.integers(2, 5).map(lambda n: (n, n)), elements=ENTRIES),
    encoding=ENCODINGS,
    newline=NEWLINES,
    exponent=st.sampled_from('ED'),
    space=st.sampled_from([' ', '\t', '  ']),
)
def test_matrix_market(read, symmetry, storage, matrix, encoding, newline, exponent, space):
    matrix = {'general': matrix, 'symmetric': matrix + matrix.T, 'skew-symmetric': matrix - matrix.T}[symmetry]
    stream = io.BytesIO()
    scipy.io.mmwrite(stream, storage(matrix), comment='Maße', symmetry=symmetry)
    text = re.sub(r'(?<=\d)[eE]', exponent, stream.getvalue().decode()).replace(' ', space).replace('\n', newline)
    np.testing.assert_array_equal(read(text, encoding), matrix, strict=True)


@pytest.mark.parametrize(
    ('text', 'expected'),
    [
        ('1\n−2\n+.5', [[1], [-2], [0.5]]),
        ('Input 1\n3\n', [[3]]),
        ('1\t\t2\n3\t\t4\n', [[1, 2], [3, 4]]),
        ('0\n1,5\n', [[0], [1.5]]),
        ('0,05\n1,5\n', [[0.05], [1.5]]),
        ('1,-5\n2,5\n', [[1, -5], [2, 5]]),
        ('# a,b\n1,5\n2,5\n', [[1, 5], [2, 5]]),
        ('# hour, setpoint\n1,20\n2,22\n', [[1, 20], [2, 22]]),
        ('2026 setpoints\nt,z\n0,18\n', [[0, 18]]),
        ('2026 setpoints\n0.5,18\n', [[0.5, 18]]),
        ('2026-03-01\n3 zones\nt z\n0 18\n', [[0, 18]]),
        ('1st run of 2\n18\n19\n', [[18], [19]]),
        ('1.234,5;2\n', [[1234.5, 2]]),
        ('"1,234.5","2,000"\n', [[1234.5, 2000]]),
        ('1 2\n3\t4\n', [[1, 2], [3, 4]]),
        ('"1 2"\n"3 4"\n', [[1, 2], [3, 4]]),
        ('1 2\n3 4\n\x1a', [[1, 2], [3, 4]]),
        ('Matrix C\n1 0 2\n', [[1, 0, 2]]),
        (' Matrix C\n 1 0 2\n', [[1, 0, 2]]),
        ('heater,cooler\n1,5,6\n2,7,8\n', [[5, 6], [7, 8]]),
        ('"1,5","2,5"\n', [[1.5, 2.5]]),
        ('u1 u2\n1 5 6\n2 7 8\n', [[5, 6], [7, 8]]),
        ('u1 u2\n1 5\n2 7\n', [[1, 5], [2, 7]]),
        ('step 1 step 2\n0 5\n1 7\n', [[0, 5], [1, 7]]),
        ('valve %,pump %\n1,5\n2,7\n', [[1, 5], [2, 7]]),
        ('heater #1,heater #2\n1,5\n2,7\n', [[1, 5], [2, 7]]),
        ('a b # 2 inputs\n1 5 #1\n2 7 %, too\n', [[1, 5], [2, 7]]),
        ('a,b\n-,K\n1,5\n', [[1, 5]]),
        ('** stiffness\n*MATRIX\n1,2,3.5\n', [[1, 2, 3.5]]),
        ('Title\n""\na\n1\n2\n', [[1], [2]]),
        ('a,b\n1,5\n2,5\n', [[1, 5], [2, 5]]),
        (',a,b\n0,1.5,2.5\n1,3.5,4.5\n', [[1.5, 2.5], [3.5, 4.5]]),
        (',0,1\n0,1.5,2.5\n1,3.5,4.5\n', [[1.5, 2.5], [3.5, 4.5]]),
        ('1,2,3\n,,\n4,5,6\n', [[1, 2, 3], [4, 5, 6]]),
        ('sep=;\n;1,234;2;\n;3;4;\n', [[1.234, 2], [3, 4]]),
        ('# name: A\n# type: matrix\n# rows: 1\n 1 2\n', [[1, 2]]),
        (BANNER + 'coordinate pattern symmetric\n2 2 2\n1 1\n2 1\n', [[1, 1], [1, 0]]),
        (BANNER + 'coordinate integer symmetric\n2 2 1\n1 2 3\n', [[0, 3], [3, 0]]),
        (BANNER + 'coordinate real general\n1 2 2\n1 2 3\n% note\n1 2 4\n', [[0, 7]]),
        (BANNER + 'coordinate real general\n1;2;1\n1;2;3,5\n', [[0, 3.5]]),
        (BANNER + 'array real general\n2 1\n1,5\n2\n', [[1.5], [2]]),
        (BANNER + 'coordinate real general\n1 2 0\n', [[0, 0]]),
        (BANNER.upper() + 'ARRAY DOUBLE HERMITIAN\n2 2\n1\n2\n3\n', [[1, 2], [2, 3]]),
        ('%%MatrixMarket vector coordinate real general\n2 1\n2 5\n', [[0], [5]]),
    ],
)
def test_readings(read, text, expected):
    np.testing.assert_array_equal(read(text), np.array(expected, float), strict=True)


@pytest.mark.parametrize(
    ('text', 'expected'),
    [
        ('# t in s, T in K\n20,5\n7,5\n', [[20.5], [7.5]]),
        ('# a,b\nT\n20,5\n27,5\n', [[20.5], [27.5]]),
        ('# Step response\n0,5\n1,5\n2,5\n', [[0.5], [1.5], [2.5]]),
        ('# Time points\n0,5\n1,5\n', [[0.5], [1.5]]),
        ('# a,b\n5,00\n6,50\n', [[5], [6.5]]),
        ('Temperature, K\n20,5\n', [[20.5]]),
        ('# Node 7\n1,5\n2,5\n', [[1.5], [2.5]]),
        ('Rod, fine mesh\n1,00\n3,50\n', [[1], [3.5]]),
        ('# Step response\n1,2500e+00\n2,5000e+00\n', [[1.25], [2.5]]),
    ],
)
def test_a_remark_does_not_turn_decimals_into_pairs(read, text, expected):
    np.testing.assert_array_equal(read(text), expected)


def test_too_many_rows_are_refused_before_they_are_split(read, monkeypatch):
    monkeypatch.setattr(reader, 'MAX_DIMENSION', 3)
    assert read('# x\n1\n\n2\n3\n').shape == (3, 1)
    monkeypatch.delattr(reader, 'content_lines')
    with pytest.raises(ValueError, match='limit of 3 rows'):
        read('1\n 2\n-3\n.4')


@pytest.mark.parametrize(
    ('text', 'decimal', 'expected'),
    [
        ('1,5\n2,5\n', ',', [[1.5], [2.5]]),
        ('1,5\n2,5\n', '.', [[1, 5], [2, 5]]),
        ('1,234\t5\n', ',', [[1.234, 5]]),
        ('1,234\t5.5\n', '.', [[1234, 5.5]]),
        ('1.234,5;2\n', ',', [[1234.5, 2]]),
    ],
)
def test_the_decimal_mark_settles_what_a_comma_means(read, text, decimal, expected):
    np.testing.assert_array_equal(read(text, decimal=decimal), expected)


@pytest.mark.parametrize('encoding', ['utf-8', 'utf-16', 'cp1252'])
def test_names_keep_their_letters(tmp_path, encoding):
    (path := tmp_path / 'm.csv').write_text('t (µs);Wärme in °C\n0;1,5\n', encoding)
    assert read_file(path).names == ['t (µs)', 'Wärme in °C']


@pytest.mark.parametrize(
    ('title', 'encoding'), [('Время;Нагрев', 'cp1251'), ('時間;温度', 'cp932'), ('Wärme', 'cp850')]
)
def test_other_code_pages_keep_their_numbers(read, title, encoding):
    np.testing.assert_array_equal(read(f'{title}\n0;1,5\n', encoding), [[0, 1.5]])


@pytest.mark.parametrize(
    ('text', 'cause'),
    [
        ('', 'no numbers'),
        ('a b\nc d\n', 'no numbers'),
        ('a 1 2\nb 3 4\n', "line 1.*'a' is not a number"),
        ('1,234\t5\n', 'decimals or thousands'),
        ('1,5;2.5\n', 'decimals or thousands'),
        ('0,18,start\n4,22,\n', 'is not a number|is empty'),
        ('0,18,start\n4,22\n', 'line 2 has 2 entries'),
        ('1 234;5\n', "'1 234' is not a number"),
        ('1 2\n\n# note\n3\n', 'line 4 has 1 entries'),
        ('1,,3\n4,5,\n', 'column 2.* is empty'),
        ('1\t\t3\n\t5\t6\n', 'is empty'),
        ('1 2\n3 x\n', "line 2.*'x' is not a number"),
        ('1.0x\n2\n', "line 1.*'1.0x' is not a number"),
        ('l.0 2 3\n4 5 6\n', 'line 1.*not a number'),
        ('about 1.5,2,3\n4,5,6\n', "'about 1.5' is not a number"),
        ('about 1.5\n2\n', 'line 2 has 1 entries'),
        ('a,b,c\n1.5,2,\n3,4,\n', "column 'c'.* is empty"),
        ('1,,3\n', 'column 2.* is empty'),
        ('a\n1\n""\n3\n', 'line 3.* is empty'),
        ('a,b\n-,-\n1,2\n', "line 2.*'-' is not a number.*put # before a line of units"),
        ('a b\n** 1\n1 2\n', r"line 2.*'\*\*' is not a number"),
        ('NA NA\n1 2\n', "'NA' is not a number"),
        ('1\n#N/A\n2\n', "'#N/A' is not a number"),
        ('1_0 2\n', 'not a number'),
        ('1 2\nTotal 3\n', "'Total' is not a number"),
        (',2,3\n4,5,6\n7,8,9\n', 'column 1.* is empty'),
        ('1e999 1\n', 'infinite'),
        ('# name: A\n# type: sparse matrix\n1 1 2\n', 'Octave'),
        (BANNER + 'coordinate real\n1 1 1\n1 1 1\n', 'four words'),
        (BANNER + 'coordinate real general\n2 2\n1 1 1\n', 'line 2 must give'),
        (BANNER + 'coordinate real general\n2 2 1\n1 1 1\n2 2 1\n', 'declares 1 entries but has 2'),
        (BANNER + 'coordinate real general\n2 2 1\n0 1 1\n', 'from 1'),
        (BANNER + 'coordinate real general\n2 2 1\n3 1 1\n', 'row index'),
        (BANNER + 'coordinate real general\n2 2 1\n1 1.5 1\n', 'column index'),
        (BANNER + 'coordinate real general\n2 2 1\n1 1 1 1\n', 'calls for 3'),
        (BANNER + 'coordinate real symmetric\n2 2 2\n1 2 1\n2 1 1\n', 'both triangles'),
        (BANNER + 'coordinate real skew-symmetric\n2 2 1\n1 1 1\n', 'diagonal'),
        (BANNER + 'array real symmetric\n2 1\n1\n1\n', 'declared symmetric'),
    ],
)
def test_refusals_name_the_file_and_the_cause(read, text, cause):
    with pytest.raises(ValueError, match=rf'model\.B.*{cause}'):
        read(text)


def test_a_nan_is_found_by_the_name_of_its_column(tmp_path):
    (path := tmp_path / 'limits.csv').write_text('t,low,high\n0,1,nan\n1,2,inf\n')
    with pytest.raises(ValueError, match=r"line 2, column 'high' is NaN"):
        read_matrix(path)


@pytest.mark.parametrize('load', [fta.load_problem, fta.load_rom])
def test_what_is_no_path_is_refused(load):
    with pytest.raises(ValueError, match='path must name a file'):
        load(None)


@pytest.mark.parametrize('text', ['b1,b2\n,0\n0,0.5\n1.25,1\n', 'heater,fan,lamp\n,0,1\n0,0.5,2\n1,1,3\n'])
def test_a_first_row_with_a_gap_is_not_taken_for_the_header_of_pandas(read, text):
    with pytest.raises(ValueError, match='line 2'):
        read(text)


@pytest.mark.parametrize('title', ['', 'Rod, fine mesh\n'])
def test_the_header_of_pandas_may_stand_below_a_title(read, title):
    assert read(f'{title},0\n0,0.5\n1,1\n').tolist() == [[0.5], [1]]
