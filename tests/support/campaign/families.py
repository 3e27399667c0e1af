"""Problems whose certificates need more than the energy of E. Each family is mixed with the hard `FEATURES`."""

import numpy as np
from scipy.linalg import block_diag

from support.campaign import plants
from support.campaign.generator import FEATURES, NEED_A_ROD, Draft


def generate_in_family(seed, exact=False):
    """The `Problem` of a seed. The `FAMILIES` take turns, but a singular E has no `exact` steps."""
    names = [name for name in FAMILIES if not (exact and name == 'singular E')]
    name = names[seed % len(names)]
    return FAMILIES[name]([seed, 4 if exact else 2], exact).problem().but(family=name)


def _without(*names):
    return {name: share for name, share in FEATURES.items() if name not in names}


class _Family(Draft):
    COUNTS = (0.3, 0.45, 0.2, 0.05)
    # How often the inputs count as many, the outputs do, and the weights are sparse matrices.
    LARGE = (0.15, 0.1, 0.15)
    STRETCHES = (1, 1, 1, 16)

    def problem(self):
        names = ('many_inputs', 'many_outputs', 'sparse_weights', 'assumed')
        chosen = dict(zip(names, map(self.chance, names, (*self.LARGE, 0.15)), strict=True))
        if self.exact:
            # Exact steps are refused for many inputs.
            chosen['many_inputs'] = self.recipe['many_inputs'] = False
        return super().problem().but(**chosen)

    @property
    def needs_a_rod(self):
        return bool(NEED_A_ROD & set(self.features))

    @property
    def coefficient(self):
        return self.pick('coefficient', 'a*(1 + t)', 'a*(1.5 + sin(3*t))') if self.varying else 'a'

    def _draw_grid(self):
        super()._draw_grid()
        # The energy bounds are sharpest where the states nearly follow their sources.
        self.points = self.points * self.pick('stretch', *self.STRETCHES)

    def _draw_inputs(self, size):
        self.n, self.m = size, self.pick('inputs', 1, 1, 2, 3)
        B = self.normal(size, self.m)
        if self.chance('driven in few rows', 0.3):
            B[self.rng.permutation(size)[self.m :]] = 0
        return B

    def _control_weight(self):
        """Only a sparse one may couple inputs that have limits."""
        return plants.definite(self.rng, self.m) if self.recipe['sparse_weights'] else super()._control_weight()

    def _add_parameter(self, name, low, decades):
        """Spread it over the training set, and return its name. Unless `mu` is trained, it may lie outside."""
        rng, corners = self.rng, self.rng.permutation(len(self.training))
        for mu, corner in zip(self.training, corners, strict=True):
            mu[name] = float(f'{10.0 ** (low + decades * (corner if corner < 2 else rng.random())):.3g}')
        shares = {'inside': rng.random(), 'corner': rng.integers(2), 'outside': rng.choice([-0.3, 1.3])}
        if name not in self.mu:
            share = shares[self.pick(f'{name} lies', 'inside', 'inside', 'corner', 'outside')]
            self.mu[name] = float(f'{10.0 ** (low + decades * share):.3g}')
        return name

    def _let_vanish(self, name):
        """Set a parameter to zero at `mu`, in the training set, or in both."""
        for mu in self.rng.permutation([self.mu, self.training[-1]])[: self.pick('vanishes at', 1, 1, 2)]:
            mu[name] = 0.0

    def _mix_equations(self):
        """Combine the equations with whole factors, and return the Q that undoes it."""
        size = self.n
        lower, upper = (np.eye(size) + np.tril(self.rng.integers(-1, 2, (size, size)), -1) for _ in range(2))
        mixing = lower @ upper.T
        self.terms.setdefault('E', [(1.0, np.eye(size))])
        for name in 'EA':
            self.terms[name] = [(c, mixing @ term) for c, term in self.terms[name]]
        return [(1.0, np.round(np.linalg.inv(mixing)).T)]

    def _offer_symmetrizer(self, right):
        kind = self.pick('symmetrizer', 'right', 'right', 'right', 'right', 'perturbed', 'wrong', 'singular', None)
        if kind == 'perturbed':
            noise = self.magnitude('perturbation', -15, -1) * self.normal(self.n, self.n)
            right = [(c, term * (1 + noise)) for c, term in right]
        elif kind == 'wrong':
            right = [(self.pick('sign', 1.0, 1.0, -1.0), plants.definite(self.rng, self.n))]
        elif kind == 'singular':
            right = [(c, term * (np.arange(self.n) > 0)) for c, term in right]
        if kind:
            self.terms['symmetrizer'] = right


class _WideRanges(_Family):
    """A is a sum of semidefinite terms, whose coefficients range over up to eight decades."""

    def _draw_parameters(self):
        super()._draw_parameters()
        self.training += tuple(dict(self.training[-1]) for _ in range(self.pick('more training', 1, 1, 2)))

    def _draw_matrices(self):
        rng, count = self.rng, self.pick('terms', 2, 2, 3, 4)
        kind = self.pick('plant', 'blocks', 'overlaps', *(() if self.needs_a_rod else ('low rank', 'diagonal')))
        if kind in ('blocks', 'overlaps'):
            size = self.pick('states', 5, 6, 7, 9)
            supports = rng.permutation(np.arange(size - 1) % count) == np.arange(count)[:, None]
            supports |= (kind == 'overlaps') & (rng.random(supports.shape) < 0.4)
            parts = [plants.stiffness(support * rng.integers(1, 4, size - 1)) / 8 for support in supports]
            parts[0][0, 0] += self.chance('grounded', 0.7)
            self.terms['E'] = [(1.0, plants.mass(np.ones(size - 1)))]
        else:
            size = self.pick('states', 2, 3, 4, 6)
            if kind == 'diagonal':
                parts = [np.diag(rng.uniform(1, 3, size) * (np.arange(size) % count == q)) for q in range(count)]
            else:
                parts = [plants.semidefinite(rng, size, rng.integers(1, size + 1)) for _ in range(count)]
            self.terms['E'] = [(1.0, plants.definite(rng, size))]
        if self.chance('parametric E', 0.15):
            self.terms['E'].append(('a', np.diag(rng.integers(0, 3, size) / size)))
        decades = self.pick('range', 1, 2, 4, 6, 8)
        low = self.pick('least decade', -0.75 * decades, -0.5 * decades, 0, 1)
        self.terms['A'] = [self._term(f'k{q}', part, low, decades) for q, part in enumerate(parts)]
        self._add_odd_term(size, 10.0**low)
        return self._draw_inputs(size)

    def _term(self, name, part, low, decades):
        signals = ('', '*(1 + t)', '*(1.01 + sin(9*t))', '*(1e-4 + t*t)', '*(1 + 1000*(t > 0.0501))')
        coefficient = self._add_parameter(name, low, decades) + (self.rng.choice(signals) if self.varying else '')
        return (f'-{coefficient}', part) if self.rng.random() < 0.25 else (coefficient, -part)

    def _add_odd_term(self, size, least):
        kind = self.pick('odd term', None, None, None, 'constant', 'skew', 'indefinite', 'negative', 'vanishing')
        noise, A = self.normal(size, size), self.terms['A']
        small = min(least, 1) * self.magnitude('odd size', -2, 0) / size
        if kind == 'constant':
            A.append((1.0, -small * plants.definite(self.rng, size)))
        elif kind == 'skew':
            A.append((self.pick('skew coefficient', 1.0, 'a', 'k0'), noise - noise.T))
        elif kind == 'indefinite':
            A.append((self.pick('odd coefficient', 'a', 'a - 1', 'k0/(1 + k0)'), small * (noise + noise.T)))
        elif kind == 'negative':
            A.append((self.pick('odd coefficient', '-a', 'a - 1', '-k0/(1 + k0)'), -small * np.abs(A[0][1])))
        elif kind == 'vanishing':
            self._let_vanish('k1')


class _NotDissipative(_Family):
    """Stable, but not in the norm of E."""

    FEATURES = _without('non-normal') | {'unstable': 0.7}

    def _draw_matrices(self):
        others = ('chain', 'triangular', 'springs', 'port-Hamiltonian', 'port-Hamiltonian', 'mixed')
        kind = self.pick('plant', 'convection', *(() if self.needs_a_rod else others))
        size = self.pick('states', *{'convection': (5, 6, 7), 'springs': (2, 4, 6)}.get(kind, (2, 3, 4, 5)))
        B, rng = self._draw_inputs(size), self.rng
        coefficient = self.pick('dependence', 1.0, '1 + a/20', self.coefficient, self.coefficient)
        if kind == 'convection':
            self.terms |= plants.rod(rng, size, coefficient, self.chance('convection', 0.7))
            upwind = plants.assemble([[-1, -1], [1, 1]], np.ones(size - 1)) * self.pick('upwind', 0, 0.1, 0.2) / size
            self.terms['E'][0] = (1.0, self.terms['E'][0][1] + upwind)
            self.terms['A'].append((1.0, np.diag(rng.uniform(0, 1, size - 2), -2) * self.magnitude('feed', -1, 1)))
        elif kind in ('chain', 'springs'):
            self.terms |= getattr(plants, kind)(rng, size, coefficient, True)
        elif kind == 'triangular':
            turn = np.linalg.qr(self.normal(size, size))[0]
            coupling = np.triu(self.normal(size, size), 1) * self.magnitude('coupling', 0.3, 4 / size + 0.5)
            decay = -np.diag(10 ** rng.uniform(-1, 1.5, size))
            self.terms['A'] = [(coefficient, turn @ decay @ turn.T), (1.0, turn @ coupling @ turn.T)]
        elif kind == 'mixed':
            self.terms |= plants.dense(rng, size, coefficient, self.chance('skew', 0.3))
            if self.chance('parametric E', 0.3):
                self.terms['E'] = [(1.0, plants.definite(rng, size)), ('a', plants.semidefinite(rng, size, 1))]
            self._offer_symmetrizer(self._mix_equations())
        else:
            self._draw_port_hamiltonian(coefficient)
        if kind in ('chain', 'triangular', 'springs') and self.chance('unsymmetric E', 0.4):
            self._mix_equations()
        return B

    def _draw_port_hamiltonian(self, coefficient):
        """x' = (J − R) Q x."""
        rng, size = self.rng, self.n
        scales = self.magnitude('energy contrast', 0, 2) ** rng.random(size)
        Q = [(1.0, plants.definite(rng, size) * np.outer(scales, scales))]
        if self.chance('parametric Q', 0.4):
            Q.append((self.pick('coefficient of Q', 'a', 'a/50'), plants.semidefinite(rng, size, 1)))
        noise, loss = self.normal(size, size), plants.semidefinite(rng, size, self.pick('losses', 0, 1, size, size))
        self.terms['A'] = [(c, (noise - noise.T) @ term) for c, term in Q]
        self.terms['A'] += [(f'({c})*({coefficient})', -loss @ term) for c, term in Q if loss.any()]
        self._offer_symmetrizer(Q)


class _Structure(_Family):
    """M q'' + D q' + K q = B u + f, written with q' = v as its first equation."""

    FEATURES = _without(*NEED_A_ROD, 'unstable', 'non-normal')
    STRETCHES = (1,)

    def problem(self):
        problem = super().problem()
        # Other units leave the first equation as it is, but for rounding.
        upper = np.arange(self.n)[:, None] < self.n // 2
        exact = {name: [(c, np.where(upper, np.round(term), term)) for c, term in problem.terms[name]] for name in 'EA'}
        return problem.with_terms(**exact).but(second_order=True, assumed=False)

    def _draw_matrices(self):
        half = self.pick('unknowns', 1, 2, 3, 3, 4)
        M, K = self._draw_mass_and_stiffness(half)
        D, B = self._draw_damping(M, K), self._draw_inputs(half)
        self.clamped = np.arange(half) < (half > 2 and self.chance('clamped', 0.2))
        if self.clamped.any():
            M, D, K = ([(c, ~self.clamped[:, None] * term) for c, term in part] for part in (M, D, K))
            K.append((1.0, np.diag(1.0 * self.clamped)))
            # With an offset the unknown is no longer held at zero, and without a mass E would be singular.
            M[0][1][0, 0], B[0] = self.chance('clamped mass', 1 if self.exact and 'offset' in self.features else 0.5), 0
        one, zero, self.n = np.eye(half), np.zeros((half, half)), 2 * half
        self.terms['E'] = [(1.0, block_diag(one, zero))] + [(c, block_diag(zero, term)) for c, term in M]
        self.terms['A'] = [(1.0, np.eye(2 * half, k=half))] + [(c, block_diag(zero, -term)) for c, term in D]
        self.terms['A'] += [(c, np.block([[zero, zero], [-term, zero]])) for c, term in K]
        return np.vstack([0 * B, B])

    def _draw_mass_and_stiffness(self, half):
        rng, kind = self.rng, self.pick('stiffness', 'held', 'held', 'free', 'free', 'support', 'buckled', 'follower')
        if half > 1 and self.chance('string', 0.6):
            M, K = plants.mass(rng.integers(1, 4, half - 1)), plants.stiffness(rng.integers(1, 4, half - 1))
        else:
            M, K = plants.definite(rng, half), plants.semidefinite(rng, half, half - 1)
        size, ground = 2.0 ** self.pick('binary digits of K', -8, 0, 2, 2, 5, 12, 24), np.diag(np.arange(half) == 0)
        M, K = (
            [(self.pick('coefficient of M', 1.0, 1.0, 'a'), M)],
            [(self.pick('coefficient of K', 1.0, 'a'), size * K)],
        )
        if self.chance('added mass', 0.25):
            M.append((self._add_parameter('m', -1, self.pick('range of m', 0.3, 2)), 1.0 * ground))
        if kind == 'support':
            K.append((self._add_parameter('s', -1, self.pick('range of s', 0.3, 2, 5)), size * ground))
            if self.chance('released', 0.4):
                self._let_vanish('s')
        elif kind == 'buckled':
            K.append((self.pick('load', -1.0, '1 - a'), plants.definite(rng, half)))
        elif kind != 'free':
            K.append((K[0][0], size * plants.definite(rng, half)))
        if kind == 'follower':
            K.append((1.0, np.triu(self.normal(half, half), 1) * min(size, 4)))
        return M, K

    def _draw_damping(self, M, K):
        kind = self.pick('damping', None, None, 'Rayleigh', 'Rayleigh', 'dashpot', 'gyroscopic', 'negative')
        half, size = len(M[0][1]), self.magnitude('damping size', -3, 1)
        if kind == 'Rayleigh':
            return [(self.coefficient, size * M[0][1]), (K[0][0], self.magnitude('viscosity', -4, -1) * K[0][1])]
        if kind == 'gyroscopic':
            noise = self.normal(half, half)
            return [(self.coefficient, noise - noise.T), (1.0, size * M[0][1])]
        if kind == 'dashpot':
            return [(self.coefficient, size * plants.semidefinite(self.rng, half, 1))]
        return [(1.0, -min(size, 0.3) * M[0][1])] if kind else []

    def _draw_plant(self):
        super()._draw_plant()
        moving = np.tile(~self.clamped, 2)[:, None]
        loaded = (np.arange(self.n)[:, None] >= self.n // 2) | self.chance('drift', 0.2)
        self.terms['initial'] = [(c, moving * term) for c, term in self.terms['initial']]
        self.terms['forcing'] = [(c, moving * loaded * term) for c, term in self.terms['forcing']]

    def _state_units(self, units):
        states = units(self.n // 2)
        equations = states if self.chance('symmetric units', 0.8) else units(self.n // 2)
        return np.tile(states, 2), np.append(1 / states, equations)


class _SingularMass(_Family):
    """E is singular beyond its Dirichlet rows, at some parameters or at all."""

    FEATURES = _without('unstable')

    def _draw_grid(self):
        super()._draw_grid()
        if not self.chance('keeps its theta', 0.05):
            self.theta = self.recipe['theta'] = 1.0

    def _draw_matrices(self):
        kind = self.pick('plant', 'rod', *(() if self.needs_a_rod else ('circuit', 'circuit', 'circuit', 'dense')))
        rng, nonnormal = self.rng, 'non-normal' in self.features
        if kind == 'rod':
            size = self.pick('states', 5, 6, 7)
            self.terms |= plants.rod(rng, size, self.coefficient, nonnormal)
            densities = np.roll(np.arange(size - 1) >= rng.integers(2, size - 1), rng.integers(size))
            self.terms['E'] = [(1.0, plants.mass(densities * rng.integers(1, 4, size - 1)))]
        elif kind == 'dense':
            size = self.pick('states', 2, 3, 4, 5)
            self.terms |= plants.dense(rng, size, self.coefficient, nonnormal)
            self.terms['E'] = [(1.0, plants.semidefinite(rng, size, rng.integers(size)))]
        else:
            source = self.pick('source', None, None, 'behind a resistor', 'behind a resistor', 'at a capacitor')
            self.terms |= plants.circuit(rng, self.pick('nodes', 2, 3, 4), self.coefficient, source)
            size = len(self.terms['A'][0][1])
        B = self._draw_inputs(size)
        extra = self.pick('parametric E', None, None, None, 'multiple', 'part', 'vanishing')
        if extra == 'multiple':
            self.terms['E'] = [('a', term) for _, term in self.terms['E']]
        elif extra == 'part':
            self.terms['E'].append(('a', np.diag(self.terms['E'][0][1].diagonal() * rng.integers(2, size=size))))
        elif extra == 'vanishing':
            self.terms['E'].append((self._add_parameter('m', self.pick('least m', -1, -8), 1), np.eye(size) / size))
            self._let_vanish('m')
        if self.chance('wide range', 0.25):
            name = self._add_parameter('g', -2, self.pick('range', 2, 5))
            self.terms['A'].append((name, -np.diag(1.0 * (np.arange(size) == rng.integers(size)))))
        if kind != 'rod' and self.chance('mixed equations', 0.15):
            self._offer_symmetrizer(self._mix_equations())
        return B


class _Distributed(_Family):
    """The control and the output are fields on a rod."""

    FEATURES = _without('many outputs')
    LARGE = (0.85, 0.7, 0.85)

    def _draw_matrices(self):
        self.n = self.m = self.pick('states', 5, 5, 6, 7)
        self.terms |= plants.rod(self.rng, self.n, self.coefficient, 'non-normal' in self.features)
        self.mass = plants.mass(self.rng.integers(1, 4, self.n - 1))
        self.terms['E'][0] = (1.0, self.mass.copy())
        return plants.mass(np.arange(self.n - 1) < 2) if self.chance('local control', 0.2) else self.mass.copy()

    def _output_counts(self, least):
        return (self.n,)

    def _sensors(self, count, cancelled):
        return super()._sensors(count, cancelled) if cancelled in ('outputs', 'weight') else np.eye(count)

    def _weight(self, size, cancelled):
        if cancelled == 'weight':
            return super()._weight(size, cancelled)
        observed = np.arange(size - 1) >= 2 * ('singular weight' in self.features)
        return plants.assemble([[2, 1], [1, 2]], observed) / 32

    def _control_weight(self):
        kind = self.pick('R', 'mass', 'mass', 'mass', 'lumped', 'gradient')
        if kind == 'lumped' or (self.limits is not None and not self.recipe['sparse_weights']):
            return np.diag(self.mass.sum(axis=1))
        gradient = self.magnitude('gradient weight', -2, 4) if kind == 'gradient' else 0
        return self.mass + gradient * plants.stiffness(np.ones(self.n - 1))


FAMILIES = {
    'wide ranges': _WideRanges,
    'not dissipative': _NotDissipative,
    'structure': _Structure,
    'singular E': _SingularMass,
    'distributed': _Distributed,
}
