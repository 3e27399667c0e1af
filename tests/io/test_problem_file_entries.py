"""Lists of entries, single triangles and rounded matrices."""

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
from support.problem_files import A, load, offered, stated

pytestmark = pytest.mark.filterwarnings('error')

LIST = '{ matrix = "m.txt", format = "entries" }'
STIFFNESS = np.array([[3.0, -1, 0], [-1, 2, -1], [0, -1, 2]])
ABAQUS = '11,1, 11,1,  3.0e+00\n11,2, 11,1, -1.0e+00\n11,2, 11,2,  2.0e+00\n9,1, 11,2, -1.0e+00\n9,1, 9,1,  2.0e+00\n'


def frame(matrix, first=1):
    rows, columns, values = sp.find(matrix)
    return pd.DataFrame({'row': rows + first, 'col': columns + first, 'value': values})


@pytest.mark.parametrize(
    ('key', 'matrix'),
    [
        ('system.A', A),
        ('system.B', A[:, :2]),
        ('system.C', A[:1]),
        ('system.initial_state', [[0], [4], [0]]),
        ('cost.terminal_weight', [[3, 0], [0, 0]]),
        ('cost.tracking.target', [[0, 1, 0, 0], [0, 0, 2, 0]]),
    ],
)
def test_entries_as_programs_write_them(tmp_path, key, matrix):
    path = tmp_path / 'm.txt'
    for write in (
        lambda: np.savetxt(path, frame(matrix)),
        lambda: np.savetxt(path, frame(matrix, 0), '%d,%d,%g', header='i,j,v'),
        lambda: frame(matrix).to_csv(path),
        lambda: frame(matrix)[['value', 'col', 'row']].to_csv(path, index=False),
        lambda: pd.concat([frame(np.divide(matrix, 2))] * 2).to_csv(path, index=False, header=False, sep='\t'),
    ):
        write()
        np.testing.assert_array_equal(stated(tmp_path, key, LIST), matrix)


def test_entries_from_an_array_a_list_or_chosen_columns(tmp_path):
    np.save(tmp_path / 'm.npy', frame(A).to_numpy())
    frame(A).assign(note='x').iloc[:, ::-1].to_csv(tmp_path / 'm.csv')
    for keys in ('"m.npy"', frame(A).to_numpy().tolist(), '"m.csv", columns = ["row", "col", "value"]'):
        np.testing.assert_array_equal(stated(tmp_path, 'system.A', f'{{ format = "entries", matrix = {keys} }}'), A)


def test_a_header_of_numbers_is_no_entry(tmp_path):
    pd.DataFrame(frame(A).to_numpy()).to_csv(tmp_path / 'm.txt', index=False)
    assert A.tolist() in offered(tmp_path, 'system.A', LIST, cause='header = true')


def test_a_line_of_sizes_is_no_entry(tmp_path):
    (tmp_path / 'm.txt').write_text('3 3 7\n' + frame(A).to_csv(index=False, header=False, sep=' '))
    assert A.tolist() in offered(tmp_path, 'system.A', LIST, cause='header = true')


def test_nodes_and_dofs_are_sorted_over_all_lists(tmp_path):
    (tmp_path / 'K.mtx').write_text(ABAQUS)
    (tmp_path / 'D.mtx').write_text('11,1, 11,1, 5.0\n')
    stiffness, damping = (f'{{ matrix = "{name}.mtx", format = "entries", symmetric = true }}' for name in 'KD')
    expected = STIFFNESS[np.ix_([2, 0, 1], [2, 0, 1])]
    found = stated(tmp_path, 'system.A', f'[{damping}, {stiffness}]')
    np.testing.assert_array_equal(found, expected + np.diag([0, 5, 0]))
    structure = {'system.A': None, 'system.stiffness': stiffness, 'system.damping': damping}
    inline = structure | {'system.stiffness': expected.tolist(), 'system.damping': [0, 5, 0]}
    assert load(tmp_path, structure).optimize().cost == pytest.approx(load(tmp_path, inline).optimize().cost, rel=1e-12)


def test_a_list_that_may_count_from_0_or_1(tmp_path):
    np.savetxt(tmp_path / 'all.txt', frame(A, 0))
    value = f'[{{ matrix = "all.txt", format = "entries" }}, {LIST}]'
    (tmp_path / 'm.txt').write_text('1 1 5\n')
    with pytest.raises(ValueError, match=r'add the line "0 0 0" .* or "3 3 0"'):
        stated(tmp_path, 'system.A', value)
    for line, diagonal in (('0 0 0', [0, 5, 0]), ('3 3 0', [5, 0, 0])):
        (tmp_path / 'm.txt').write_text(f'1 1 5\n{line}\n')
        np.testing.assert_array_equal(stated(tmp_path, 'system.A', value), A + np.diag(diagonal))


def test_lists_get_their_size_from_each_other(tmp_path):
    np.savetxt(tmp_path / 'm.txt', frame(A))
    first, second = (f'{{ matrix = [[1, {column}, 1]], format = "entries" }}' for column in (1, 2))
    found = stated(tmp_path, 'system.B', f'[{first}, {second}]', {'system.A': LIST, 'system.C': 1})
    np.testing.assert_array_equal(found, [[1, 1], [0, 0], [0, 0]])
    np.savetxt(tmp_path / 'm.txt', frame(A[:2, :2]))
    with pytest.raises(ValueError, match='only 2 of 3 unknowns'):
        load(tmp_path, {'system.A': LIST})


@pytest.mark.parametrize('text', ['1 1 -2\n2 4 1\n4 4 -2\n', ABAQUS])
def test_a_square_list_without_its_key_is_refused_even_if_nothing_else_has_a_size(tmp_path, text):
    (tmp_path / 'm.txt').write_text(text)
    with pytest.raises(ValueError, match=r'format = "dense".*format = "entries"'):
        load(tmp_path, {'system.A': '"m.txt"', 'system.B': 1, 'system.C': 1})


@pytest.mark.parametrize(
    ('text', 'value', 'cause'),
    [
        (frame(A).to_csv(index=False, header=False), '"m.txt"', 'format = "entries"'),
        (ABAQUS, '"m.txt"', 'format = "entries"'),
        ('1 1 2 0\n', LIST, 'but it has 4'),
        ('1 1 2\n1.5 1 2\n', LIST, 'line 2: an index'),
        ('-1 1 2\n', LIST, 'line 1: an index'),
        ('1 1 2\n4 1 2\n', LIST, r'shape \(4, 1\)'),
        ('1 1 2\n1e12 1 2\n', LIST, 'limit'),
        ('1, 1, 1, 1, 2\n', LIST, r'shape \(1, 1\)'),
        ('', '{ matrix = [1, 1, 2], format = "entries" }', 'a list of rows'),
        ('', f'{{ matrix = {A.tolist()}, symmetric = true }}', 'both triangles'),
    ],
    ids=range(10),
)
def test_refusals(tmp_path, text, value, cause):
    (tmp_path / 'm.txt').write_text(text)
    with pytest.raises(ValueError, match=rf'system\.A: .*{cause}'):
        load(tmp_path, {'system.A': value})


@pytest.mark.parametrize('key', ['system.A', 'system.E'])
@pytest.mark.parametrize('half', [np.tril, np.triu])
@pytest.mark.parametrize('write', [np.savetxt, lambda path, m: scipy.io.mmwrite(path, sp.coo_array(m))])
def test_one_triangle(tmp_path, key, half, write):
    write(tmp_path / 'm.mtx', half(STIFFNESS))
    assert offered(tmp_path, key, '"m.mtx"', cause='one triangle') == [STIFFNESS.tolist(), half(STIFFNESS).tolist()]


@pytest.mark.parametrize(('key', 'size', 'half'), [('system.A', 2, np.triu), ('system.E', 3, np.tril)])
def test_one_triangle_of_blocks(tmp_path, key, size, half):
    whole = 9 * np.eye(6) - np.ones((6, 6))
    stored = whole * np.kron(half(np.ones((6 // size,) * 2)), np.ones((size, size)))
    scipy.io.mmwrite(tmp_path / 'm.mtx', sp.coo_array(stored))
    changes = {'system.A': -1, 'system.B': 1, 'system.C': 1}
    assert offered(tmp_path, key, '"m.mtx"', changes, 'one triangle') == [whole.tolist(), stored.tolist()]


def test_cleared_rows_are_no_triangle_of_blocks(tmp_path):
    matrix = np.array([[-2, 1, 0, 0], [1, -2, 1, 0], [0, 0, -1, 0], [0, 0, 0, -1]])
    np.savetxt(tmp_path / 'm.txt', matrix)
    np.testing.assert_array_equal(stated(tmp_path, 'system.A', '"m.txt"', {'system.B': 1, 'system.C': 1}), matrix)


def test_an_upwind_scheme_is_no_triangle_of_a_symmetric_matrix(tmp_path):
    np.savetxt(tmp_path / 'm.txt', np.eye(3, k=-1) - np.eye(3))
    load(tmp_path, {'system.A': '"m.txt"'})


@pytest.mark.parametrize('key', ['system.E', 'system.product', 'cost.terminal_weight', 'cost.control_weight'])
def test_a_matrix_that_rounding_made_unsymmetric_is_repaired(tmp_path, key):
    np.savetxt(tmp_path / 'm.txt', STIFFNESS * 0.1234565 + 1e-12 * np.eye(3, k=1) - 1e-12 * np.eye(3, k=-1), '%g')
    square = {'system.B': 1, 'system.C': 1}
    with pytest.warns(RuntimeWarning, match='unsymmetric by .e-06'):
        found = stated(tmp_path, key, '"m.txt"', square)
    np.testing.assert_array_equal(found, found.T)
    np.testing.assert_allclose(found, STIFFNESS * 0.1234565, rtol=1e-5)
    np.testing.assert_allclose(stated(tmp_path, key, '{ matrix = "m.txt", symmetric = true }', square), found)


def test_a_repaired_mass_has_bounds_and_keeps_its_dirichlet_rows(tmp_path):
    with pytest.warns(RuntimeWarning, match='unsymmetric by 1e-08'):
        fom = load(tmp_path, {'system.E': [[4, 1.00000004, 0], [1, 4, 1], [0, 1, 4]]})
    assert fom.system.product is fom.system.E
    with pytest.warns(RuntimeWarning, match='unsymmetric by 1e-08'):
        found = stated(tmp_path, 'system.E', [[4, 1.00000004, 0], [1, 4, 1], [0, 0, 4]])
    np.testing.assert_allclose(found, [[4, 1.00000002, 0], [1.00000002, 4, 1], [0, 0, 4]], rtol=1e-15)


def test_a_mass_that_is_unsymmetric_beyond_six_digits_is_kept(tmp_path):
    np.testing.assert_array_equal(stated(tmp_path, 'system.E', (-A).tolist()), -A)
    mass = [[4, 1.001, 0], [1, 4, 1], [0, 1, 4]]
    with pytest.warns(RuntimeWarning, match='may cost the bounds'):
        np.testing.assert_array_equal(stated(tmp_path, 'system.E', mass), mass)


@pytest.mark.parametrize('key', ['cost.terminal_weight', 'cost.tracking.weight'])
@pytest.mark.parametrize('units', [[1, 1, 1], [0.1, 1, 10]])
@pytest.mark.parametrize('value', ['"m.txt"', '[{ matrix = "m.txt", coefficient = 0.5 }, { coefficient = 0 }]'])
def test_a_weight_that_rounding_made_indefinite_is_repaired(tmp_path, key, units, value):
    row = np.array([1 / 3, 1 / 7, 2 / 3]) * units
    np.savetxt(tmp_path / 'm.txt', np.outer(row, row), '%g')
    changes = {'system.C': 1, 'cost.tracking.target': 1}
    with pytest.warns(RuntimeWarning, match=r'negative eigenvalue, of about -\de-0[67]'):
        cost = load(tmp_path, changes | {key: value}).optimize().cost
    exact = np.outer(row, row) * (0.5 if '0.5' in value else 1)
    assert cost == pytest.approx(load(tmp_path, changes | {key: exact.tolist()}).optimize().cost, rel=1e-3)


@pytest.mark.parametrize(
    ('key', 'matrix', 'cause'),
    [
        ('cost.terminal_weight', [[1, 1.01], [1.01, 1]], 'semidefinite.*about -0.01 .*17 digits'),
        ('cost.terminal_weight', [[0, 1], [1, 1]], '-1 or less'),
        ('cost.control_weight', [[1, 1.000001], [1.000001, 1]], 'positive definite.*about -1e-06'),
        ('cost.terminal_weight', [[2, 1.001], [1, 2]], 'differ by 0.0005.*symmetric = true'),
        ('cost.terminal_weight', [[2, 0], [1, 2]], 'one triangle.*symmetric = true'),
    ],
)
def test_a_weight_beyond_repair_is_refused_with_the_size_of_its_defect(tmp_path, key, matrix, cause):
    with pytest.raises(ValueError, match=f'{key}: .*{cause}'):
        load(tmp_path, {key: matrix})


def test_the_terms_of_a_weight_may_be_indefinite(tmp_path):
    found = stated(tmp_path, 'cost.terminal_weight', '[{ matrix = [[1, 1.000001], [1.000001, 1]] }, { matrix = 1 }]')
    np.testing.assert_array_equal(found, [[2, 1.000001], [1.000001, 2]])


@pytest.fixture
def with_nodes(tmp_path):
    """Four unknowns: the dofs 1 and 2 of the nodes 1 and 2."""
    (tmp_path / 'K.mtx').write_text('1,1,1,1,2.0\n1,2,1,2,2.0\n2,1,1,1,-1.0\n2,1,2,1,2.0\n2,2,2,2,2.0\n')
    stiffness = '{ matrix = "K.mtx", format = "entries", symmetric = true, coefficient = -1 }'
    return {'system.A': stiffness, 'system.B': 1, 'system.C': 1}


@pytest.mark.parametrize('key', ['system.B', 'system.forcing', 'system.C'])
@pytest.mark.parametrize('text', ['*CLOAD, REAL\n2, 1, 5.5\n', 'force,dof,node\n2.5,1,2\n3,1,2\n'])
def test_a_load_goes_with_matrices_of_five_columns(tmp_path, with_nodes, key, text):
    (tmp_path / 'm.txt').write_text(text)
    assert stated(tmp_path, key, LIST, with_nodes).ravel().tolist() == [0, 0, 5.5, 0]
    assert [0, 0, 5.5, 0] in np.reshape(offered(tmp_path, key, '"m.txt"', with_nodes), (-1, 4)).tolist()


def test_a_list_that_may_be_a_load_or_may_have_indices(tmp_path, with_nodes):
    (tmp_path / 'm.txt').write_text('2, 1, 5.5\n')
    assert offered(tmp_path, 'system.B', LIST, with_nodes) == [[[0], [0], [5.5], [0]], [[0], [5.5], [0], [0]]]
    (tmp_path / 'm.txt').write_text('2, 1, 5.5\n3, 1, 1.5\n')
    assert offered(tmp_path, 'system.B', LIST, with_nodes) == [[[0], [5.5], [1.5], [0]]]
    (tmp_path / 'm.txt').write_text('*CLOAD\n2, 1, 5.5\n3, 1, 1.5\n')
    assert not offered(tmp_path, 'system.B', LIST, with_nodes, 'line 3: no list of five columns has this node')
