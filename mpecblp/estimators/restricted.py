"""Restrictions as rows of the MPEC program, with derivatives by CasADi's own differentiation."""

from typing import Any

import casadi as ca
import numpy as np

from mpecblp.arrays import Array, Indices
from mpecblp.estimators.market_constraints import MarketConstraints
from mpecblp.estimators.restrictions import Restrictions
from mpecblp.estimators.space import Space
from mpecblp.solvers.program import Pattern


class RestrictionRows:
    """The last rows of the program: the definition of each mean, then each restriction."""

    def __init__(
        self,
        restrictions: Restrictions | None,
        markets: MarketConstraints,
        space: Space,
        params: Indices,
        jacobian: Pattern,
        hessian: Pattern,
    ) -> None:
        self.items = restrictions.items if restrictions else []
        self.means = len(restrictions.means) if restrictions else 0
        sizes = [item.value.numel() for item in self.items]
        self.floor = np.repeat([0.0, *(item.floor for item in self.items)], [self.means, *sizes])
        self.ceiling = np.repeat(
            [0.0, *(item.ceiling for item in self.items)], [self.means, *sizes]
        )
        moments = len(markets.system.offset)
        self.first = markets.size + moments
        self.rows = np.split(self.first + self.means + np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        self.mean_columns = params[-1] + 1 + moments + np.arange(self.means)
        if restrictions is None:
            return
        by_row = [self._columns_of(markets, name) for name in restrictions.quantities]
        self._columns = np.concatenate([params, *by_row, self.mean_columns])
        self._unscale = np.concatenate([1 / space.scale, np.ones(len(self._columns) - len(params))])
        pieces = [symbol - definition for symbol, definition in restrictions.means]
        self._differentiate(
            ca.vertcat(*restrictions.symbols), pieces + [i.value for i in self.items]
        )
        rows, columns = (
            np.array(x, dtype=int) for x in self._jacobian.sparsity_out(0).get_triplet()
        )
        self._entries = rows, self._columns[columns]
        # Which restrictions involve more than the parameters.
        self.economic = np.isin(self.means + np.arange(sum(sizes)), rows[columns >= len(params)])
        self.linear = not restrictions.quantities and not self._hessian.nnz_out(0)
        self._first = (
            jacobian.add(self.first + rows, self._columns[columns]),
            self._unscale[columns],
        )
        pairs = np.array(self._hessian.sparsity_out(0).get_triplet(), dtype=int).reshape(2, -1)
        place = hessian.add(*np.sort(self._columns[pairs], axis=0)[::-1])
        self._second = place, self._unscale[pairs].prod(axis=0)

    @staticmethod
    def _columns_of(markets: MarketConstraints, name: str) -> Indices:
        """Where a quantity's unknowns are in x, in the order of the user's rows."""
        block = markets.system.unknowns.index(name)
        columns = np.concatenate([blocks[block].ravel() for blocks in markets.indices])
        return columns[markets.system.problem.markets.input_order]

    def _differentiate(self, v: Any, pieces: list[Any]) -> None:
        values = ca.vertcat(*pieces)
        multipliers = ca.MX.sym("multipliers", values.numel())
        # One piece at a time: a mean's dense row beside a parameter's dense column would need a
        # sweep for every product.
        jacobian = ca.vertcat(*(ca.jacobian(piece, v) for piece in pieces))
        hessian = ca.tril(ca.hessian(ca.dot(multipliers, values), v)[0])
        self._values = ca.Function("restrictions", [v], [values])
        self._jacobian = ca.Function("jacobian", [v], [jacobian])
        self._hessian = ca.Function("hessian", [v, multipliers], [hessian])

    def _call(self, function: Any, x: Array, *rest: Array) -> Array:
        return np.array(function(x[self._columns] * self._unscale, *rest).nonzeros())

    def set_means(self, x: Array) -> None:
        for k, column in enumerate(self.mean_columns):  # a mean may use the ones before it
            x[column] -= self._call(self._values, x)[k]

    def evaluate(self, x: Array, out: Array) -> None:
        if self.items:
            out[self.first :] = self._call(self._values, x)

    def jacobian(self, x: Array, out: Array) -> None:
        if self.items:
            out[self._first[0]] = self._call(self._jacobian, x) * self._first[1]

    def matrix(self, x: Array) -> Any:
        """These rows of the Jacobian, as a sparse matrix."""
        from scipy import sparse

        entries = self._call(self._jacobian, x) * self._first[1]
        return sparse.csr_array((entries, self._entries), (len(self.floor), len(x)))

    def measure(self, x: Array, variables: Array, rows: Array) -> None:
        """Fill in the units of the means and of these rows: what unit steps in x move them by."""
        if not self.items:
            return
        sizes = abs(self.matrix(x))
        variables[self.mean_columns] = 0.0
        for k, column in enumerate(self.mean_columns):
            variables[column] = (sizes[[k]] @ variables).item() or 1.0
        found = sizes @ variables
        rows[self.first :] = np.where(np.isfinite(found) & (found > 0), found, 1.0)

    def hessian(self, x: Array, multipliers: Array, out: Array) -> None:
        if self.items:
            out[self._second[0]] = (
                self._call(self._hessian, x, multipliers[self.first :]) * self._second[1]
            )
