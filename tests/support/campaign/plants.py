"""The matrices E and A of small systems, as lists of (coefficient, matrix), and what makes them hard."""

import numpy as np
from scipy.linalg import eigvals
from scipy.optimize import brentq

from support.campaign.problem import value_of


def assemble(element, factors):
    """Linear elements on a line: the sum of the 2 × 2 `element` times each of the `factors`."""
    matrix = np.zeros((len(factors) + 1,) * 2)
    for i, factor in enumerate(factors):
        matrix[i : i + 2, i : i + 2] += factor * np.array(element)
    return matrix


def mass(densities):
    return assemble([[2, 1], [1, 2]], densities) / (6 * len(densities))


def stiffness(conductivities):
    """For whole conductivities, the constants lie exactly in the null space."""
    return assemble([[1, -1], [-1, 1]], conductivities) * len(conductivities)


def ends(size, left=1.0, right=1.0):
    """A column with values in its first and last entry."""
    return np.r_[left, np.zeros(size - 2), right][:, None]


def definite(rng, size):
    factor = rng.standard_normal((size, size))
    matrix = factor @ factor.T / size + 0.3 * np.eye(size)
    return (matrix + matrix.T) / 2


def semidefinite(rng, size, rank):
    """Small whole numbers over four, so that its rank is at most `rank` exactly."""
    factor = rng.integers(-2, 3, (size, rank))
    factor[rng.integers(size, size=rank), np.arange(rank)] = 1
    return factor @ factor.T / 4


def rod(rng, size, coefficient, nonnormal):
    """Heat conduction, with a Robin or a Neumann boundary. Convection makes it non-normal."""
    E = [(1.0, mass(np.ones(size - 1)))]
    if rng.random() < 0.15:
        E.append(('a', mass(np.arange(size - 1) < size // 2)))
    A = [(coefficient, -stiffness(rng.integers(1, 4, size - 1)) / 8)]
    if rng.random() < 0.7:
        A.append((1.0, -np.diag(ends(size, 1, rng.integers(2))[:, 0])))
    if nonnormal:
        A.append((10 ** rng.uniform(0.5, 2.5), assemble([[0, 0], [1, -1]], np.ones(size - 1))))
    return {'E': E, 'A': A}


def dense(rng, size, coefficient, nonnormal):
    """Full matrices with a coercive A."""
    A = [(coefficient, -definite(rng, size)), (1.0, -0.5 * definite(rng, size))]
    if nonnormal or rng.random() < 0.3:
        skew = rng.standard_normal((size, size)) * (10 ** rng.uniform(1, 3) if nonnormal else 1)
        A.append((1.0, skew - skew.T))
    return {'A': A} | ({'E': [(1.0, definite(rng, size))]} if rng.random() < 0.7 else {})


def chain(rng, size, coefficient, nonnormal):
    """E = I, and each state drives its neighbour, but not the other way round."""
    couplings = rng.uniform(0.3, 1, size - 1) * (10 ** rng.uniform(0.5, 3) if nonnormal else 1)
    decay, coupling = -np.diag(rng.uniform(1, 3, size)), np.diag(couplings, rng.choice([-1, 1]))
    return {'A': [(coefficient, decay), (1.0, coupling)] if rng.random() < 0.5 else [(coefficient, decay + coupling)]}


def springs(rng, size, coefficient, nonnormal):
    """Positions and velocities, in the norm of their energy unless they are to be non-normal."""
    half = size // 2
    spring, one, zero = 10 * definite(rng, half), np.eye(half), np.zeros((half, half))
    damping = (coefficient, -0.1 * np.block([[zero, zero], [zero, one]]))
    if nonnormal:
        return {'A': [damping, (1.0, np.block([[zero, one], [-spring, zero]]))]}
    energy = np.block([[spring, zero], [zero, one]])
    return {'E': [(1.0, energy)], 'A': [damping, (1.0, np.block([[zero, spring], [-spring, zero]]))]}


def circuit(rng, nodes, coefficient, source):
    """Nodal analysis. The unknowns are the potentials, the current of a coil, and that of a voltage `source`.

    Capacitors join neighbours, and float unless the first node is grounded by one. The source holds that node, which
    gives index two if it has a capacitor to the ground.
    """
    coils, link = rng.integers(2), [[1, -1], [-1, 1]]
    size = nodes + coils + bool(source)
    E, G, J = np.zeros((3, size, size))
    capacities = rng.integers(0, 3, nodes - 1)
    capacities[0] *= source != 'behind a resistor'
    E[:nodes, :nodes], G[:nodes, :nodes] = assemble(link, capacities) / 4, assemble(link, rng.integers(1, 4, nodes - 1))
    E[0, 0] += source == 'at a capacitor'
    E[nodes - 1, nodes - 1] += source == 'behind a resistor' and rng.random() < 0.5
    G[nodes - 1, nodes - 1] += not source or rng.random() < 0.5
    if coils:
        E[nodes, nodes], G[nodes, nodes] = rng.uniform(0.05, 1), rng.choice([0, 0.5])
        J[rng.permutation(nodes)[:2], nodes] = 1, -rng.integers(2)
    if source:
        J[0, -1] = 1
    return {'E': [(1.0, E)], 'A': [(coefficient, -G)] + [(1.0, J - J.T)] * bool(J.any())}


def destabilise(terms, growth, points, theta, parameters, inner):
    """Add a multiple of E to A, so that the steps amplify by up to `growth`. `inner` are the rows that stay free."""
    widths, size = np.diff(points), len(terms['A'][0][1])

    def excess(rate):
        return np.log((1 + (1 - theta) * widths * rate) / (1 - theta * widths * rate)).sum() - np.log(growth)

    if theta == 'exact':
        rate, times = np.log(growth) / widths.sum(), np.append(points[[0, -1]], points[1:] - widths / 2)
    else:
        # Beyond this rate, a step would be nearly singular.
        fastest, times = 0.9 / (theta * widths.max()), (points[0], points[-1])
        rate = fastest if excess(fastest) < 0 else brentq(excess, 0, fastest)
    shift = rate - abscissa(terms, parameters, times, inner)
    terms['A'] += [(c, float(f'{shift:.6g}') * term) for c, term in terms.get('E', [(1.0, np.eye(size))])]


def abscissa(terms, parameters, times, inner=slice(None)):
    """The largest real part of a finite eigenvalue of the `inner` rows and columns."""
    parts = terms['A'], terms.get('E', [(1.0, np.eye(len(terms['A'][0][1])))])
    pencils = (
        [sum(value_of(c, mu, t) * term for c, term in part)[inner, inner] for part in parts]
        for mu in parameters
        for t in times
    )
    values = np.concatenate([eigvals(*pencil) for pencil in pencils])
    return values[np.isfinite(values)].real.max()


def add_conductor(rng, terms, coefficient):
    """A part of a rod whose conductivity has the `coefficient`."""
    elements = len(terms['A'][0][1]) - 1
    start = rng.integers(1, elements - 1)
    inside = (start <= np.arange(elements)) & (np.arange(elements) < start + rng.integers(1, 5))
    terms['A'].append((coefficient, -stiffness(inside * rng.integers(1, 8, elements))))


def add_penalty(terms, penalty, place, merged, values, signal):
    """Hold the ends of a rod at `values` by a penalty in A, in E, or in both. It is `merged` into the first term."""
    diagonal = penalty * np.diag(ends(len(values))[:, 0])
    for name, sign in (('E', 1), ('A', -1)):
        if name in place:
            coefficient, first = terms[name][0]
            if merged:
                terms[name][0] = (coefficient, first + sign * diagonal)
            else:
                terms[name].append((1.0, sign * diagonal))
    if 'A' in place:
        terms['forcing'].append((f'({terms["A"][0][0] if merged else 1})*({signal})', penalty * values))
    else:
        terms['initial'].append((1.0, values))


def add_dirichlet_rows(terms, rows, algebraic, values, signal):
    """Clear `rows` to their diagonal, as assemblers do, and leave their columns."""
    for name in ('E', 'A', 'B', 'forcing'):
        terms[name] = [(c, np.where(rows[:, None], 0.0, term)) for c, term in terms[name]]
    terms['A'].append((1.0, -np.diag(1.0 * rows)))
    terms['E'][0][1][rows, rows] = not algebraic
    terms['forcing'].append((signal, values * rows[:, None]))
