"""Fixed effects that are projected out instead of estimated."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from mpecblp.arrays import Array, Indices
from mpecblp.data.dummy_rank import dummy_rank, lies_within, without_nested
from mpecblp.data.dummy_regression import DummyRegression
from mpecblp.data.formulas import effect_parts
from mpecblp.data.table import Table
from mpecblp.errors import ConvergenceError, listed

TOLERANCE = 1e-12  # of a column's length: what the means by level may still explain of it


class Absorber:
    """Residuals from a regression on the dummies of every absorbed effect."""

    def __init__(self, entries: Sequence[str], table: Table) -> None:
        self.effects = {entry: table.ids(*effect_parts(entry, table)) for entry in entries}

    @property
    def _codes(self) -> list[Indices]:
        return [ids.codes for ids in self.effects.values()]

    @cached_property
    def parameters(self) -> int:
        """The rank of all the dummies together."""
        return dummy_rank(self._codes)

    def parameters_across(self, clusters: Indices) -> int:
        """The rank that the dummies add to those of the effects that lie within the clusters."""
        return self.parameters - dummy_rank([c for c in self._codes if lies_within(c, clusters)])

    @cached_property
    def _regression(self) -> DummyRegression:
        return DummyRegression([self._codes[k] for k in without_nested(self._codes)])

    def __call__(self, x: Array) -> Array:
        """`x` is rows × columns, and is left as it was."""
        if not self.effects or not x.size:
            return x
        result = np.empty(x.shape, order="F")
        for k, column in enumerate(x.T):
            result[:, k] = self._fit(column)[1]
        return result

    def _fit(self, column: Array) -> tuple[list[Array], Array]:
        """The coefficients of the effects that no other nests, and the checked residual."""
        coefficients, residual = self._regression.fit(column)
        length = np.linalg.norm(column)
        for entry, ids in self.effects.items():
            sums = np.bincount(ids.codes, residual)
            left = np.sqrt(sums**2 @ (1 / np.bincount(ids.codes)))
            if np.isfinite(length) and not left <= TOLERANCE * length:
                raise ConvergenceError(
                    f"The effects {listed(self.effects)} could not be absorbed: {entry} still "
                    f"explains {left / length:.1g} of a column. Too few rows link their levels. "
                    "Absorb fewer or coarser effects."
                )
        return coefficients, residual

    def solve(self, values: Array) -> dict[str, Array]:
        """Each effect by level. The first carries the constant; later ones average zero by row.

        An effect within which another lies carries that one's mean in each of its levels.
        """
        codes, kept = self._codes, without_nested(self._codes)
        parts: list[Array] = [np.zeros(len(ids)) for ids in self.effects.values()]
        for k, found in zip(kept, self._fit(values)[0], strict=True):
            parts[k] = found
        for k in sorted(set(range(len(codes))) - set(kept), key=lambda k: len(parts[k])):
            fine = next(i for i in kept if lies_within(codes[i], codes[k]))
            parts[k] = np.bincount(codes[k], parts[fine][codes[fine]]) / np.bincount(codes[k])
            level_of = np.empty(len(parts[fine]), dtype=np.intp)
            level_of[codes[fine]] = codes[k]
            parts[fine] -= parts[k][level_of]
        for part, levels in zip(parts[1:], codes[1:], strict=True):
            mean = part[levels].mean()
            part -= mean
            parts[0] += mean
        return dict(zip(self.effects, parts, strict=True))
