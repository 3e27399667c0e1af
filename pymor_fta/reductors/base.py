"""What all reductors share: pyMOR's interface, and the checks of their arguments."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import ClassVar

import numpy as np
from pymor.core.base import BasicObject
from pymor.core.exceptions import ExtensionError
from pymor.models.interface import Model
from pymor.parameters.base import Mu, ParameterSpace
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_fta.linalg.vectors import to_array, to_vectors
from pymor_fta.models.base import parameter_of
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.models.ltv import LTVModel
from pymor_fta.models.parameter_space import covering_points
from pymor_fta.models.posing import arguments
from pymor_fta.models.reduced import ReducedControlModel
from pymor_fta.operators.affine import Affine
from pymor_fta.operators.splitting import to_affine
from pymor_fta.parallel.resources import single_blas_thread
from pymor_fta.reductors.workspace import Workspace
from pymor_fta.stepping.system_projector import Basis
from pymor_fta.types import Array, MuLike, OperatorLike


class Reductor(BasicObject):
    """Holds orthonormal `bases` that only grow, and projects `fom` onto them."""

    # The names of the bases, the default first. A basis with a parent is that parent until it is extended itself.
    _PARENTS: ClassVar[dict[str, str | None]] = {'RB': None}
    _WORKSPACE: ClassVar[type[Workspace]] = Workspace
    # Whether the bases must resolve the sweeps behind a solution: a final time adjoint, or the ends of exact steps.
    _needs_sweeps = False

    def __init__(
        self,
        fom: LTVModel | OptimalControlModel,
        bases: Mapping[str, VectorArray | None],
        product: OperatorLike | None = None,
        coercivity: OperatorLike | None = None,
        reference: Sequence[MuLike] | ParameterSpace | None = None,
    ) -> None:
        self.fom, self.product, self.coercivity, self.name = fom, product, coercivity, type(self).__name__
        if isinstance(reference, ParameterSpace):
            reference = covering_points(reference, np.random.default_rng(0))
        self.workspace = self._WORKSPACE(
            fom,
            self._PARENTS,
            None if product is None else _as_product(product, fom if isinstance(fom, LTVModel) else fom.system),
            self._scalar(coercivity, 'coercivity', timeless=False),
            None if reference is None else [arguments.parse_mu(fom.parameters, mu) for mu in reference],
        )
        for name, vectors in bases.items():
            if vectors is not None:
                self.workspace.extend(name, self.workspace.free_rows(vectors, name))

    @property
    def bases(self) -> dict[str, VectorArray]:
        """The orthonormal bases by name, in the space of the full model."""
        return self.workspace.bases

    @bases.setter
    def bases(self, bases: dict[str, VectorArray]) -> None:
        self.workspace.bases = bases

    def reduce(self, dims: int | Mapping[str, int] | None = None) -> Model:
        """The reduced model on the bases, or on their first `dims` vectors: one number, or one for each basis."""
        bases = {name: self.workspace.basis(name) for name in self.bases}
        sizes = self._sizes(dims)
        key = [(basis.name, sizes[name]) for name, basis in bases.items()]
        leading = {name: basis.first(sizes[name]) for name, basis in bases.items()}

        @single_blas_thread()
        def build() -> Model:
            rom = self._build(leading)
            rom.disable_logging()
            return rom

        return self.workspace.cache.latest('rom', key, build)

    def reconstruct(self, u: VectorArray, basis: str | None = None) -> VectorArray:
        """The full vectors for the coefficients `u`. By default, those that the reduced model's `solve` returns."""
        workspace = self.workspace
        columns = workspace.columns_with_lifts(self._basis_name(basis))
        if not isinstance(u, VectorArray) or u.dim > columns.shape[1]:
            raise ValueError(f'u must be a VectorArray of at most {columns.shape[1]} coefficients.')
        return to_vectors(workspace.model.solution_space, workspace.split.folded(columns[:, : u.dim] @ to_array(u)))

    def extend_basis(
        self,
        U: VectorArray,
        basis: str | None = None,
        method: str = 'gram_schmidt',
        pod_modes: int = 1,
        pod_orthonormalize: bool = True,
        copy_U: bool = True,
    ) -> None:
        """Add the vectors `U`, or with `method='pod'` the first `pod_modes` modes of what the basis leaves of them.

        Raises pyMOR's `ExtensionError` if nothing is new. The last two arguments are those that pyMOR's algorithms
        pass. Whatever they say, the basis stays orthonormal and `U` is left as it is.

        pyMOR's `rb_greedy` hands over the result of `fom.solve(mu)` with `copy_U=False`. A final time adjoint alone
        cannot reduce a system, so `GalerkinReductor` and `TwoStageReductor` then add the sweeps at `mu`, unless `basis`
        is given: as `adapt` does, or with `method='pod'` the first `pod_modes` modes of each.
        """
        name, block = self._basis_name(basis), self.workspace.free_rows(U, 'U')
        if method not in ('gram_schmidt', 'pod'):
            raise ValueError(f"method must be 'gram_schmidt' or 'pod', but is {method!r}.")
        modes = arguments.check_count('pod_modes', pod_modes) if method == 'pod' else None
        if self._needs_sweeps and not copy_U and basis is None and (mu := parameter_of(self.fom, U)) is not None:
            with single_blas_thread():
                if not self._add_sweeps(mu, modes):
                    raise ExtensionError(f'The bases span the sweeps at mu = {mu} already.')
            return
        if method == 'pod':
            self.workspace.separate(name)
            block = self.workspace.new_components(name, block)[0][:, :modes]
        if not self.workspace.extend(name, block):
            raise ExtensionError(f'The basis {name} spans U already.')

    def adapt(
        self,
        mu: MuLike,
        new_fom: Model | None = None,
        fom_solution: VectorArray | None = None,
        fom_output: Array | None = None,
    ) -> Model:
        """Enrich the bases at `mu` and return the new reduced model, as pyMOR's `ModelHierarchy` asks."""
        if new_fom is not None and new_fom is not self.fom:
            raise ValueError('new_fom: this reductor must be the first level of a hierarchy, below the full model.')
        with single_blas_thread():
            self._adapt(arguments.parse_mu(self.fom.parameters, mu), fom_solution)
        return self.reduce()

    def _build(self, bases: dict[str, Basis]) -> Model:
        raise NotImplementedError

    def _adapt(self, mu: Mu, solution: VectorArray | None) -> None:
        self._add_sweeps(mu, None)

    def _add_sweeps(self, mu: Mu, modes: int | None) -> int:
        """Add `modes` modes of each full sweep at `mu`, or the reductor's own choice. Returns how many were new."""
        raise NotImplementedError

    def _scalar(self, value: OperatorLike | None, name: str, timeless: bool) -> Affine | None:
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

    def __repr__(self) -> str:
        return f'<{self.name}: {", ".join(f"{name} {len(vectors)}" for name, vectors in self.bases.items())}>'


def _as_product(product: OperatorLike, system: LTVModel) -> Affine:
    space = system.solution_space
    operator = arguments.as_operator(product, 'product', space, space, {})
    affine = to_affine(operator, 'product', system.to_matrix, *system.discrete_system.A.shape)
    if not affine.constant:
        raise ValueError('product must not depend on the parameters or on time.')
    return affine


def check_control_model(fom: object, terminal_only: bool) -> None:
    """Raise unless a reductor can take `fom`. The paper's methods are `terminal_only`."""
    if not isinstance(fom, OptimalControlModel) or isinstance(fom, ReducedControlModel):
        hint = ' Pass its fom.' if hasattr(fom, 'parameter_space') else ''
        raise ValueError(f'fom must be a full OptimalControlModel, but is a {type(fom).__name__}.{hint}')
    if not fom.minimises_steps:
        raise ValueError(
            "A model with adjoint='continuous' cannot be reduced: its control does not minimise the discrete cost, so "
            "no bound applies. Use fom.with_(adjoint='discrete')."
        )
    cost = fom.discrete_cost
    extras = cost.tracking or cost.limits or cost.needs_program or fom.disturbance
    if terminal_only and (extras or not cost.penalises_final):
        raise ValueError(
            'Reducing the final time adjoint needs a terminal cost, no tracking and no control_bounds, rates, '
            'output_limits, control_target or disturbance. Use reduce, or its GalerkinReductor, which take them all.'
        )
