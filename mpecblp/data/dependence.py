"""The groups of rows within which the scores of the moments may be correlated."""

from dataclasses import dataclass

import numpy as np

from mpecblp.arrays import Indices, Mask
from mpecblp.data.innovations import Innovations
from mpecblp.data.problem import Problem

_LONG = 10  # periods: in a series this long, taking out its mean hardly correlates the innovations
_MANY_SERIES = 50  # to cluster by, where the rows would serve too
_FEWEST_SERIES = 15  # to cluster by, where nothing else serves


@dataclass(frozen=True)
class Grouping:
    """How a `covariance` is formed. `kind` is "clustered" also where "robust" is by series."""

    kind: str
    codes: Indices  # each row's cluster
    used: Mask  # the rows that have a moment
    misses_serial: bool = False  # whether it ignores a correlation over time that the model implies

    @property
    def sizes(self) -> Indices:
        """The rows with a moment in each cluster that has any."""
        sizes = np.bincount(self.codes[self.used])
        return sizes[sizes > 0]

    @property
    def count(self) -> int:
        return len(self.sizes)


def grouping(problem: Problem, kind: str) -> Grouping:
    """For the declared kind of covariance or weight.

    Differenced innovations, and the levels of an autocorrelated error, are correlated over time by
    construction. "robust" then clusters by series, as Arellano and Bond (1991) do.
    """
    blocks = [block for block in problem.further if isinstance(block, Innovations)]
    if not blocks:
        return Grouping(kind, problem.clusters, np.ones(len(problem.shares), dtype=bool))
    used = np.any([block.support.rows for block in blocks], axis=0)
    serial = [block for block in blocks if block.is_serial]
    if not serial:
        return Grouping(kind, problem.clusters, used)
    series = serial[0].series
    are_differences = all(block.kind == "differenced" for block in serial)
    rows_serve = are_differences and serial[0].mean_spell >= _LONG
    if kind == "unadjusted":  # which is exact for differences of independent innovations
        return Grouping(kind, problem.clusters, used, not are_differences)
    if kind == "clustered":
        pairs = np.unique(np.column_stack([series, problem.clusters])[used], axis=0)
        holds_series = len(pairs) == len(np.unique(pairs[:, 0]))
        return Grouping(kind, problem.clusters, used, not (holds_series or rows_serve))
    by_series = Grouping("clustered", series, used)
    moments = sum(len(block.labels) for block in blocks)
    if by_series.count >= max(_MANY_SERIES if rows_serve else _FEWEST_SERIES, 2 * moments):
        return by_series
    return Grouping(kind, problem.clusters, used, not rows_serve)
