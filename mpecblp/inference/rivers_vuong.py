"""Rivers and Vuong's test between models, by how well each one's errors avoid some instruments."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpecblp.arrays import Array, Indices

_DRAWS = 99_999


@dataclass(frozen=True)
class Candidate:
    errors: Array  # N, without the cost shifters and effects
    slopes: Array  # N × parameters: how they move with the estimates of demand


@dataclass(frozen=True)
class Compared:
    """Each matrix is model by model, with NaN on its diagonal."""

    statistics: Array
    effective_f: Array
    rho: Array
    pvalues: Array  # of the model confidence set


class _Fitted:
    """With orthonormal z: g = z′ω, and each cluster's influence on g and on g′g/2."""

    def __init__(self, model: Candidate, z: Array, influence: Array, clusters: Indices) -> None:
        self.g = z.T @ model.errors
        explained = z @ self.g
        # Differentiating W = (z′z)⁻¹ gives the square, which is free of the instruments' units.
        half = explained * (model.errors - explained / 2)
        own = np.column_stack([half - half.mean(), z * (model.errors - explained)[:, None]])
        through = influence @ (z.T @ model.slopes).T
        rows = np.column_stack([through @ self.g, through])
        rows[: len(own)] += own
        sums = np.column_stack([np.bincount(clusters, column) for column in rows.T])
        self.on_fit, self.on_g = sums[:, 0], sums[:, 1:]


def _effective_f(one: _Fitted, other: _Fitted) -> tuple[float, float]:
    """F and ρ, in the difference and the sum of the two models, which cannot cancel."""
    minus, plus = one.on_g - other.on_g, one.on_g + other.on_g
    sizes = np.linalg.norm(minus), np.linalg.norm(plus)
    rho = float((minus * plus).sum() / np.prod(sizes))
    a, b = (one.g - other.g) / sizes[0], (one.g + other.g) / sizes[1]
    return float(a @ a + b @ b - 2 * rho * a @ b) / 2, rho


def _confidence(statistics: Array, on_fit: Array, seed: int) -> Array:
    """Hansen, Lunde and Nason's p-values: drop the worst model of the most unequal pair in turn."""
    from scipy.special import ndtr

    count = len(statistics)
    left, found, highest = list(range(count)), np.ones(count), 0.0
    gaps = on_fit - on_fit[:, :1]  # only differences matter, and they may be small
    normals = np.random.default_rng(seed).standard_normal((_DRAWS * (count > 2), count))
    draws = normals[:, : min(gaps.shape)] @ np.linalg.qr(gaps, "r")
    while len(left) > 1:
        sizes = np.nan_to_num(statistics[np.ix_(left, left)])
        worst = left[int(sizes.max(axis=1).argmax())]
        if not sizes.any():  # those that remain are one model
            break
        chance = 2 * ndtr(-sizes.max())
        if len(left) > 2:
            pairs = (p for p in itertools.combinations(left, 2) if np.isfinite(statistics[p]))
            each = (
                np.abs(draws[:, a] - draws[:, b]) / np.linalg.norm(gaps[:, a] - gaps[:, b])
                for a, b in pairs
            )
            chance = max(chance, float((np.max([*each], axis=0) > sizes.max()).mean()))
        found[worst] = highest = max(highest, chance)
        left.remove(worst)
    return found


def compared(
    models: Sequence[Candidate], z: Array, influence: Array, clusters: Indices, seed: int
) -> Compared:
    """`z` is orthonormal. `influence` has each row's part of the estimates' error.

    It and `clusters` may have further rows, for errors that are independent of the data's.
    """
    fits = [_Fitted(model, z, influence, clusters) for model in models]
    lack = np.array([each.g @ each.g for each in fits])
    statistics, strength, rho = np.full((3, len(fits), len(fits)), np.nan)
    for a, b in itertools.permutations(range(len(fits)), 2):
        gap = np.linalg.norm(models[a].errors - models[b].errors)
        if gap > 1e-9 * np.linalg.norm(models[a].errors):
            spread = 2 * np.linalg.norm(fits[a].on_fit - fits[b].on_fit)
            statistics[a, b] = (lack[a] - lack[b]) / spread
            strength[a, b], rho[a, b] = _effective_f(fits[a], fits[b])
    pvalues = _confidence(statistics, np.column_stack([each.on_fit for each in fits]), seed)
    return Compared(statistics, strength, rho, pvalues)
