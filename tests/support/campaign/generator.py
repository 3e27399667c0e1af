"""From a seed to a problem. Most are mild in all but one to three of the hard `FEATURES`."""

import numpy as np

from support.campaign import plants
from support.campaign.problem import Problem

# How often each is drawn, relative to the others.
FEATURES = {
    'units': 5,
    'penalty': 4,
    'dirichlet': 1.5,
    'switch': 2,
    'stiff': 1.5,
    'steep grid': 2,
    'offset': 3,
    'singular weight': 1.5,
    'tiny weight': 1.5,
    'unstable': 3,
    'non-normal': 1.5,
    'many outputs': 0.4,
}
NEED_A_ROD = {'penalty', 'dirichlet', 'switch', 'stiff'}


def generate(seed, exact=False):
    """The `Problem` of a seed. For `exact` steps it is another one."""
    return Draft([seed, 3] if exact else seed, exact).problem()


class Draft:
    """Draws the parts of a problem in turn, and notes each choice in `recipe`."""

    FEATURES = FEATURES
    # The probabilities of none to three features.
    COUNTS = (0.06, 0.5, 0.3, 0.14)

    def __init__(self, seed, exact=False):
        self.rng, self.recipe, self.exact = np.random.default_rng(seed), {}, exact
        shares = np.array([3 * s if exact and name == 'dirichlet' else s for name, s in self.FEATURES.items()])
        shares = shares / sum(shares.tolist())
        count = self.rng.choice(4, p=self.COUNTS)
        self.features = sorted(map(str, self.rng.choice(list(self.FEATURES), count, replace=False, p=shares)))
        self.terms = {'forcing': [], 'initial': []}

    def problem(self):
        self._draw_grid()
        self._draw_parameters()
        self._draw_plant()
        self._draw_cost()
        self._harden_plant()
        if 'offset' in self.features:
            self._add_offset()
        terms = {name: part for name, part in self.terms.items() if part}
        # Small sparse matrices take twice the time.
        sparse = self.chance('sparse', 0.3)
        problem = Problem(terms, self.points, self.theta, self.limits, sparse, self.mu, self.training)
        if 'units' in self.features:
            problem = self._in_other_units(problem)
        if self.exact:
            problem = problem.but(any_scheme=True, many_states=self.chance('many_states', 1 / 3))
        return problem.but(features=tuple(self.features), recipe=self.recipe)

    def pick(self, name, *choices):
        self.recipe[name] = choices[self.rng.integers(len(choices))]
        return self.recipe[name]

    def chance(self, name, probability):
        self.recipe[name] = bool(self.rng.random() < probability)
        return self.recipe[name]

    def magnitude(self, name, low, high):
        """A number of three digits between the two powers of ten."""
        self.recipe[name] = float(f'{10 ** self.rng.uniform(low, high):.3g}')
        return self.recipe[name]

    def normal(self, *shape):
        return self.rng.standard_normal(shape)

    def _draw_grid(self):
        # Each exact step may need an exponential of its own.
        long = self.chance('long', 0.25 if self.exact else 0.9 if 'unstable' in self.features else 0.5)
        self.steps = self.pick('steps', *((16, 16, 17, 20, 24) if long else (1, 2, 3, 5, 8, 10)))
        self.theta = self.pick('theta', 1.0, 1.0, 0.5, 0.5, round(self.rng.uniform(0.5, 1), 2))
        if self.exact:
            self.theta = self.recipe['theta'] = 'exact'
        horizon = self.pick('horizon', 1.0, 1.0, 0.1, 3.0)
        steep = 'steep grid' in self.features
        kind = self.pick('grid', *(('power', 'geometric', 'random') if steep else ('uniform', 'uniform', 'graded')))
        if kind == 'uniform':
            self.points = np.linspace(0, horizon, self.steps + 1)
        elif kind in ('graded', 'power'):
            grading = self.pick('grading', *((4, 6, 8) if steep else (1.5, 2)))
            self.points = horizon * (1 - np.linspace(1, 0, self.steps + 1) ** grading)
        else:
            shares = np.linspace(0, 1, self.steps) if kind == 'geometric' else self.rng.random(self.steps)
            widths = self.magnitude('width ratio', 3, 12) ** (shares * self.pick('direction', -1, 1))
            self.points = horizon * np.append(0, np.cumsum(widths)) / widths.sum()
        self.varying = self.chance('varying', 0.5)

    def _draw_parameters(self):
        values = [{'a': round(10 ** self.rng.uniform(-0.5, 0.5), 2)} for _ in range(3)]
        if 'switch' in self.features:
            largest = self.magnitude('switch', 4, 12)
            for mu, share in zip(values, (1, 10 ** self.rng.uniform(-4, 0), self.rng.uniform(0.1, 1)), strict=True):
                mu['k'] = largest * share
        self.training = tuple(values[: self.pick('training', 1, 2, 2)])
        self.mu = values[0] if self.chance('mu is trained', 0.5) else values[2]

    def _draw_matrices(self):
        """Set the sizes and the terms of E and A, and return B."""
        kinds = ('rod',) if NEED_A_ROD & set(self.features) else ('rod', 'dense', 'dense', 'chain', 'chain', 'springs')
        kind = self.pick('plant', *kinds)
        sizes = {'rod': (5, 5, 6, 7, 9), 'dense': (1, 2, 3, 4, 6), 'chain': (2, 2, 3, 4), 'springs': (2, 4)}
        self.n, self.m = self.pick('states', *sizes[kind]), self.pick('inputs', 1, 1, 1, 2, 2, 3)
        coefficient = self.pick('coefficient', 'a*(1 + t)', 'a*(1.5 + sin(3*t))') if self.varying else 'a'
        self.terms |= getattr(plants, kind)(self.rng, self.n, coefficient, 'non-normal' in self.features)
        B = self.normal(self.n, self.m)
        if kind == 'rod':
            B = 3 * self.terms['E'][0][1] @ (B + 1)
        elif kind == 'chain' and self.chance('driven at its head', 0.6):
            # Then the control reaches the other states only through the couplings.
            upwards = any(np.triu(term, 1).any() for _, term in self.terms['A'])
            B[np.arange(self.n) != (self.n - 1 if upwards else 0)] = 0
        return B

    def _draw_plant(self):
        B = self._draw_matrices()
        if self.exact:
            B = self._sharpen(B)
        self.terms['B'] = [(1.0, B)]
        if self.varying and self.chance('varying B', 0.3):
            self.terms['B'].append(('sin(3*t)', B * self.normal(self.n, self.m) / 2))
        if self.chance('initial data', 0.8 if 'unstable' in self.features else 0.4):
            self.terms['initial'].append((self.pick('initial coefficient', 1.0, 'a'), self.normal(self.n, 1)))
        if self.chance('forcing', 0.3):
            self.terms['forcing'].append(('cos(2*t)' if self.varying else 1.0, self.normal(self.n, 1) / self.n))
        if self.chance('own product', 0.1):
            self.terms['X'] = [(1.0, plants.definite(self.rng, self.n))]

    def _sharpen(self, B):
        """Point data and a parametric E, for which a basis is apt to miss the jumps of the adjoint."""
        kind = self.recipe.get('plant')
        if kind in ('rod', 'dense', 'blocks', 'overlaps') and self.n > 1 and self.chance('added mass', 0.3):
            self.terms.setdefault('E', [(1.0, np.eye(self.n))])
            self.terms['E'].append(('a', plants.mass(self.rng.integers(0, 4, self.n - 1))))
        if B.any() and self.chance('point data', 0.4):
            rows = np.flatnonzero(B.any(axis=1))
            return np.eye(self.n)[:, self.rng.choice(rows, self.m)]
        return B

    def _draw_cost(self):
        many, terms = 'many outputs' in self.features, self.terms
        cost = self.pick('cost', 'terminal', 'terminal', 'terminal', 'tracking', 'both')
        if self.exact and cost == 'terminal' and self.chance('tracks too', 0.25):
            cost = self.recipe['cost'] = 'both'
        cancelled = self.pick('offset in', 'outputs', 'weight', 'target') if 'offset' in self.features else None
        least = 2 if cancelled == 'weight' or 'singular weight' in self.features else 1
        counts = self._output_counts(least)
        self.p = self.q = self.pick('outputs', *counts)
        terms['C'], terms['W'] = [(1.0, self._sensors(self.p, cancelled))], [(1.0, self._weight(self.p, cancelled))]
        if cost != 'tracking':
            terms['target'] = [(self.pick('target coefficient', 1.0, 1.0, 'a'), self.normal(self.p, 1))]
        if cost != 'terminal':
            if self.chance('own tracked outputs', 0.4):
                self.q = self.pick('tracked', *counts)
                terms['D'] = [(1.0, self._sensors(self.q, cancelled))]
            # The oracle multiplies a large weight out anew for each value of the coefficients.
            varying = self.varying and not many
            terms['Q'] = [('1 + t' if varying and self.rng.random() < 0.3 else 1.0, self._weight(self.q, cancelled))]
            terms['path'] = [('cos(2*t)' if varying else 1.0, self.normal(self.q, 1))]
        self._draw_limits()
        size = self.magnitude('control weight', *((-14, -5) if 'tiny weight' in self.features else (-3, 0)))
        R = size * self._control_weight()
        terms['R'] = [('1 + t' if self.varying and self.rng.random() < 0.3 else 1.0, R)]

    def _output_counts(self, least):
        return (65, 70) if 'many outputs' in self.features else (least, least, 2, 3)

    def _control_weight(self):
        R = plants.definite(self.rng, self.m)
        return R if self.limits is None else np.diag(R.diagonal())

    def _sensors(self, count, cancelled):
        """Rows that sum to zero if the outputs are to cancel an offset, and to one if the weight is."""
        if cancelled in ('outputs', 'weight') and self.n > 1:
            rows = self.rng.integers(-4, 5, (count, self.n)) / 4
            rows[:, self.rng.integers(self.n)] += (cancelled == 'weight') - rows.sum(axis=1)
            return rows
        if self.rng.random() < 0.3 or self.recipe.get('point data'):
            return np.eye(self.n)[self.rng.integers(self.n, size=count)]
        return self.normal(count, self.n) / np.sqrt(self.n)

    def _weight(self, size, cancelled):
        """Small whole numbers times a power of two, so that it is semidefinite exactly."""
        scale = 2.0 ** -np.ceil(np.log2(size))
        if cancelled == 'weight':
            return (size * np.eye(size) - 1) * scale * scale
        factor = self.rng.integers(-2, 3, (size, min(size - 1, 3))).astype(float)
        if 'singular weight' in self.features:
            factor[0, 0] = 1
            return scale * factor @ factor.T
        return scale * (np.diag(self.rng.integers(1, 4, size)) + factor @ factor.T * self.rng.integers(2))

    def _draw_limits(self):
        self.limits = None
        if self.chance('limited', 0.25):
            kind, shape = self.pick('limits', 'box', 'box', 'one-sided', 'varying'), (self.m, self.steps)
            width = self.magnitude('limit', -0.7, 1.3)
            lower, upper = np.full(shape, -np.inf if kind == 'one-sided' else -width), np.full(shape, width)
            if kind == 'varying':
                lower = width * self.rng.uniform(-1, 0.2, shape)
                upper = lower + width * self.rng.uniform(0, 2, shape) * (self.rng.random(shape) < 0.85)
            self.limits = lower, upper

    def _harden_plant(self):
        rng, terms, features = self.rng, self.terms, set(self.features)
        if 'unstable' in features:
            inner = slice(1, -1) if features & {'penalty', 'dirichlet'} else slice(None)
            if self.exact and features & {'penalty', 'dirichlet'} == {'dirichlet'}:
                inner = slice(1, None)
            growth = self.magnitude('growth', 1, 12)
            plants.destabilise(terms, growth, self.points, self.theta, (self.mu, *self.training), inner)
        elif self.exact:
            # Implicit steps damp a fast growth, which exact ones follow out of the range of doubles.
            times = np.linspace(0, self.points[-1], 5)
            exponent = plants.abscissa(terms, (self.mu, *self.training), times) * self.points[-1]
            self.points = self.points / max(exponent / np.log(1e6), 1)
        if 'switch' in features:
            moment = self.points[-1] * round(rng.uniform(0.1, 0.9), 2) * 1.001
            plants.add_conductor(rng, terms, f'1 + k*(t {self.pick("switched on", "<", ">")} {moment:.6g})')
        if 'stiff' in features:
            plants.add_conductor(rng, terms, self.magnitude('stiffness', 4, 12))
        if features & {'penalty', 'dirichlet'}:
            values = plants.ends(self.n, *rng.uniform(-1, 2, 2))
            signal = self.pick('boundary signal', '1', '1', 'a', 'cos(2*t)' if self.varying else '1')
            if self.exact and self.chance('moving boundary', 0.4):
                signal = self.recipe['boundary signal'] = 'cos(2*t)'
        if 'penalty' in features:
            penalty = 1e30 if rng.random() < 0.2 else self.magnitude('penalty', 8, 30)
            self.recipe['penalty'], place = penalty, self.pick('penalty in', 'A', 'A', 'E', 'EA')
            # Under a negative coefficient the penalty is a growth rate, which only implicit steps survive.
            merged = self.chance('merged', 0 if self.exact and str(terms['A'][0][0]).startswith('-') else 0.4)
            plants.add_penalty(terms, penalty, place, merged, values, signal)
        if 'dirichlet' in features:
            rows = plants.ends(self.n, 1, 'penalty' not in features and rng.integers(2))[:, 0] > 0
            plants.add_dirichlet_rows(terms, rows, self.chance('algebraic', 0.6), values, signal)

    def _add_offset(self):
        """Shift all states by a constant, such as 293 K. The targets follow unless the cost cancels it."""
        terms = self.terms
        offset = 293.0 if self.rng.random() < 0.3 else self.magnitude('offset', 2.5, 8)
        self.recipe['offset'], shift = offset, np.full((self.n, 1), offset)
        terms['initial'].append((1.0, shift))
        loads = ((c, -offset * A.sum(axis=1, keepdims=True)) for c, A in terms['A'])
        terms['forcing'] += [(c, load) for c, load in loads if load.any()]
        if self.recipe['offset in'] == 'target' or self.n == 1:
            for name, operator in (('target', terms['C']), ('path', terms.get('D', terms['C']))):
                if name in terms:
                    terms[name].append((1.0, operator[0][1] @ shift))

    def _in_other_units(self, problem):
        decades = self.pick('decades', 6, 12, 20, 20)
        # Powers of two change no digit. Only they keep a singular weight semidefinite.
        binary = self.chance('binary units', 0.3)
        singular = 'singular weight' in self.features or self.recipe.get('offset in') == 'weight'

        def units(count, binary=binary):
            shares = self.rng.choice([-0.5, 0, 0.5], count) if self.rng.random() < 0.4 else self.rng.random(count) - 0.5
            values = 10 ** (decades * shares)
            return 2 ** np.round(np.log2(values)) if binary else values

        states, equations = self._state_units(units)
        outputs = (units(count, binary or singular) for count in (self.p, self.q))
        return problem.rescaled(states, equations, units(self.m), *outputs)

    def _state_units(self, units):
        """Those of the states and of the equations."""
        states, others = units(self.n), units(self.n)
        kinds = ('congruence', 'equations') + ('congruence' if 'E' in self.terms else 'similarity',) * 3
        return states, {'congruence': states, 'similarity': None, 'equations': others}[self.pick('rescaling', *kinds)]
