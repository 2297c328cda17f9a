"""How many parameters some fixed effects have: the rank of their dummies, counted exactly."""

from collections.abc import Sequence

import numpy as np

from mpecblp.arrays import Array, Indices

_PRIME = 1_048_573  # small enough that a sum of `_CHUNK` products is exact in floating point
_CHUNK = 4096


def lies_within(fine: Indices, coarse: Indices) -> bool:
    """Whether all rows of a level of `fine` have the same level of `coarse`."""
    level_of = np.empty(fine.max() + 1, dtype=np.intp)
    level_of[fine] = coarse
    return bool((level_of[fine] == coarse).all())


def without_nested(effects: Sequence[Indices]) -> list[int]:
    """The positions of the effects that are not sums of another's dummies, finest first."""
    kept: list[int] = []
    for k in sorted(range(len(effects)), key=lambda k: -effects[k].max()):
        if not any(lies_within(effects[i], effects[k]) for i in kept):
            kept.append(k)
    return kept


def dummy_rank(effects: Sequence[Indices]) -> int:
    effects = [effects[k] for k in without_nested(effects)]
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
