"""The factors with which a Krylov space grows."""

from collections.abc import Sequence

import numpy as np

from pymor_fta.cache import lazy_property
from pymor_fta.operators.affine import AffineTable
from pymor_fta.stepping.system import System
from pymor_fta.types import Array, Factor, Pencil


class KrylovFactors:
    """Solves with E − hA_k, for each of the `lengths` h and its step k among the `steps`.

    The spaces at one parameter share the `kept` factors. Those that do not fit the memory budget are computed again.
    """

    def __init__(
        self,
        system: System,
        E: AffineTable,
        A: AffineTable,
        steps: Sequence[int],
        lengths: Sequence[float],
        kept: dict[bytes, Factor],
    ) -> None:
        self._system, self._E, self._A, self._kept = system, E, A, kept
        weights = [np.append(E.table[0], -length * A.table[k]) for k, length in zip(steps, lengths, strict=True)]
        self._keys = [row.tobytes() for row in weights]
        self._weights = dict(zip(self._keys, weights, strict=True))

    def solve_each(self, blocks: Sequence[Array], transposed: bool) -> list[Array]:
        """One of the `blocks` for each matrix."""
        solved: dict[int, Array] = {}
        while waiting := [index for index in range(len(blocks)) if index not in solved]:
            self._provide([self._keys[index] for index in waiting])
            for index in waiting:
                if self._keys[index] in self._kept:
                    solved[index] = self._kept[self._keys[index]].solve(blocks[index], transposed)
        return [solved[index] for index in range(len(blocks))]

    def solve_last(self, block: Array) -> Array:
        self._provide(self._keys[-1:])
        return self._kept[self._keys[-1]].solve(block)

    def _provide(self, wanted: list[bytes]) -> None:
        """Keep as many of the `wanted` factors as fit. Others make room, the oldest first."""
        if not (missing := [key for key in dict.fromkeys(wanted) if key not in self._kept]):
            return
        others = [key for key in self._kept if key not in wanted]
        room = self._system.factor_capacity(self._pencil) - len(self._kept)
        missing = missing[: max(room + len(others), 0)]
        for key in others[: max(len(missing) - room, 0)]:
            del self._kept[key]
        if missing:
            weights = np.array([self._weights[key] for key in missing])
            self._kept.update(zip(missing, self._pencil.factorize(weights), strict=True))

    @lazy_property
    def _pencil(self) -> Pencil:
        return self._system.pencil(self._E, self._A, share=False)
