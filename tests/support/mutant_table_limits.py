"""The rows of `mutant_table.py` for limits on outputs and rates, and for the prepared certificate."""

GAP, PREPARED = 'discrete/test_limit_terms.py', 'estimators/test_prepared_terms.py'

LIMITS = {
    ('discrete/limits/gap.py', GAP): [
        '(⟦self.gain * eta⟧ if self.gain and eta else 0.0) + ⟦self.offset⟧',
        'self.floors = ⟦evidence.output_floors⟧',
        '⟦np.abs(program.rows[program.output_rows]) @ self._drift⟧',
        'return ⟦self.evidence.output_errors⟧ + ⟦self.floors⟧',
        'np.tile(⟦excess.sum(axis=0)⟧, len(excess))',
        'sizes = ⟦np.abs(proposal.multipliers[program.rate_rows])⟧',
        '⟦rates.envelope @ np.abs(proposal.rates)⟧',
        '⟦ROUND_OFF * math.sqrt(sizes @ program.rates.envelope @ sizes)⟧',
        'rounding = ⟦float(on_outputs @ self.floors)⟧',
        'min(⟦self.evidence.pairing_error⟧, ⟦float((on_outputs * self.evidence.output_errors).sum())⟧)',
        '⟦ROUNDING * float(pressure[program.rate_rows] @ np.abs(self._rates))⟧',
        '⟦float(pressure[exact] @ np.abs(program.rows[exact]) @ self._drift)⟧',
        '2 * (⟦slack⟧ + reduction + rounding)',
        'np.outer([-1, 1], ⟦margins[soft]⟧)',
        '⟦penalties * (outputs - kept - multipliers / penalties) ** 2⟧ + ⟦2 * np.abs(multipliers) * distances⟧',
        'floor = ⟦evidence.floor⟧ + gradient_rounding',
        '⟦3 * float(self._program.curvatures @ self._drift)⟧',
        'hypot(⟦stationarity⟧ + ⟦evidence.adjoint_error⟧, ⟦misfit⟧ + ⟦evidence.primal_error⟧, limits) + ⟦floor⟧',
        'miss = math.hypot(⟦misfit⟧ + ⟦evidence.primal_error⟧ + ⟦floor⟧, ⟦violation_error⟧)',
        '⟦math.sqrt(2 * (cost + rounding)) * miss⟧ + (⟦miss * miss⟧ + ⟦eta * eta⟧) / 2 + ⟦rounding⟧',
    ],
    ('estimators/online/prepared/certificate.py', PREPARED): [
        'math.hypot(⟦state.missed⟧, ⟦_length(self.primal_root @ primal_data)⟧)',
        'np.abs(primal_data), ⟦state.leak⟧',
        '⟦_length(self.adjoint_root @ multipliers)⟧, primal + ⟦hidden_primal⟧',
        '⟦self.control_gain.plain * adjoint⟧, ⟦self.observation_gain.plain * primal⟧',
        '(adjoint + ⟦hidden_adjoint⟧) + ⟦self.observation_gain.safe * safe_primal⟧',
        '⟦control_norm⟧ + ⟦_length(self.weight_roots * multipliers)⟧ + ⟦_length(self.weight_roots * target_sizes)⟧',
        '⟦observation_rounding⟧ + ⟦gradient_rounding⟧ + (hidden',
        '(⟦control_norm⟧ + ⟦_length(gradient)⟧)',
        'Sensitivity(⟦final_gain * input_gain⟧, ⟦final_gain * safe_primal⟧ + ⟦output_rounding⟧)',
        'errors = ⟦self.output_gains[0] * primal⟧',
        'floors = ⟦floors⟧ + (⟦self.output_gains[1] * safe_primal⟧',
        '⟪self.growth⟫ * _length(self.adjoint_root @ (multipliers * self.hard))',
        'Sensitivity(⟦self.adjoint_gain⟧, ⟦adjoint_defect⟧)',
    ],
    ('estimators/online/prepared/preparation.py', PREPARED): [
        'output_gains=⟪growth⟫ * np.array',
        '(⟪growth⟫ * fixed.final_gain, ⟪fixed.input_gain⟫)',
        '⟪scale⟫ * factors.terminal.of(',
        'SweepGain(⟪growth⟫ * plain,',
        'np.hstack([‹adjoints.sizes.T @ np.sqrt(forward.defect_squares)›',
    ],
    ('estimators/online/prepared/unit_residuals.py', PREPARED): [
        'weight = ⟪self._dynamics.widths[k]⟫ / ⟪self._constants.coercivity[k]⟫',
    ],
    ('models/prepared/states.py', PREPARED): ['⟦abs(pairwise_inner(miss, image)[0])⟧ + hidden'],
}
