"""Whose profits each price is set to maximise."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mpecblp.arrays import Array
from mpecblp.data.ids import key
from mpecblp.data.markets import Batch, Markets
from mpecblp.errors import InputError, nearest


class Ownership:
    """The J × J matrix O of profit weights, held as two J × F factors for a market's F firms."""

    def __init__(self, markets: Markets, purpose: str, weights: Mapping[Any, Any] | None) -> None:
        self.firms = markets.firms(purpose)
        self.local = markets.within_market(self.firms)
        self._weights: Array | None = None
        if weights:
            self._weights = np.eye(len(self.firms))
            for setter, row in weights.items():
                for other, weight in row.items():
                    self._weights[self._code(setter), self._code(other)] = weight
            if (np.diag(self._weights) != 1).any():
                raise InputError("In `ownership`, each firm's weight on its own profit must be 1.")

    def _code(self, firm: Any) -> int:
        if key(firm) not in self.firms.positions:
            hint = nearest(firm, self.firms.labels)
            raise InputError(f"`ownership` names the firm {firm!r}, which has no product. {hint}")
        return self.firms.positions[key(firm)]

    def inputs(self, batch: Batch) -> dict[str, Array]:
        """O = profit_weights · firms′."""
        local = self.local[batch.rows].reshape(-1, batch.products)
        member = (local[..., None] == np.arange(local.max() + 1)).astype(float)
        if self._weights is None:
            return {"firms": member, "profit_weights": member}
        codes = self.firms.codes[batch.rows].reshape(local.shape)
        present = np.zeros((len(local), member.shape[2]), dtype=np.intp)
        np.put_along_axis(present, local, codes, axis=1)
        return {
            "firms": member,
            "profit_weights": self._weights[codes[..., None], present[:, None]],
        }
