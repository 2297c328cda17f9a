"""Sums and means of rows by a label, which need no frame."""

import numpy as np
import pandas as pd

from mpecblp.arrays import Array


class Groups:
    def __init__(self, by: pd.Series) -> None:
        try:
            groups = by.groupby(by)
            self.labels = groups.size().index
        except TypeError:  # ids of mixed types have no order
            groups = by.groupby(by, sort=False)
            self.labels = groups.size().index
        self._codes = groups.ngroup().to_numpy()

    def total(self, values: np.ndarray) -> Array:
        """A sum with an unknown part is unknown."""
        return np.bincount(self._codes, values, len(self.labels)).astype(float)

    def mean(self, values: Array) -> Array:
        """Of the values that are known."""
        known = ~np.isnan(values)
        with np.errstate(invalid="ignore"):
            return self.total(np.where(known, values, 0)) / self.total(known)
