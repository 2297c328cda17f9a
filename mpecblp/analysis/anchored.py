"""Given costs or qualities at other parameters, such as those of a bootstrap draw."""

import numpy as np

from mpecblp.arrays import Array, Mask


class Anchored:
    """Values that stand in a fixed relation to those that the estimates imply.

    Each draw implies its own costs and ξ. Only those reproduce the data, so a given value that
    stayed put would count the draw's error as part of the change.
    """

    def __init__(self, given: Array, implied: Array) -> None:
        """Both are by row. `given` is NaN where none is given, and `implied` for an entrant."""
        self.given, self._implied = given, implied
        with np.errstate(all="ignore"):
            ratios = given / implied
        changed = np.isfinite(ratios) & ~np.isclose(ratios, 1, rtol=1e-9, atol=0)
        self._slopes = np.where(_repeated(ratios), ratios, 1.0)  # a factor, or else a difference
        is_level = changed.sum() > 1 and not np.ptp(given[changed])
        self._slopes[changed & (is_level | (given == 0))] = 0.0

    @property
    def is_scaled(self) -> Mask:
        """The values that are the implied ones times a positive factor, which others share."""
        return (self._slopes > 0) & ~np.isclose(self._slopes, 1, rtol=1e-9, atol=0)

    def at(self, implied: Array) -> Array:
        return self.given + np.nan_to_num(self._slopes * (implied - self._implied))


def _repeated(values: Array) -> Mask:
    """The finite values that another one equals, up to rounding."""
    order = np.flatnonzero(np.isfinite(values))
    order = order[np.argsort(values[order])]
    ties = np.isclose(values[order[1:]], values[order[:-1]], rtol=1e-13, atol=0)
    found = np.zeros(len(values), dtype=bool)
    found[order[1:][ties]] = found[order[:-1][ties]] = True
    return found
