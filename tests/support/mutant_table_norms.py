"""The rows of `mutant_table.py` for the split norm, frames, a singular E and compressed inputs."""

SPLIT, FRAMES = 'estimators/test_split_norm.py', 'estimators/test_frames.py'
SINGULAR, INPUTS = 'estimators/test_singular_reduction.py', 'reductors/test_compressed_inputs.py'

NORMS = {
    ('estimators/online/leading_rows.py', 'estimators/test_gain_terms.py'): [
        '⟦np.linalg.norm(tails)⟧ + ⟦np.sqrt(self._input_tail)⟧',
        'self._squares += ⟦self._weighted.squares(motion).reshape(self._squares.shape)⟧',
        'entries[begun] = ⟦self._entries(motion)⟧',
        'fresh += ⟦self._input_entries(side_by_side(inputs), steps.repeat(count)).reshape(fresh.shape)⟧',
        '[⟦factors[:, :count] @ motion.rates**2⟧, ⟦factors[:, count:] @ motion.means**2⟧]',
        'self._scales = ⟪np.sqrt(weighted.weights)⟫',
        'entries[self._rows].T * ⟪self._scales[steps]⟫',
        'float(⟦np.vdot(squares, weighted.weights[steps].T)⟧)',
    ],
    ('estimators/online/residuals.py', 'estimators/test_defect_forms.py'): ['else ⟪self.reliefs[:, parts]⟫'],
    ('estimators/online/steady_gain.py', 'estimators/test_gain_terms.py'): [
        'responses[first] += ⟦defects.B.apply(first, inputs).T⟧',
        'defects.parts.reliefs(⟪defects.choices.max(axis=0)[None]⟫',
        '⟪weights.max()⟫ * _squared',
        '⟪np.sqrt(steps)⟫ * ⟦np.linalg.norm(states.states)⟧',
        '⟦np.linalg.eigvalsh(spectrum @ spectrum.conj().mT).max()⟧',
        '+= ⟦gram[:-shift, :-shift]⟧',
    ],
    ('estimators/online/split_norm.py', SPLIT): ['⟦choices⟧ + ⟦self.tail * choices.sum(axis=2, keepdims=True)⟧'],
    ('estimators/online/stability.py', SPLIT): [
        '⟦least[:, :, None]⟧ + ⟪self.whole⟫ * ⟦spare⟧',
        '1 - ⟦self.reference @ self.ends⟧',
        '⟦(1 - share) * at_low⟧ + ⟦share * at_high⟧',
        '⟦self.corners.interpolated(inside)⟧ + ⟦self._termwise(table - inside)⟧',
        '⟪(least - loss)[:, None, None]⟫',
    ],
    ('estimators/online/residuals.py', SPLIT): [
        '(squares * ⟪self.reliefs⟫).sum',
    ],
    ('estimators/online/inputs.py', SPLIT): ['(⟪reliefs[:, :, None]⟫ * stack)', 'squares / ⟪constants.coercivity⟫'],
    ('estimators/offline/partition.py', SPLIT): [
        '(⟦products⟧ - ⟦whole * enclosure.ends[q]⟧)',
        'products = ⟦kept.T @ (term @ kept[:, known:])⟧',
        'enclosure.reference[q] / ⟪enclosure.whole⟫',
    ],
    ('estimators/offline/rows.py', SPLIT): [
        '⟪_SAFETY⟫ * float(max(⟦missed⟧, ⟦1 - sums[0]⟧))',
        '(1 - ⟦(len(factors) + 1) * lack⟧)',
    ],
    ('solvers/span.py', SPLIT): ['[1:] + ⟦margin⟧)'],
    ('solvers/frames.py', FRAMES): [
        '⟦ROUNDING * (abs(self.left) @ envelope)⟧',
        '⟦np.abs(dense(term) - mass @ rates)⟧ + ROUNDING * (⟦dense(envelope)⟧ + ⟦abs(mass) @ np.abs(rates)⟧)',
        '⟦np.abs(root) @ np.abs(rates)⟧ + ⟦np.abs(result) @ np.abs(root)⟧',
    ],
    ('solvers/diagonal_bounds.py', FRAMES): ['⟪scales⟫ * (⟦envelope @ (1 / scales)⟧ + ⟦envelope.T @ (1 / scales)⟧)'],
    ('estimators/offline/energy.py', FRAMES): [
        'stiffness.lower - ⟦widths⟧, stiffness.upper + ⟦widths⟧',
        '⟦float(np.abs(stiffness.reference) @ widths)⟧',
        '⟦self.errors⟧ + ⟦self._against_norm([ROUNDING * abs(term) for term in self.terms])⟧',
        'return ⟦self.frame.adjoints(self.norm.riesz(self.frame.equations(residuals)))⟧',
    ],
    ('estimators/online/gap_estimator.py', SINGULAR): [
        'primal_error += ⟦_start_error(primal, gains.output, constants.energy_growth)⟧',
        '+ ⟦size * _start_error(primal, output_gain, growth)⟧',
        'least = ⟪problem.dynamics.widths[-1]⟫ * ⟪constants.coercivity[-1]⟫',
        'np.hypot(⟦output⟧, ⟦tracking⟧)',
        'return ⟪growth⟫ * ⟪output_gain⟫ * primal.oblique_start',
    ],
    ('estimators/online/sweep_factors.py', SINGULAR): [
        '⟦final * penalised⟧ / ⟪grid.widths[-1]⟫',
        '⟦units⟧ / dual.widths[-1], ⟦functionals⟧ / dual.widths[-1]',
    ],
    ('estimators/online/stability.py', SINGULAR): [
        '⟦4 * (self.mass_defect or 0)⟧ * ⟪mass_upper⟫ / ⟪grid.widths.min()⟫'
    ],
    ('estimators/offline/other_energies.py', SINGULAR): ['combine([1, ⟦2⟧], [mass.matrix, defect])'],
    ('solvers/spectra.py', SINGULAR): ['return ⟦share * diagonal⟧'],
    ('estimators/online/gap_estimator.py', INPUTS): ['⟦self.inputs.lost_gradient(answer)⟧'],
    ('estimators/online/sweep_factors.py', INPUTS): ['+ ⟦driver.unseen⟧'],
    ('estimators/online/inputs.py', INPUTS): [
        '⟦self._step_gains(problem)⟧ / np.sqrt(⟪ratios⟫ * ⟪constants.coercivity⟫)',
        'unseen = ⟪gains⟫ * cost',
        '⟦self.sparse.norms(answer.problem, rest)⟧ + ⟦ROUND_OFF * unseen⟧',
        'unseen + ⟦gains * rounding⟧',
        '(⟦leaks**2⟧ / ⟪ratios⟫)',
        '(⟦expansion**2⟧ * ⟪ratios⟫)',
    ],
    ('reductors/inputs.py', INPUTS): [
        '⟦norm.dual_of(pairings - norm.apply(basis @ shares))⟧ + ⟦ROUNDING * self._dual_sizes(sizes)⟧',
        '⟦envelope.T @ np.abs(new)⟧ +',
        '⟪self._norm.diagonal_gain⟫',
    ],
}
