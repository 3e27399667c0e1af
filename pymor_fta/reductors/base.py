"""What all reductors share: growing bases, and the norms of the full system."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Integral
from typing import Any, ClassVar
from zlib import crc32

import numpy as np
from pymor.core.base import BasicObject
from pymor.core.exceptions import ExtensionError
from pymor.parameters.base import Mu, ParameterSpace
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_fta.estimators.assembly import Assembler, Basis
from pymor_fta.estimators.norms import Norms
from pymor_fta.models import arguments
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.models.ltv import LTVModel
from pymor_fta.models.problem import covering_points
from pymor_fta.models.reduced import ReducedControlModel
from pymor_fta.numerics.affine import Affine
from pymor_fta.numerics.operators import to_affine, to_array, to_vectors
from pymor_fta.numerics.pod import INDEPENDENCE, orthonormal_extension, principal_components, unresolved
from pymor_fta.numerics.problem import Cost
from pymor_fta.numerics.spectra import Norm
from pymor_fta.numerics.system import System
from pymor_fta.numerics.threads import single_blas_thread
from pymor_fta.numerics.types import Array
from pymor_fta.reductors.penalties import PenaltySplit
from pymor_fta.reductors.projection import Projector, with_skew_envelopes


class Reductor(BasicObject):
    """Holds orthonormal `bases` that only grow, and projects `fom` onto them."""

    # The names of the bases, the default first. A basis with a parent is that parent until it is extended itself.
    _PARENTS: ClassVar[dict[str, str | None]] = {'RB': None}

    def __init__(
        self,
        fom: Any,
        bases: Mapping[str, VectorArray | None],
        product: Any = None,
        coercivity: Any = None,
        reference: Sequence[Any] | ParameterSpace | None = None,
    ) -> None:
        self.fom = fom
        self._model: LTVModel = getattr(fom, 'system', fom)
        self._rows = self._model._system.rows
        self.product, self.coercivity = product, coercivity
        space = self._model.solution_space
        self._product = None
        if product is not None:
            operator = arguments.as_operator(product, 'product', space, space, {})
            self._product = to_affine(operator, 'product', self._model.to_matrix)
            if not self._product.constant:
                raise ValueError('product must not depend on the parameters or on time.')
        self._coercivity = self._scalar(coercivity, 'coercivity', timeless=False)
        if isinstance(reference, ParameterSpace):
            reference = covering_points(reference, np.random.default_rng(0))
        self._reference = None if reference is None else [arguments.parse_mu(fom.parameters, mu) for mu in reference]
        self.bases: dict[str, VectorArray] = {}
        for name, parent in self._PARENTS.items():
            self.bases[name] = space.empty() if parent is None else self.bases[parent]
        self._checksums: dict[str, list[int]] = {}
        self._last: tuple[Any, Any] = (None, None)
        for name, vectors in bases.items():
            if vectors is not None:
                self._extend(name, self._free_rows(vectors, name))

    def reduce(self, dims: int | Mapping[str, int] | None = None) -> Any:
        """The reduced model on the bases, or on their first `dims` vectors: one number, or one for each basis."""
        bases = {name: self._basis(name) for name in self.bases}
        sizes = self._sizes(dims)
        key = [(basis.name, sizes[name]) for name, basis in bases.items()]
        if self._last[0] != key:
            with single_blas_thread():
                self._last = (key, self._build({name: basis.first(sizes[name]) for name, basis in bases.items()}))
        return self._last[1]

    def reconstruct(self, u: VectorArray, basis: str | None = None) -> VectorArray:
        """The full vectors for the coefficients `u`. By default, those that the reduced model's `solve` returns."""
        name = self._basis_name(basis)
        columns = Basis(name, self._view(name), self._lifts(name)).columns
        if not isinstance(u, VectorArray) or u.dim > columns.shape[1]:
            raise ValueError(f'u must be a VectorArray of at most {columns.shape[1]} coefficients.')
        return to_vectors(self._model.solution_space, self._split.folded(columns[:, : u.dim] @ to_array(u)))

    def extend_basis(
        self, U: VectorArray, basis: str | None = None, method: str = 'gram_schmidt', pod_modes: int = 1
    ) -> None:
        """Add the vectors `U`, or with `method='pod'` the first `pod_modes` modes of what the basis leaves of them.

        Raises pyMOR's `ExtensionError` if nothing is new. `U` is left as it is.
        """
        name, block = self._basis_name(basis), self._free_rows(U, 'U')
        if method not in ('gram_schmidt', 'pod'):
            raise ValueError(f"method must be 'gram_schmidt' or 'pod', but is {method!r}.")
        if method == 'pod':
            self._separate(name)
            block = self._new_components(name, block)[0][:, : arguments.check_count('pod_modes', pod_modes)]
        if not self._extend(name, block):
            raise ExtensionError(f'The basis {name} spans U already.')

    def adapt(self, mu: Any, new_fom: Any = None, fom_solution: Any = None, fom_output: Any = None) -> Any:
        """Enrich the bases at `mu` and return the new reduced model, as pyMOR's `ModelHierarchy` asks."""
        if new_fom is not None and new_fom is not self.fom:
            raise ValueError('new_fom: this reductor must be the first level of a hierarchy, below the full model.')
        with single_blas_thread():
            self._adapt(arguments.parse_mu(self.fom.parameters, mu), fom_solution)
        return self.reduce()

    def _build(self, bases: dict[str, Basis]) -> Any:
        raise NotImplementedError

    def _adapt(self, mu: Mu, solution: VectorArray | None) -> None:
        raise NotImplementedError

    @property
    def _basis_norm(self) -> Norm:
        return self._norms.state

    def _suggest_reference(self, parameters: Sequence[Mu]) -> None:
        """Centre the norms on `parameters`, unless they are fixed already."""
        if self._reference is None and not vars(self).keys() & {'_norms', '_split'}:
            self._reference = list(parameters)

    @cached_property
    def _split(self) -> PenaltySplit:
        """The system and the cost that are projected. Their free rows are those of the user's system."""
        return PenaltySplit(self._model._system, getattr(self.fom, '_cost', None))

    @cached_property
    def _system(self) -> System:
        return with_skew_envelopes(self._split.system)

    @cached_property
    def _norms(self) -> Norms:
        with single_blas_thread():
            return Norms(self._system, self._reference or [self._default_reference()], self._product, self._coercivity)

    def _default_reference(self) -> Mu:
        system = self._model._system
        for value in (1.0, 0.5, 2.0):
            mu = Mu({name: np.full(size, value) for name, size in self.fom.parameters.items()})
            try:
                system.E.table(mu), system.A.table(mu, system.grid.stages)
            except ValueError:
                continue
            return mu
        raise ValueError(
            'The coefficients are not finite near mu = 1. Give the reductor typical parameters as reference.'
        )

    @cached_property
    def _assembler(self) -> Assembler:
        return Assembler(self._norms, self._split.cost)

    @cached_property
    def _projector(self) -> Projector:
        return Projector(self._model, self._system, self.fom.parameters, self._split.cost)

    def _scalar(self, value: Any, name: str, timeless: bool) -> Affine | None:
        if value is None:
            return None
        operator = arguments.as_vector(value, name, NumpyVectorSpace(1), self.fom.parameters, timeless)
        used = arguments.collect_parameters(self.fom.parameters, {name: operator})
        if unknown := used.keys() - self.fom.parameters.keys():
            raise ValueError(f'{name} depends on {", ".join(sorted(unknown))}, which the model does not have.')
        affine = to_affine(operator, name)
        if affine.constant and not affine.at(Mu()).first[0, 0] > 0:
            raise ValueError(f'{name} must be positive.')
        return affine

    def _basis_name(self, basis: str | None) -> str:
        if basis is not None and basis not in self.bases:
            raise ValueError(f'basis must be one of {list(self.bases)}, but is {basis!r}.')
        return basis or next(iter(self.bases))

    def _free_rows(self, vectors: VectorArray, name: str) -> Array:
        return arguments.as_columns(vectors, name, self._model.solution_space)[self._rows.free]

    def _sizes(self, dims: int | Mapping[str, int] | None) -> dict[str, int]:
        if not isinstance(dims, Mapping):
            dims = {} if dims is None else dict.fromkeys(self.bases, dims)
        if dims.keys() - self.bases.keys():
            raise ValueError(f'dims may name the bases {list(self.bases)}, but names {list(dims)}.')
        sizes: dict[str, int] = {}
        for name, vectors in self.bases.items():
            # A test basis is cut like its trial basis.
            size = dims.get(name, dims.get(name.removesuffix('_test'), len(vectors)))
            if not (isinstance(size, Integral) and 0 <= int(size) <= len(vectors)):
                raise ValueError(f'dims: the basis {name} has {len(vectors)} vectors, so it cannot give {size!r}.')
            sizes[name] = int(size)
        return sizes

    def _basis(self, name: str) -> Basis:
        """The columns of a basis. Work that was done for other columns, which the user has replaced, is dropped."""
        owner = next(other for other, vectors in self.bases.items() if vectors is self.bases[name])
        columns = self._view(name)
        checksums, known = [crc32(column.tobytes()) for column in columns.T], self._checksums.get(owner, [])
        if checksums[: len(known)] != known:
            self._forget_bases()
            self._last = (None, None)
        self._checksums[owner] = checksums
        return Basis(owner, columns, self._lifts(name))

    def _forget_bases(self) -> None:
        self._assembler.forget_bases()
        self._projector.forget_bases()

    def _lifts(self, name: str) -> Array:
        """The vectors for the Dirichlet values, which a basis for the states starts with."""
        return self._projector.lifts.trial if name in ('RB', 'primal') else np.zeros((self._system.rows.size, 0))

    def _separate(self, name: str) -> None:
        """Give a basis that follows its parent, and those that follow it, vectors of their own."""
        parent, shared = self._PARENTS[name], self.bases[name]
        if parent is not None and shared is self.bases[parent]:
            self.bases[name] = own = self._model.solution_space.empty()
            self.bases.update({c: own for c, p in self._PARENTS.items() if p == name and self.bases[c] is shared})

    def _view(self, name: str) -> Array:
        """The columns of a basis, not to be changed. They are not copied, since they may fill much of the memory."""
        vectors, rows = self.bases[name], self._system.rows
        columns = vectors.to_numpy() if len(vectors) else np.zeros((vectors.dim, 0))
        fits = len(columns) == rows.size and not columns[rows.fixed].any()
        return columns if fits else rows.embed(columns[self._rows.free])

    def _columns(self, name: str) -> Array:
        return self._view(name)[self._system.rows.free]

    def _new_components(self, name: str, block: Array, error: float = 0.0) -> tuple[Array, Array]:
        """The principal components of what the basis leaves of `block`, without those that are rounding errors."""
        norm, columns = self._basis_norm, self._columns(name)
        rest = unresolved(unresolved(block, columns, norm), columns, norm)
        return principal_components(rest, norm, max(error, 1e-14 * float(np.linalg.norm(norm.of(block)))))

    def _extend(self, name: str, block: Array, independence: float = INDEPENDENCE) -> int:
        """Add the columns of `block`, which holds the free rows. Returns how many were new."""
        self._separate(name)
        with single_blas_thread():
            new = orthonormal_extension(self._columns(name), block, self._basis_norm, independence)
        self.bases[name].append(to_vectors(self._model.solution_space, self._rows.embed(new)))
        return new.shape[1]

    def __getstate__(self) -> dict[str, Any]:
        # The factorisations are large, and follow from the rest.
        return {**{k: v for k, v in vars(self).items() if k not in ('_assembler', '_projector')}, '_last': (None, None)}

    def __repr__(self) -> str:
        return f'<{self.name}: {", ".join(f"{name} {len(vectors)}" for name, vectors in self.bases.items())}>'


def check_control_model(fom: Any, terminal_only: bool) -> None:
    """Raise unless a reductor can take `fom`. The paper's methods are `terminal_only`."""
    if not isinstance(fom, OptimalControlModel) or isinstance(fom, ReducedControlModel):
        hint = ' Pass its fom.' if hasattr(fom, 'parameter_space') else ''
        raise ValueError(f'fom must be a full OptimalControlModel, but is a {type(fom).__name__}.{hint}')
    if fom.adjoint != 'discrete':
        raise ValueError(
            "A model with adjoint='continuous' cannot be reduced: its control does not minimise the discrete cost, so "
            "no bound applies. Use fom.with_(adjoint='discrete')."
        )
    cost: Cost = fom._cost
    if terminal_only and (cost.tracking is not None or cost.limits is not None or not cost.penalises_final):
        raise ValueError(
            'Reducing the final time adjoint needs a terminal cost, no tracking and no control_bounds. '
            'Use reduce, or its GalerkinReductor, which take them all.'
        )
