"""The parts V_q of the energy norm V = Σ reference_q S_q, one for each term of A."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from pymor_fta.estimators.online.stability import Enclosure
from pymor_fta.solvers.matrices import is_zero
from pymor_fta.solvers.spectra import Norm
from pymor_fta.types import Array, Block, Matrix

# Each part costs solves offline and rows online.
_MAX_PARTS = 20
# Coefficients whose ratios differ by less than this gain little, and so do terms that are all nearly multiples of V.
_LEAST_CONTRAST, _LEAST_WHOLE = 2.0, 0.1
# The least pivot of a factor is the first number over the contrast, within these limits. The tail then adds about 1%.
_LOSS, _CUTS = 3e-4, (2e-11, 3e-7)


@dataclass(frozen=True, eq=False)
class Partition:
    """V_q = reference_q (S_q − end_q V) / whole, for the terms `parts` of the `enclosure`."""

    norm: Norm
    enclosure: Enclosure
    terms: Sequence[Matrix]
    parts: Array
    cut: float
    """The least pivot, against V, that the factor of a part keeps."""

    @classmethod
    def if_useful(cls, norm: Norm, enclosure: Enclosure, terms: Sequence[Matrix], table: Array | None) -> Self | None:
        """`table` has the coefficients at the typical parameters, if those are known."""
        parts = np.array([q for q, term in enumerate(terms) if enclosure.reference[q] and not is_zero(term)], int)
        if not (1 < len(parts) <= _MAX_PARTS and _LEAST_WHOLE < enclosure.whole < np.inf):
            return None
        contrast = np.inf
        if table is not None and ((ratios := table[:, parts] / enclosure.reference[parts]) > 0).all():
            contrast = float((ratios.max(axis=1) / ratios.min(axis=1)).max())
        if contrast < _LEAST_CONTRAST or not any(enclosure.coefficients[q] for q in parts):
            return None
        return cls(norm, enclosure, terms, parts, float(np.clip(_LOSS / contrast, *_CUTS)))

    def dual_products(self, functionals: Block) -> Iterator[Block]:
        """V⁻¹ V_q V⁻¹ applied to the `functionals`, for each part."""
        states, enclosure = self.norm.riesz(functionals), self.enclosure
        for q in self.parts:
            image = self.norm.riesz(self.terms[q] @ states) - states * float(enclosure.ends[q])
            yield image * float(enclosure.reference[q] / enclosure.whole)
