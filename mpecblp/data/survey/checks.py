"""Refuse the moments of a survey that no estimate could use."""

import ast
import bisect
from collections.abc import Sequence

import numpy as np

from mpecblp.arrays import Array, Mask
from mpecblp.data.survey.frame import Frame
from mpecblp.data.survey.statistics import Statistic, Statistics
from mpecblp.data.survey.values import Value
from mpecblp.errors import InputError
from mpecblp.solvers.linalg import whitening


def refuse_empty(statistics: Statistics, means: Array, whom: str) -> None:
    for item in statistics.items:
        if any(not means[statistics.places(call)[0]] > 0 for call in item.calls):
            raise item.expression.fail(f"its condition holds for {whom}")


def unmoved(statistics: Statistics, moving: Mask) -> list[Statistic]:
    """Those that the shares and the agent data settle."""
    return [
        item
        for item in statistics.items
        if not any(moving[statistics.places(call)].any() for call in item.calls)
    ]


def first_redundant(cov: Array) -> int | None:
    """The first moment that is constant, or that varies just as the earlier ones do."""

    def has_redundant(last: int) -> bool:
        return whitening(cov[: last + 1, : last + 1], 1e-10) is None

    if not len(cov) or not has_redundant(len(cov) - 1):
        return None
    return bisect.bisect_left(range(len(cov)), True, key=has_redundant)


def independent(cov: Array, least: Array) -> Mask:
    """The moments that vary by more than `least`, and not just as earlier ones do."""
    kept = np.diag(cov) > least**2
    while (redundant := first_redundant(cov[np.ix_(kept, kept)])) is not None:
        kept[np.flatnonzero(kept)[redundant]] = False
    return kept


def _range(frame: Frame, value: Value, condition: Value) -> tuple[float, float]:
    """Bounds on a value among those who can be sampled and meet the condition."""
    low, high = np.inf, -np.inf
    for grid in frame.grids():
        if (values := grid.whole(value)) is None:
            return -np.inf, np.inf
        if (among := grid.whole(frame.sampling * condition)) is not None:
            lacking = tuple(k for k in (1, 2, 3) if values.shape[k] == 1)
            values, chosen = np.broadcast_arrays(
                values, (among != 0).any(axis=lacking, keepdims=True)
            )
            values = values[chosen]
        low, high = min(low, values.min(initial=np.inf)), max(high, values.max(initial=-np.inf))
    return low, high


def refuse_impossible(frame: Frame, items: Sequence[Statistic], observed: Array) -> None:
    """For a moment that is one mean, covariance or correlation."""
    for item, target in zip(items, observed, strict=True):
        if not isinstance(item.expression.tree, ast.Name):
            continue
        (call,) = item.calls
        ranges = [_range(frame, value, call.condition) for value in call.arguments]
        low, high = ranges[0] if call.name == "mean" else (-1.0, 1.0)
        if call.name == "cov":
            high = float(np.prod([top - bottom for bottom, top in ranges]) / 4)
            low = 0.0 if call.arguments[0] == call.arguments[1] else -high
        if not low - 1e-9 * abs(low) <= target <= high + 1e-9 * abs(high):
            raise InputError(
                f"{item.label!r} cannot be {target:g}: under any parameters it lies between "
                f"{low:.4g} and {high:.4g}. Check that the survey and the data are in the same "
                "units, and that a proportion is not in per cent."
            )
