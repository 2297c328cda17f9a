"""Fixed effects that are projected out instead of estimated."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from mpecblp.arrays import Array, Indices
from mpecblp.data.dummy_regression import DummyRegression
from mpecblp.data.formulas import effect_parts
from mpecblp.data.table import Table
from mpecblp.errors import ConvergenceError, listed

TOLERANCE = 1e-12  # of a column's length: what the means by level may still explain of it
_PRIME = 1_048_573  # small enough that a sum of `_CHUNK` products is exact in floating point
_CHUNK = 4096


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
        return self.parameters - dummy_rank([c for c in self._codes if _lies_within(c, clusters)])

    @cached_property
    def _regression(self) -> DummyRegression:
        return DummyRegression([self._codes[k] for k in _without_nested(self._codes)])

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
        codes, kept = self._codes, _without_nested(self._codes)
        parts: list[Array] = [np.zeros(len(ids)) for ids in self.effects.values()]
        for k, found in zip(kept, self._fit(values)[0], strict=True):
            parts[k] = found
        for k in sorted(set(range(len(codes))) - set(kept), key=lambda k: len(parts[k])):
            fine = next(i for i in kept if _lies_within(codes[i], codes[k]))
            parts[k] = np.bincount(codes[k], parts[fine][codes[fine]]) / np.bincount(codes[k])
            level_of = np.empty(len(parts[fine]), dtype=np.intp)
            level_of[codes[fine]] = codes[k]
            parts[fine] -= parts[k][level_of]
        for part, levels in zip(parts[1:], codes[1:], strict=True):
            mean = part[levels].mean()
            part -= mean
            parts[0] += mean
        return dict(zip(self.effects, parts, strict=True))


def _lies_within(fine: Indices, coarse: Indices) -> bool:
    """Whether all rows of a level of `fine` have the same level of `coarse`."""
    level_of = np.empty(fine.max() + 1, dtype=np.intp)
    level_of[fine] = coarse
    return bool((level_of[fine] == coarse).all())


def _without_nested(effects: Sequence[Indices]) -> list[int]:
    """The positions of the effects that are not sums of another's dummies, finest first."""
    kept: list[int] = []
    for k in sorted(range(len(effects)), key=lambda k: -effects[k].max()):
        if not any(_lies_within(effects[i], effects[k]) for i in kept):
            kept.append(k)
    return kept


def dummy_rank(effects: Sequence[Indices]) -> int:
    """How many parameters some effects have: the rank of their dummies, counted exactly."""
    effects = [effects[k] for k in _without_nested(effects)]
    edges = np.cumsum([0, *(codes.max() + 1 for codes in effects)])
    if len(effects) < 2:
        return int(edges[-1])
    rows = np.column_stack(effects) + edges[:-1]  # each row's levels, numbered through all effects
    if len(effects) == 2:
        return int(edges[-1]) - _components(rows, int(edges[-1]))
    return _rank_by_substitution(np.unique(rows, axis=0), int(edges[-1]))


def _components(pairs: Indices, levels: int) -> int:
    """Two effects lose one parameter in each part of the panel that no row links to the rest."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    links = sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)), (levels, levels))
    return int(connected_components(links, directed=False)[0])


def _rank_by_substitution(rows: Indices, levels: int) -> int:
    """Solve "each row's coefficients sum to zero" for as many levels as substitution reaches.

    The other rows are then conditions on the levels left free. Their rank is that of a few random
    combinations of them, in whole numbers modulo a prime, so that no tolerance is needed.
    """
    solved = _substitution_order(rows, levels)
    rng, width = np.random.default_rng(0), 8
    while True:
        values = rng.integers(_PRIME, size=(levels, width)).astype(float)
        for row, level in solved:
            values[level] = (values[level] - values[rows[row]].sum(axis=0)) % _PRIME
        sketch = np.zeros((width, width))
        for start in range(0, len(rows), _CHUNK):
            sums = values[rows[start : start + _CHUNK]].sum(axis=1) % _PRIME
            sums = sums[sums.any(axis=1)]
            sketch += rng.integers(_PRIME, size=(width, len(sums))) @ sums % _PRIME
        if (rank := _modular_rank(sketch % _PRIME)) < width - 2:
            return len(solved) + rank
        width *= 4


def _substitution_order(rows: Indices, levels: int) -> list[tuple[int, int]]:
    """(row, level) pairs: the row gives the level from levels that come before or are free."""
    by_level = np.argsort(rows.ravel(), kind="stable") // rows.shape[1]
    rows_of = np.split(by_level, np.cumsum(np.bincount(rows.ravel()))[:-1])
    unknown, known = np.full(len(rows), rows.shape[1]), np.zeros(levels, dtype=bool)
    ready: list[int] = []  # rows with one unknown level
    nearly: list[int] = []  # and with two
    solved: list[tuple[int, int]] = []
    anywhere = iter(range(len(rows)))
    for _ in range(levels):
        for waiting in (ready, nearly):
            while waiting and not unknown[waiting[-1]]:
                waiting.pop()
        row = (ready or nearly or [next(r for r in anywhere if unknown[r])])[-1]
        level = int(rows[row][~known[rows[row]]][-1])
        if unknown[row] == 1:
            solved.append((row, level))
        known[level], touched = True, rows_of[level]
        unknown[touched] -= 1
        ready += touched[unknown[touched] == 1].tolist()
        nearly += touched[unknown[touched] == 2].tolist()
        if unknown[row] > 2:
            nearly.append(row)
    return solved


def _modular_rank(matrix: Array) -> int:
    rank = 0
    while matrix.any():
        i, j = np.unravel_index(matrix.argmax(), matrix.shape)
        reduced = (matrix * matrix[i, j] - np.outer(matrix[:, j], matrix[i])) % _PRIME
        matrix, rank = np.delete(np.delete(reduced, i, 0), j, 1), rank + 1
    return rank
