"""The terms of the envelopes."""

TERMS = {
    'test_envelope_terms.py': {
        'ROUNDING_BIAS': '=',
        'Assembler._add': 'pair',
        '_larger_system.operator': 'magnitude',
        '_larger_system.operator:envelope': 'recursion',
        'Span.add:uncancelled': 'uncancelled',
        'Span.add': '*_scales',
        'Span.measure': ['*norm', '_largest_stretch', 'max(self.rank, 1) ** (-0.5)'],
        'project_affine:envelopes': 'term',
        'project_affine': '_projected_envelope',
        '_projected_envelope': [
            'sums',
            'sqrt',
            'bias',
            'columns_of(envelope)',
            'entry_sizes(test).T @ columns_of(envelope)',
            'envelope @ abs(trial)',
        ],
        'with_skew_envelopes.widened': 'magnitude skew',
        'Projector._restore_symmetry:envelope': '=',
        '_for_each_row': 'repeat',
        'Projector._initial': 'size',
        '_total': ['combine(ones, magnitudes)'],
        'Affine.__matmul__': ['multiply(left, right)'],
    },
    'test_surrogate.py': {'GrowingProjection.on': 'columns.magnitudes rows.magnitudes'},
    'test_vectors.py': {
        'Envelope.__matmul__': '_column_lengths outer entry_sizes _gain_on_noise',
        '_normwise_probes:directions': 'own opposite normalised',
        '_normwise_probes': 'sizes',
        '_projected_envelope': ['entry_sizes(test).T @ (envelope @ abs(trial))'],
        'scrambled': ['large + small - large - small'],
    },
}
