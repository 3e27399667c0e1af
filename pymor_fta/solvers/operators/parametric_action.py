"""Terms that depend on the parameters or on time in a way that does not separate."""

from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixBasedOperator, NumpyMatrixOperator
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_fta.solvers.matrices import has_entries
from pymor_fta.solvers.operators import comparison
from pymor_fta.solvers.operators.actions import NoAdjointError, OperatorAction, real_matrix
from pymor_fta.solvers.operators.copies import Copier, operator_of_term
from pymor_fta.solvers.operators.entries import Entries
from pymor_fta.solvers.operators.expansion import acts_as
from pymor_fta.solvers.vectors.native import is_native, to_array, to_vectors
from pymor_fta.types import Array, Matrix


class ParametricAction(OperatorAction):
    """A multiple of an Operator that has parameters of its own."""

    def __init__(self, operator: Operator, scale: float, name: str, shape: tuple[int, int]) -> None:
        native = any(map(is_native, shape))
        super().__init__(operator if native else _CheckedAssembly(operator, name), scale, name=name, shape=shape)

    def bind(self, mu: Mu, times: Array) -> list[Matrix]:
        """The values at `mu`: one, or one for each time."""
        if not isinstance(self.operator, _CheckedAssembly):
            # An assembly cannot be compared with `apply` here, so it serves the solves alone.
            points = [mu.at_time(t) for t in times] if 't' in self.operator.parameters else [mu]
            return [OperatorAction(self.operator, self.scale, point, self.name, self.shape) for point in points]
        if 't' not in self.operator.parameters:
            return [OperatorAction(self.operator.assemble(mu), self.scale, mu, self.name)]
        points = [mu.at_time(t) for t in times]
        # The assemblies of all steps would take much memory. They are kept only to stand in for a wrong transpose.
        direct = comparison.has_transpose(OperatorAction(self.operator, mu=points[0], name=self.name))
        operators = (self.operator if direct else self.operator.assemble(point) for point in points)
        return [OperatorAction(op, self.scale, point, self.name) for op, point in zip(operators, points, strict=True)]


class _CheckedAssembly(Operator):
    """The same operator, with an `assemble` that is compared with `apply`. Errors call it `name`."""

    linear = True

    def __init__(self, operator: Operator, name: str) -> None:
        self.operator, self.name, self.range, self.source = operator, name, operator.range, operator.source

    def apply(self, U: VectorArray, mu: Mu | None = None) -> VectorArray:
        return self.operator.apply(U, mu=mu)

    def apply_adjoint(self, V: VectorArray, mu: Mu | None = None) -> VectorArray:
        try:
            images = OperatorAction(self.operator, mu=mu, name=self.name).T @ to_array(V)
        except NoAdjointError:
            return self.assemble(mu).apply_adjoint(V)
        return to_vectors(self.source, images)

    def assemble(self, mu: Mu | None = None) -> Operator:
        assembled, copier = self.operator.assemble(mu), Copier(self.name)
        definition = OperatorAction(self.operator, mu=mu, name=self.name)
        if type(assembled) is NumpyMatrixOperator and has_entries(assembled.matrix):
            if assembled.matrix.dtype != float:
                # pyMOR would scale and add other types in their own precision.
                assembled = assembled.with_(matrix=real_matrix(assembled.matrix, self.name))
            # The `apply` of the first kind is that of its assembly.
            if acts_as(self.operator, NumpyMatrixBasedOperator) or self._is_matrix_of(assembled, definition):
                return assembled
        elif comparison.is_assembly(assembled, definition):
            # pyMOR adds a subclass to a step matrix by its entries, whatever its `apply` does.
            subclass = isinstance(assembled, NumpyMatrixOperator) and isinstance(self.source, NumpyVectorSpace)
            usable = not subclass and comparison.has_transpose(OperatorAction(assembled, mu=mu))
            return assembled if usable else operator_of_term(copier.term(assembled), self)
        return operator_of_term(copier.plain(self.operator, mu), self)

    def _is_matrix_of(self, assembled: NumpyMatrixOperator, definition: OperatorAction) -> bool:
        # The envelope of an assembled sum is unknown, so single entries may have cancelled.
        entries = Entries(real_matrix(assembled.matrix, self.name))
        return bool((comparison.row_deviations(entries, definition) <= comparison.UNKNOWN_ENVELOPE).all())
