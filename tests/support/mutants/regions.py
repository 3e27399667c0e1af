"""The terms that regions, a control target and the second bound on the final output add."""

TERMS = {
    'test_region_terms.py': {
        'row_norms:return': '*norm.diagonal_gain#1 squares norm.dual_of',
        '_region_gains:return': 'norms *least roundings state_sizes pull_floors',
        'PreparedCertificate.examine': 'hidden_primal#2',
        'PreparedCertificate.examine:reach': '*growth',
        'PreparedCertificate.examine:region': 'floors primal control_gain.safe gains.pull_floors',
        '_common_gauge:return': 'root lengths',
        'Region.extremes': 'course.bulges widths.max',
        'Region.reach:return': '=',
        'RegionTerms.__init__:floors': '_known.floors *INTERPOLATION VALUE_ROUND_OFF region.reach',
        'RegionTerms.__init__:_margins': 'floors errors',
        'RegionTerms.__init__:extremes': 'rests',
        'RegionTerms.share:return': 'gradient known.pulls slack#1 by_errors rounding#1 moved.dot soft violation_error',
        'ProgramTerms.bounds': 'region.gradient pulled region.rounding region.violation',
        'ProgramTerms._stationarity': 'program.aim_rounding',
        'gap_bounds:by_path': '*problem.final_by_path terms.misfit floor gap evidence.output_rounding',
    }
}
