"""The parametric bootstrap: draw parameters from their estimated distribution."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mpecblp.arrays import Array
from mpecblp.data.markets import Markets
from mpecblp.errors import ConvergenceError, InputError, listed, warn
from mpecblp.estimators.boundary import ZeroColumns
from mpecblp.search.space import Space
from mpecblp.spec import checks


def parameter_draws(
    params: Array,
    cov: Array,
    space: Space,
    zero: ZeroColumns,
    small: Sequence[int],
    count: int,
    seed: int,
) -> list[Array]:
    """Normal draws, which the bounds have yet to limit. Draw k depends on the seed and k alone.

    For a σ that is `zero` or `small`, it is the variance σ² that is normal.
    """
    if not np.isfinite(cov).all():
        raise InputError("Some parameter has no standard error, so there is nothing to draw from.")
    values, vectors = np.linalg.eigh(cov * np.outer(space.scale, space.scale))
    root = (vectors * np.sqrt(values.clip(0))) @ vectors.T / space.scale[:, None]
    normals = (np.random.default_rng([seed, k]).standard_normal(len(params)) for k in range(count))
    return [_moved(params, root @ z, cov, zero, list(small)) for z in normals]


def _moved(params: Array, change: Array, cov: Array, zero: ZeroColumns, small: list[int]) -> Array:
    """A change d in a small σ stands for the change 2σd in its variance.

    A variance that would fall below zero stays there, and the rest is conditioned on that.
    """
    held: list[int] = []
    while negative := [k for k in small if change[k] / params[k] < -0.5 and k not in held]:
        held += negative
        excess = change[held] + params[held] / 2
        change = change - cov[:, held] @ np.linalg.lstsq(cov[np.ix_(held, held)], excess)[0]
    moved = zero.moved(params, change, cov)
    growth = 2 * moved[small] / params[small] - 1  # of the variance, as a factor
    moved[small] = params[small] * np.sqrt(np.where(growth > 1e-12, growth, 0.0))
    return moved


def small_sigmas(markets: Markets, params: Array, cov: Array, space: Space) -> list[int]:
    """The σ that lie within two standard errors of zero, and are alone in their column of Σ.

    Shares depend on σ², so the error of σ grows as 1/σ, and normal draws of it would reach
    variances that the data reject. Nodes whose mean is far from zero do identify σ itself.
    """
    population = markets.population
    found = []
    for node, (k, *below) in enumerate(markets.design.sigma_columns):
        is_alone = not (space.free[below].any() or params[below].any())
        if not (is_alone and 0 < params[k] ** 2 < 4 * cov[k, k]):
            continue
        if population.asymmetry(node) < abs(params[k]) * space.scale[k]:
            found.append(int(k))
    return found


def flattened(value: Any) -> pd.Series:
    """A number, array, Series or frame as one labelled row."""
    if isinstance(value, pd.DataFrame):
        index = pd.MultiIndex.from_product(
            [value.index.to_flat_index(), value.columns.to_flat_index()]
        )
        return pd.Series(value.to_numpy(float).ravel(), index)
    if isinstance(value, pd.Series | dict):
        return pd.Series(value, dtype=float)
    return pd.Series(np.asarray(value, dtype=float).ravel())


@dataclass(frozen=True)
class Bootstrap:
    """A quantity at parameters drawn around the estimate. `Fit.bootstrap` makes one.

    Parameters
    ----------
    estimate, draws
        The quantity at the estimate, and a row of it for each draw that succeeded.
    failed
        How many draws were left out because their shares or prices could not be solved.
    notes
        The warnings about the draws, each with their count and their numbers.

    Examples
    --------
    The methods' examples use this `found`.

    >>> found = fit.bootstrap(lambda f: f.consumer_surplus().mean(), draws=10)
    >>> found.draws.shape, found.failed
    ((10, 1), 0)
    """

    estimate: pd.Series
    draws: pd.DataFrame = field(repr=False)
    failed: int
    notes: tuple[str, ...] = ()

    @staticmethod
    def of(
        estimate: pd.Series, found: Sequence[np.ndarray | str], *, notes: Sequence[str] = ()
    ) -> Bootstrap:
        """Gather the draws, with a warning if some failed. `Fit.bootstrap` calls this.

        Parameters
        ----------
        estimate, found
            The quantity at the estimate, and each draw's values or the reason why it has none.
        notes
            Any other warnings about the draws.

        Examples
        --------
        >>> first_five = found.of(found.estimate, list(found.draws.to_numpy()[:5]))
        """
        reasons = [item for item in found if isinstance(item, str)]
        if len(found) - len(reasons) < 2:
            raise ConvergenceError(f"Nearly every bootstrap draw failed. The first: {reasons[0]}")
        if reasons:
            numbers = listed(k for k, item in enumerate(found) if isinstance(item, str))
            failures = (
                f"{len(reasons):,} of {len(found):,} bootstrap draws failed and are left out, so "
                f"the intervals may be too narrow: draws {numbers}. The first: {reasons[0]}"
            )
            notes = [failures, *notes]
        for note in notes:
            warn(note)
        rows = {k: item for k, item in enumerate(found) if not isinstance(item, str)}
        return Bootstrap(
            estimate,
            pd.DataFrame(np.array([*rows.values()]), list(rows), estimate.index),
            len(reasons),
            tuple(notes),
        )

    @property
    def std_errors(self) -> pd.Series:
        """The standard deviations of the draws."""
        return self.draws.std(skipna=False)

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Percentile intervals, in the columns "lower" and "upper".

        Parameters
        ----------
        level
            The part of the draws that an interval holds, with equal tails.

        Examples
        --------
        >>> lower, upper = found.conf_int(0.9).iloc[0]
        """
        tail = (1 - checks.fraction("level", level)) / 2
        limits = np.quantile(self.draws.to_numpy(), [tail, 1 - tail], axis=0)
        return pd.DataFrame(limits.T, self.estimate.index, ["lower", "upper"])
