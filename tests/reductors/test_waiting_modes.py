"""The modes of a parameter wait to be added while others are solved."""

import gc

import pytest
from support import dense_plant as dense
from support.internals import KrylovSpace

import pymor_fta as fta


@pytest.mark.slow
def test_they_keep_no_space_and_no_factor_of_their_sweeps():
    def spaces():
        gc.collect()
        return sum(isinstance(thing, KrylovSpace) for thing in gc.get_objects())

    fom, before = dense.model(300), spaces()
    waiting = fta.GalerkinReductor(fom).workspace.enrichment(fom.parameters.parse(dense.MU), 3)
    assert spaces() == before and waiting.add(3) > 3
