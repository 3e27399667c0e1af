"""The state of a reductor: its growing bases, and the work on the full model that all its reduced models share."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_fta.cache import Cache
from pymor_fta.certificates.constants.norms import Norms
from pymor_fta.certificates.reduced.assembly import Assembler
from pymor_fta.linalg.bases import INDEPENDENCE, orthonormal_extension, principal_components, unresolved
from pymor_fta.linalg.blocks import Fingerprint, zeros
from pymor_fta.linalg.spectra import Norm
from pymor_fta.linalg.vectors import to_block, to_vectors
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.models.ltv import LTVModel
from pymor_fta.models.posing import arguments
from pymor_fta.models.posing.system_arguments import typical_parameter
from pymor_fta.operators.affine import Affine
from pymor_fta.parallel.resources import Lock, single_blas_thread
from pymor_fta.reductors.projector import Projector
from pymor_fta.stepping.penalties import PenaltySplit
from pymor_fta.stepping.system import System
from pymor_fta.stepping.system_projector import Basis, with_skew_envelopes
from pymor_fta.types import Array, Block, Matrix


class Setup(NamedTuple):
    """What is computed once from the full model, and serves all bases."""

    split: PenaltySplit
    """The system and the cost that are projected. Their free rows are those of the user's system."""
    basis_norm: Norm
    """The norm in which the bases are orthonormal."""
    norms: Norms | None = None
    capacity: float = np.inf
    """The most vectors of a basis that a reduced model can take."""
    program_steps: int = 0
    """How many of the first steps its dense program has room for."""
    input_weight: Matrix | None = None
    """R₀, if the inputs are compressed."""


class Workspace:
    """The algorithms extend the `bases` through this object. Its blocks of columns hold the free rows only.

    `parents` names the bases, the default first. A basis with a parent is that parent until it is extended itself.
    """

    def __init__(
        self,
        fom: LTVModel | OptimalControlModel,
        parents: Mapping[str, str | None],
        product: Affine | None,
        coercivity: Affine | None,
        reference: Sequence[Mu] | None,
    ) -> None:
        self.model = fom if isinstance(fom, LTVModel) else fom.system
        self.given_system: System = fom.discrete_system
        self.cost = None if isinstance(fom, LTVModel) else fom.discrete_cost
        self._product, self._coercivity, self._reference = product, coercivity, reference
        self._parameters, self._parents, self._rows = fom.parameters, parents, self.model.discrete_system.rows
        self.bases: dict[str, VectorArray] = {}
        for name, parent in parents.items():
            self.bases[name] = self.model.solution_space.empty() if parent is None else self.bases[parent]
        self.cache = Cache()
        """The work on the columns of the bases. It is dropped when the user replaces any of them."""
        self.lock = Lock()
        """For the adaptive models that share these bases."""
        self.unfinished: dict[Hashable, Any] = {}
        """The state of algorithms that were interrupted, each under a key of its own."""
        self._fingerprints: dict[str, Fingerprint] = {}
        self._setup: Setup | None = None

    def suggest_reference(self, parameters: Sequence[Mu]) -> None:
        """The typical parameters to centre the norms on. The first that are given before the `setup` count."""
        if self._reference is None:
            self._reference = list(parameters)

    @property
    def setup(self) -> Setup:
        """It waits for its first use, so that an algorithm may still suggest the reference."""
        if self._setup is None:
            with single_blas_thread():
                self._setup = self._set_up()
        return self._setup

    def _set_up(self) -> Setup:
        split = PenaltySplit(self.given_system, self.cost)
        norms = self._find_norms(split.system, self._typical_parameters())
        return Setup(split, norms.state, norms)

    def _find_norms(self, system: System, reference: Sequence[Mu]) -> Norms:
        return Norms(with_skew_envelopes(system), reference, self._product, self._coercivity, self.cost is not None)

    @property
    def split(self) -> PenaltySplit:
        return self.setup.split

    @property
    def basis_norm(self) -> Norm:
        return self.setup.basis_norm

    @property
    def capacity(self) -> float:
        return self.setup.capacity

    @property
    def norms(self) -> Norms:
        assert self.setup.norms is not None
        return self.setup.norms

    @property
    def system(self) -> System:
        """That of the `split`, with the envelopes that its projections need."""
        return self.norms.system

    @property
    def assembler(self) -> Assembler:
        return self.cache.get('assembler', lambda: Assembler(self.norms, self.split.cost))

    @property
    def projector(self) -> Projector:
        grid = self.model.time_grid
        return self.cache.get('projector', lambda: Projector(grid, self._parameters, self.system))

    # Reading the bases

    def basis(self, name: str) -> Basis:
        """The columns of a basis. This is where it shows if the user has replaced some."""
        owner = next(other for other, vectors in self.bases.items() if vectors is self.bases[name])
        columns = self._view(name)
        fingerprint = Fingerprint(columns)
        if owner in self._fingerprints and not fingerprint.extends(self._fingerprints[owner]):
            self.cache = Cache()
        self._fingerprints[owner] = fingerprint
        return Basis(owner, columns, self.lifts(name))

    def columns(self, name: str) -> Block:
        return self._view(name)[self.split.system.rows.free]

    def columns_with_lifts(self, name: str) -> Block:
        """All rows of the vectors that a reduced model's coefficients refer to."""
        return Basis(name, self._view(name), self.lifts(name)).columns

    def lifts(self, name: str) -> Block:
        """The vectors for the Dirichlet values, which a basis for the states starts with."""
        return self.projector.lifts.trial if name in ('RB', 'primal') else zeros(self.split.system.rows.size, 0)

    def free_rows(self, vectors: VectorArray, argument: str) -> Block:
        """The user's `vectors` as a block."""
        return arguments.as_columns(vectors, argument, self.model.solution_space, self._rows.size)[self._rows.free]

    # Extending the bases

    def new_components(self, name: str, block: Block, error: float = 0.0) -> tuple[Block, Array]:
        """The principal components of what the basis leaves of `block`, without those that are rounding errors."""
        norm, columns = self.basis_norm, self.columns(name)
        rest = unresolved(unresolved(block, columns, norm), columns, norm)
        return principal_components(rest, norm, max(error, 1e-14 * float(np.linalg.norm(norm.of(block)))))

    def extend(self, name: str, block: Block, independence: float = INDEPENDENCE) -> int:
        """Add the columns of `block`. Returns how many were new."""
        self.separate(name)
        with single_blas_thread():
            new = orthonormal_extension(self.columns(name), block, self.basis_norm, independence)
        self.bases[name].append(to_vectors(self.model.solution_space, self._rows.embed(new)))
        return new.shape[1]

    def replace_last(self, name: str, count: int, block: Block) -> None:
        """Put the `block`, which keeps the basis orthonormal, in place of its last `count` vectors."""
        vectors, basis = to_vectors(self.model.solution_space, self._rows.embed(block)), self.bases[name]
        del basis[len(basis) - count :]
        basis.append(vectors)

    def separate(self, name: str) -> None:
        """Give a basis that follows its parent, and those that follow it, vectors of their own."""
        parent, shared = self._parents[name], self.bases[name]
        if parent is not None and shared is self.bases[parent]:
            self.bases[name] = own = self.model.solution_space.empty()
            self.bases.update({c: own for c, p in self._parents.items() if p == name and self.bases[c] is shared})

    def _view(self, name: str) -> Block:
        """The columns of a basis, not to be changed. They are not copied, since they may fill much of the memory."""
        columns, rows = to_block(self.bases[name], self._rows.size, copy=False), self.split.system.rows
        fits = columns.shape[0] == rows.size and not rows.any_fixed(columns)
        return columns if fits else rows.embed(columns[self._rows.free])

    def _typical_parameters(self) -> Sequence[Mu]:
        if self._reference:
            return self._reference
        if (mu := typical_parameter(self.model.discrete_system, self._parameters)) is not None:
            return [mu]
        raise ValueError(
            'The coefficients are not finite near mu = 1. Give the reductor typical parameters as reference.'
        )
