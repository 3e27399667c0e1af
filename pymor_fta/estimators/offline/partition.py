"""The parts V_q of the energy norm V = Σ reference_q S_q, one for each term of A."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp

from pymor_fta.estimators.online.stability import Enclosure
from pymor_fta.solvers.matrices import is_zero, submatrix
from pymor_fta.solvers.span import Pairing
from pymor_fta.solvers.spectra import Norm
from pymor_fta.types import Array, Block, Matrix

# Each part costs solves offline and rows online.
_MAX_PARTS = 20
# Coefficients whose ratios differ by less than this gain little, and so do terms that are all nearly multiples of V.
_LEAST_CONTRAST, _LEAST_WHOLE = 2.0, 0.1
# The least pivot of a factor is the first number over the contrast, within these limits. The tail then adds about 1%.
_LOSS, _CUTS = 3e-4, (2e-11, 3e-7)
# The local parts have at most this share of the rows together.
_LOCAL_SHARE = 0.35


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

    @cached_property
    def local_terms(self) -> dict[int, tuple[Array, Matrix]]:
        """For the smallest parts, the rows in which their term is not zero, and the term in those."""
        supports = {
            q: np.flatnonzero(abs(self.terms[q]).sum(axis=1)) for q in self.parts.tolist() if sp.issparse(self.terms[q])
        }
        smallest = sorted(supports, key=lambda q: len(supports[q]))
        totals = np.cumsum([len(supports[q]) for q in smallest])
        local = smallest[: int((totals <= _LOCAL_SHARE * self.norm.matrix.shape[0]).sum())]
        return {q: (supports[q], submatrix(self.terms[q], supports[q], supports[q])) for q in local}


class PartProducts:
    """The products V⁻¹, and V⁻¹ V_q V⁻¹ for each part, of the functionals of one growing span.

    Each part takes a solve. A local one is spared it, since its few rows of the states V⁻¹r can be kept.
    """

    def __init__(self, partition: Partition) -> None:
        self._partition, self.count = partition, 1 + len(partition.parts)
        self._states = {q: np.zeros((len(rows), 0)) for q, (rows, _) in partition.local_terms.items()}

    def __call__(self, known: int, functionals: Block, pair: Pairing) -> Iterator[Array]:
        partition, enclosure = self._partition, self._partition.enclosure
        states = partition.norm.riesz(functionals)
        yield (whole := pair(states))
        for q in partition.parts:
            if q in partition.local_terms:
                rows, term = partition.local_terms[q]
                self._states[q] = kept = np.hstack([self._states[q][:, :known], states[rows]])
                products = kept.T @ (term @ kept[:, known:])
            else:
                products = pair(partition.norm.riesz(partition.terms[q] @ states))
            yield (products - whole * enclosure.ends[q]) * (enclosure.reference[q] / enclosure.whole)
