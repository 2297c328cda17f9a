"""The parametric bootstrap: draw parameters from their estimated distribution."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mpecblp.arrays import Array
from mpecblp.errors import ConvergenceError, InputError, warn
from mpecblp.estimators.boundary import ZeroColumns
from mpecblp.search.space import Space
from mpecblp.spec import checks


def parameter_draws(
    params: Array, cov: Array, space: Space, zero: ZeroColumns, count: int, seed: int
) -> list[Array]:
    """Normal draws, moved back inside the bounds. Draw k depends on the seed and k alone."""
    if not np.isfinite(cov).all():
        raise InputError("Some parameter has no standard error, so there is nothing to draw from.")
    values, vectors = np.linalg.eigh(cov * np.outer(space.scale, space.scale))
    root = (vectors * np.sqrt(values.clip(0))) @ vectors.T / space.scale[:, None]
    normals = (np.random.default_rng([seed, k]).standard_normal(len(params)) for k in range(count))
    return [space.clip(zero.moved(params, root @ z, cov)) for z in normals]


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

    @staticmethod
    def of(estimate: pd.Series, found: Sequence[np.ndarray | str]) -> Bootstrap:
        """Gather the draws, with a warning if some failed. `Fit.bootstrap` calls this.

        Parameters
        ----------
        estimate, found
            The quantity at the estimate, and each draw's values or the reason why it has none.

        Examples
        --------
        >>> first_five = found.of(found.estimate, list(found.draws.to_numpy()[:5]))
        """
        reasons = [item for item in found if isinstance(item, str)]
        if len(found) - len(reasons) < 2:
            raise ConvergenceError(f"Nearly every bootstrap draw failed. The first: {reasons[0]}")
        if reasons:
            warn(
                f"{len(reasons)} of {len(found)} bootstrap draws failed and are left out, so the "
                f"intervals may be too narrow. The first: {reasons[0]}"
            )
        rows = {k: item for k, item in enumerate(found) if not isinstance(item, str)}
        return Bootstrap(
            estimate,
            pd.DataFrame(np.array([*rows.values()]), list(rows), estimate.index),
            len(reasons),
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
