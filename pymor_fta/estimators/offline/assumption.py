"""What stands in for the entries of operators that hide them: the user's word, and vectors that may refute it.

With `assume_semidefinite`, each term ϑ_q T_q of a sum is positive semidefinite. In the norm of the sum at the
coefficients c_q, the spectrum of T_q then lies between 0 and 1 / c_q. That gives the min-theta bound.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pymor_fta.discrete.system import System
from pymor_fta.solvers.matrices import has_entries, symmetric_part
from pymor_fta.solvers.operators.affine import Affine
from pymor_fta.solvers.operators.projection import project_affine
from pymor_fta.solvers.spectra import is_semidefinite
from pymor_fta.types import ROUNDING, Array, Block, Matrix, NoCertificateError

# A term refutes the assumption only if it is negative beyond this share of its envelope.
_SLACK = 16 * ROUNDING


class SemidefiniteTerms:
    """The terms T_q of `sign` times `affine`, with the signs that their coefficients take in the rows of `table`."""

    def __init__(self, system: System, affine: Affine, sign: float, table: Array) -> None:
        interior, size = system.rows.interior, system.rows.free_size
        self._affine = replace(affine.map(interior, (size, size)), envelopes=tuple(map(interior, affine.magnitudes)))
        self._sign, self._positive, self._negative = sign, table.max(axis=0) > 0, table.min(axis=0) < 0

    def refute_on(self, basis: Block) -> Array:
        """Raise if a term has the wrong sign on the span of `basis`, or anywhere if it has entries.

        Returns whether each term's symmetric part was seen to differ from zero.
        """
        affine = self._affine if self.has_entries else project_affine(self._affine, basis, basis)
        seen = []
        for q, (term, envelope) in enumerate(zip(affine.terms, affine.magnitudes, strict=True)):
            semidefinite = [_is_semidefinite(sign * self._sign * term, envelope) for sign in (1, -1)]
            if (self._positive[q] and not semidefinite[0]) or (self._negative[q] and not semidefinite[1]):
                raise NoCertificateError(
                    f'assume_semidefinite does not hold: term {q + 1} of {affine.name}, with its coefficient, has '
                    'the wrong sign on some vector. Write the sum with other terms, or give the reductor a coercivity.'
                )
            seen.append(not all(semidefinite))
        return np.array(seen, dtype=bool)

    @property
    def has_entries(self) -> bool:
        return all(map(has_entries, self._affine.terms))

    def spectra(self, reference: Array) -> tuple[Array, Array]:
        """The lower and the upper ends for each term, against any norm that is at least Σ reference_q T_q."""
        ends = np.divide(1, np.abs(reference), out=np.full(len(reference), np.inf), where=reference != 0)
        return np.where(self._positive, 0, -ends), np.where(self._negative, 0, ends)


def _is_semidefinite(term: Matrix, envelope: Matrix) -> bool:
    if not term.shape[0]:
        return True
    slack = _SLACK * np.ravel((envelope + envelope.T).sum(axis=1))
    return is_semidefinite(symmetric_part(term) + (sp.diags_array(slack) if sp.issparse(term) else np.diag(slack)))
