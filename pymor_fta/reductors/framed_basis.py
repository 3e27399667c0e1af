"""The test vectors of a projection that is Galerkin in a frame."""

import numpy as np

from pymor_fta.estimators.offline.assembly import Basis
from pymor_fta.models.reduced_ltv import AdjointMaps
from pymor_fta.solvers.dirichlet import DirichletRows
from pymor_fta.solvers.frames import Frame
from pymor_fta.solvers.spectra import Norm


class FramedBasis:
    """Computes each test vector once. The bounds hold for any test vectors, but all that use them need the same."""

    def __init__(self, frame: Frame, rows: DirichletRows) -> None:
        self.frame, self._rows = frame, rows
        self.forget_bases()

    def forget_bases(self) -> None:
        self._vectors = np.zeros((self._rows.size, 0))

    def test_basis(self, basis: Basis) -> Basis:
        if (new := basis.vectors[self._rows.free, self._vectors.shape[1] :]).shape[1]:
            self._vectors = np.hstack([self._vectors, self._rows.embed(self.frame.test_vectors(new))])
        return Basis(f'{basis.name}_test', self._vectors[:, : basis.vectors.shape[1]], np.zeros(basis.lifts.shape))

    def adjoint_maps(self, basis: Basis, norm: Norm) -> AdjointMaps:
        """Projections in the `norm`, in which `basis` is orthonormal. They are exact for what lies in both spans."""
        trial, test = (part.vectors[self._rows.free] for part in (basis, self.test_basis(basis)))
        if not trial.shape[1]:
            return AdjointMaps(*np.zeros((2, basis.lifts.shape[1], basis.lifts.shape[1])))
        duals, lifts = norm.apply(trial), (basis.lifts.shape[1], 0)
        return AdjointMaps(*(np.pad(duals.T @ block, lifts) for block in (test, self.frame.trial_vectors(trial))))
