"""The terms of all bounds, for `mutants.py`: by file and by the test that has to catch them.

Without its marks, each text occurs once in its file. A ⟦term⟧ is halved and set to zero, and a ⟪factor⟫ is halved and
set to one, each in a mutant of its own. Of a ‹direction› only the signs count, so it is just set to zero.
"""

from support.mutant_table_limits import LIMITS
from support.mutant_table_norms import NORMS
from support.mutant_table_online import ONLINE

FLOOR, ESTIMATOR = 'discrete/test_floor_terms.py', 'estimators/test_estimator_terms.py'
ENVELOPE, CONSTANT = 'reductors/test_envelope_terms.py', 'estimators/test_constant_terms.py'
VECTORS = 'solvers/test_vectors.py'
SINGULAR, MANY = 'discrete/test_singular_mass.py', 'discrete/test_many_inputs.py'

TABLE = (
    ONLINE
    | NORMS
    | LIMITS
    | {
        ('discrete/many_inputs/sparse_metric.py', MANY): [
            '⟦diagonal_above(self._envelope)⟧ + ⟦scales * self.root.sizes(1 / scales[:, None])[:, 0]⟧',
            'block = ⟦pairings⟧ * (self.widths[:, None] / self.roots_below)',
        ],
        ('discrete/many_inputs/coupled_limits.py', MANY): ['⟦np.vdot(residual, residual)⟧ + ⟦2 * slack⟧'],
        ('discrete/gap/answer.py', MANY): ['⟦SplitProblem(self.problem).gap(self.candidate.control, pairings)⟧'],
        ('discrete/many_inputs/energy_gain.py', MANY): [
            'np.sqrt(⟪growth⟫ / (2 * rate))) * ⟪output_gain⟫ * ⟪input_gain⟫',
            'steps, theta = ⟦4 * rate⟧ *',
        ],
        ('solvers/diagonal_bounds.py', MANY): [
            '⟦envelope @ (1 / scales)⟧ + ⟦envelope.T @ (1 / scales)⟧',
            'np.sqrt(⟦square⟧)',
        ],
        ('discrete/gap/checked_sweeps.py', SINGULAR): ['Load(dual.C.T, ⟦final⟧, ⟦size⟧)'],
        ('discrete/gap/defects.py', SINGULAR): ['⟦ROUNDING * self.dynamics.factors.condition(int(k))⟧'],
        ('types.py', FLOOR): ['ROUNDING = ⟦4 * EPSILON⟧'],
        ('types.py', ENVELOPE): ['ROUNDING_BIAS = ⟦1 / 8⟧'],
        ('discrete/gap/formula.py', FLOOR): [
            'ROUND_OFF = ⟦1e-10⟧',
            '(⟦difference⟧ + ⟦2 * pressure⟧) + ⟦2 * np.sum(blur * np.abs(pressure))⟧',
            '(⟦self.control⟧ + ⟦self.adjoint_error⟧, ⟦self.observation⟧ + ⟦self.primal_error⟧)) + ⟦self.floor⟧',
            'min(⟦self.bound⟧, ⟦self.distance⟧)',
        ],
        ('discrete/gap/bounds.py', FLOOR): [
            '⟦eta⟧,\n        ⟦_cost_bound(answer, gap, cost_error)⟧,\n        ⟦gap.bound * gap.bound / 2⟧,',
            '⟦eta⟧ if answer.problem.cost.penalises_final else ⟦free_output_bound⟧',
            '(⟦adjoint_gain * eta⟧ if adjoint_gain and eta else 0.0) + ⟦adjoint_defect⟧',
            'np.hypot(⟦np.linalg.norm(candidate.coordinates)⟧, ⟦problem.norm(candidate.observation)⟧)',
            'own = ⟦gap.observation⟧ + ⟦gap.floor⟧',
            'miss = ⟦own⟧ + ⟦gap.primal_error⟧',
            '⟦cost_error⟧ + ⟦size * own⟧ + (⟦miss * miss⟧ + ⟦gap.bound * gap.bound⟧) / 2',
            '(⟦size⟧ + ⟦gap.distance / 2⟧) * gap.distance',
            '⟦ROUNDING * problem.norm(candidate.observation, envelopes=True) ** 2⟧',
        ],
        ('models/full_bounds.py', FLOOR): [
            '⟦terminal_gain(problem) * gap.control_bound⟧ + ⟦answer.output_floor⟧',
            'adjoint_gain=⟪gain⟫,',
            'adjoint_defect=⟦answer.adjoint_floor(gain)⟧',
        ],
        ('discrete/gap/answer.py', FLOOR): [
            '⟦control_gap(candidate.coordinates, self.gradient, problem.box, blur)⟧',
            '⟦problem.norm(self.observation - candidate.observation)⟧',
            '⟦self.least_floor⟧ + ⟦self._observation_error⟧ + ⟦self._gradient_error⟧ + ⟦self._metric_error⟧',
            'map(self.problem.norm, (⟦self.candidate.observation⟧, ⟦self.problem.target⟧))',
            '(⟦float(np.linalg.norm(self.candidate.coordinates))⟧ + sum(sizes))',
            '⟦least⟧ + ⟦own⟧ + ⟪self.safety⟫ * ⟦measured⟧ + ⟦ROUNDING * problem.output_norm(sizes, envelopes=True)⟧',
            'error = ⟪SAFETY⟫ * float(',
            'max(0.0, ⟦error⟧ - ⟦adjoint_gain * self.least_floor / 2⟧)',
            'return ⟪self.safety⟫ * ⟦measured⟧ + ⟦rounding⟧',
            'float(⟪self.safety⟫ * ⟦measured⟧ + ⟦ROUNDING * np.linalg.norm(self.gradient_sizes[entries])⟧)',
            'self.pressure < ⟦whole⟧',
            '[⟦self.candidate.coordinates⟧, ⟦np.clip(-self.gradient, *box)⟧]',
            'ROUNDING * ⟪self.problem.metric.condition⟫',
            'distance=⟦self.least_floor⟧ + ⟦self._metric_error⟧ + ⟦self._distances.control⟧',
            'return ⟦least⟧ + ⟦self._distances.final_output⟧',
        ],
        ('discrete/gap/checked_sweeps.py', FLOOR): [
            'SAFETY = ⟦2.0⟧',
            '[⟦self._own_gradient_probe⟧, ⟦self._worst_pairing⟧ * control',
            'np.vdot(⟦entry_sizes(states.states[-1])⟧,',
            'total += ⟦widths[steps]⟧ @',
            'control, ⟦np.abs(control)⟧), Load(dynamics.forcing, ones, ⟦ones⟧)',
            '⟦self.problem.weigh(np.abs(multiplier), envelopes=True)⟧',
            '[np.inf, ⟦slope⟧, ⟦-slope⟧]',
            'return ⟦SAFETY⟧  #',
            'return ⟪SAFETY⟫ * ⟪float(np.expm1(total) / total if total else 1)⟫',
            'outputs = ⟦adjoints.states[0].T @ (dynamics.E.first @ self._initial_probes(self.backward.trajectory))⟧',
            'outputs += ⟦(stack_inner(adjoints.means[steps], probes).T @ dynamics.widths[steps]).T⟧',
            '⟦sizes⟧ + ⟦mass.magnitude.first @ abs(state)⟧',
            'probes_of(⟦values - state⟧, ⟦sizes⟧, ‹values›, ‹opposite.means[0]›,',
            '⟦dual.C.T.magnitude.first @ size⟧ + ⟦dual.E.T.magnitude.first @ abs(adjoint)⟧',
            'return ⟦dual.system.rows.cleared(values)⟧, sizes',
            'signs = ‹adjoint›, ‹opposite.means[-1]›',
        ],
        ('discrete/gap/feedback_response.py', FLOOR): [
            '⟦np.linalg.norm(response.control, axis=0)⟧, [*map(problem.norm, ⟦response.multiplier.T⟧)]',
            'distance += ⟪sweeps.safety⟫ * ⟦float(sizes.max())⟧',
            'distance, output = ⟦ROUNDING⟧',
            'moves = sum(⟪sweeps.safety⟫ * ⟦np.abs(response.control)⟧',
            'pulls = sum(⟪sweeps.safety⟫ * ⟦np.abs(response.gradient)⟧',
            'pull = ⟦float(np.linalg.norm(np.maximum(pulls - sweeps.pressure, 0)[sweeps.held]))⟧',
            '⟦sweeps.observation - candidate.observation⟧, ⟦sweeps.observation_sizes⟧,',
            '_probes(⟦rest⟧, ⟦sweeps.gradient_sizes⟧,',
            '‹np.ones((1, 1))›',
            'output += ⟪sweeps.safety⟫ * ⟦largest(problem.output_norm, response.multiplier[: problem.outputs])⟧',
        ],
        ('discrete/problem.py', FLOOR): [
            '⟦trajectory.states[-1:]⟧ if self.dynamics.theta == 1 else ⟦trajectory.states⟧',
            '⟦self.dynamics.C.magnitude.first @ final⟧',
            '⟦self._final_target.magnitude.first @ np.ones((1, 1))⟧',
            '⟦self.tracker.sizes_of(trajectory.means)⟧',
            '⟦self._tracking_target.magnitude.apply_steps(np.ones((self.dynamics.steps, 1, 1)))⟧',
        ],
        ('discrete/weights.py', FLOOR): [
            '⟦entries[:, :, None] * self._widths * self._inverse**2⟧',
            '⟦self._widths * sums⟧',
        ],
        ('solvers/vectors/rounding.py', FLOOR): [
            '⟦np.sign(own.T)⟧',
            '⟦_noise(probes[1:].shape)⟧, ⟦np.sign(opposite.T)⟧',
            'probes *= ⟦ROUNDING * sizes.T⟧',
            'probes += ⟦values.T⟧',
        ],
        ('discrete/gap/defects.py', FLOOR): [
            '‹side_by_side(self.trajectory.means[steps])›, ‹weights›, count',
            '⟦ROUNDING * (whole - rest) / (rest + UNDERFLOW)⟧',
            'values = ⟦A.apply_terms(means, steps)⟧',
            'values -= ⟦E.apply_terms((means - old) / reach, steps)⟧',
            'values += ⟦load.operator.apply_terms(load.values[:, steps], steps)⟧',
            'E.magnitude.first @ (⟦means⟧ + ⟦abs(old)⟧)',
            'rest += ⟦load.operator.magnitude.apply_each(load.sizes[:, steps], steps)⟧',
            '(⟦A.magnitude.apply_each(means, steps)⟧ + ⟦rest⟧)',
        ],
        ('estimators/online/stability.py', CONSTANT): [
            '⟦shares * np.where(shares > 0, self.at_reference, 0)⟧ + ⟦self._termwise(rest)⟧',
            '⟪float(self.least(table)[0])⟫, -⟪float(negated.least(table)[0])⟫',
            'shift_at_mu = self.shift * ⟪mass_lower⟫',
            '_growth(⟦2 * shift⟧ / ⟪mass⟫, grid)',
            '_growth(⟦rate⟧ / ⟪mass⟫, grid)',
            'return coercivity, ⟦coercivity⟧ - ⟦least⟧, ⟦np.maximum(-least, 0)⟧',
            'np.maximum(⟦shift⟧ - ⟦np.maximum(least, 0)⟧ / ⟪self.stiffness.upper[-1]⟫, 0)',
            'zero + ⟦shift⟧, rate',
            '1 - ⟦grid.theta * grid.widths * rate⟧',
            '(implicit + ⟦grid.widths * rate⟧)',
            '(⟦operator⟧ @ self.table) ** 2 * ⟪np.abs(weight)⟫',
        ],
        ('estimators/offline/assembly.py', ESTIMATOR): ['⟪norms.state_over_mass⟫ * ⟪norms.mass_over_state⟫'],
        ('estimators/offline/norms.py', CONSTANT): ['⟪ratio⟫ * ⟪output_gain(operator, weight, mass)⟫'],
        ('discrete/gains.py', CONSTANT): [
            '⟪gain⟫ * ⟪float(np.sqrt(norm.upper_bound(rows.interior(product))))⟫',
            'total += ⟦np.vdot(outputs, problem.final_weight @ outputs)⟧',
        ],
        ('solvers/pod.py', CONSTANT): ['gram + ⟦np.diag(margin)⟧'],
        ('estimators/offline/assumption.py', CONSTANT): [
            'np.divide(⟦1⟧, np.abs(reference)',
            '0, ⟦-ends⟧), np.where(self._negative, 0, ⟦ends⟧)',
        ],
        ('estimators/offline/norms.py', f'{CONSTANT}::test_the_users_word_gives_the_min_theta_bound'): [
            'np.append(upper, ⟦1 / shift⟧), ⟦1.0⟧',
            'float(np.sqrt(⟦self._state_range[1]⟧))',
            '⟦1 / np.sqrt(lower)⟧',
            'spectra(centre), ⟦1.0⟧)',
        ],
        ('solvers/spectra.py', CONSTANT): ['_ROUNDING_MARGIN = ⟦64 * EPSILON⟧'],
        ('estimators/offline/assembly.py', ENVELOPE): ['sizes = tuple(⟦np.hstack(pair)⟧'],
        ('reductors/penalties.py', ENVELOPE): ['enlarged(⟦summand.magnitude⟧, np.abs(remainder), ⟦np.abs(recursion)⟧)'],
        ('solvers/span.py', ENVELOPE): [
            '⟦uncancelled[self._rows]⟧ * ⟪self._scales⟫',
            '⟪float(np.linalg.norm(root))⟫ * max(⟦ROUNDING_BIAS⟧, ⟦max(self.rank, 1) ** -0.5⟧)',
            '⟦ROUNDING_BIAS * self._largest_stretch(label, gram)⟧',
        ],
        ('solvers/operators/affine.py', ENVELOPE): [
            '⟦combine(ones, magnitudes)⟧',
            '⟦multiply(left, right)⟧ for left in self.magnitudes',
        ],
        ('solvers/operators/projection.py', ENVELOPE): [
            '⟦np.abs(term)⟧ + ⟦_projected_envelope(whole, envelope, test, trial)⟧',
            '⟦columns_of(envelope)⟧ if test is None else ⟦entry_sizes(test).T @ columns_of(envelope)⟧',
            'return ⟦envelope @ abs(trial)⟧',
            '⟦sums⟧ + ⟦np.sqrt(_products_of(np.square, test, sizes))⟧ + ⟦ROUNDING_BIAS * np.abs(bias)⟧',
        ],
        ('solvers/operators/projection.py', 'reductors/test_surrogate.py'): [
            'columns.terms[0], ⟦columns.magnitudes[0]⟧',
            'rows.terms[0], ⟦rows.magnitudes[0]⟧',
        ],
        ('solvers/operators/projection.py', VECTORS): ['return ⟦entry_sizes(test).T @ (envelope @ abs(trial))⟧'],
        ('solvers/vectors/native.py', VECTORS): ['other = ⟦other⟧ * np.where('],
        ('solvers/matrix_free.py', VECTORS): [
            '⟦self._column_lengths[None] @ block⟧',
            '⟦np.outer(self._row_lengths, lengths(block))⟧',
            '⟦entry_sizes(self._matrix @ sample)⟧',
            '⟦self._gain_on_noise⟧ * lengths',
        ],
        ('solvers/vectors/rounding.py', VECTORS): [
            '[⟦own⟧, *(⟦opposite⟧ + ⟦normalised(scrambled(spread, seed))⟧',
            '⟦values⟧ + direction * (⟦ROUNDING * sizes⟧)',
            'return ⟦(large + small) - large - small⟧',
        ],
        ('reductors/projection.py', ENVELOPE): [
            '[⟦summand.magnitude⟧, ⟦skew⟧]',
            'envelope += ⟦skew / ROUNDING⟧',
            '⟦sizes.repeat(coordinates.shape[0], axis=0)⟧',
            'term * kept, ⟦size * kept⟧',
        ],
    }
)
