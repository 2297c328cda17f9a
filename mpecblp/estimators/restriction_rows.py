"""Restrictions as rows of the MPEC program, with derivatives by CasADi's own differentiation."""

from typing import Any

import casadi as ca
import numpy as np

from mpecblp.arrays import Array
from mpecblp.estimators.market_rows import MarketRows
from mpecblp.estimators.restrictions import Restrictions
from mpecblp.search.space import Space


class RestrictionRows:
    """The last rows of the program: the definition of each mean, then each restriction."""

    def __init__(
        self, restrictions: Restrictions | None, markets: MarketRows, space: Space
    ) -> None:
        self.items = restrictions.items if restrictions else []
        self.means = len(restrictions.means) if restrictions else 0
        sizes = [item.value.numel() for item in self.items]
        self.texts = np.repeat([item.text for item in self.items], sizes)
        floor = np.repeat([item.floor for item in self.items], sizes)
        self.limits = floor, np.repeat([item.ceiling for item in self.items], sizes)  # as declared
        self.first, params = markets.size + len(markets.sum_rows), markets.params
        self.rows = slice(self.first + self.means, self.first + self.means + sum(sizes))
        self.mean_columns = len(params) + self.first + np.arange(self.means)
        self.jacobian_entries = self.hessian_entries = np.arange(0), np.arange(0)
        if restrictions is None:
            return
        order = markets.system.problem.markets.input_order  # restrictions see the user's rows
        by_row = [markets.columns_of(name)[order] for name in restrictions.quantities]
        self._columns = np.concatenate([params, *by_row, self.mean_columns])
        self._unscale = np.concatenate([1 / space.scale, np.ones(len(self._columns) - len(params))])
        pieces = [symbol - definition for symbol, definition in restrictions.means]
        self._differentiate(
            ca.vertcat(*restrictions.symbols), pieces + [i.value for i in self.items]
        )
        rows, columns = (
            np.array(x, dtype=int) for x in self._jacobian.sparsity_out(0).get_triplet()
        )
        self.jacobian_entries = self.first + rows, self._columns[columns]
        # Which restrictions involve more than the parameters.
        self.economic = np.isin(self.means + np.arange(sum(sizes)), rows[columns >= len(params)])
        self.linear = not restrictions.quantities and not self._hessian.nnz_out(0)
        pairs = np.array(self._hessian.sparsity_out(0).get_triplet(), dtype=int).reshape(2, -1)
        self.hessian_entries = self._columns[pairs].max(axis=0), self._columns[pairs].min(axis=0)
        self._first, self._second = self._unscale[columns], self._unscale[pairs].prod(axis=0)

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

    def with_means(self, x: Array) -> Array:
        x = x.copy()
        for k, column in enumerate(self.mean_columns):  # a mean may use the ones before it
            x[column] -= self.values(x)[k]
        return x

    def values(self, x: Array) -> Array:
        return self._call(self._values, x) if self.items else np.zeros(0)

    def jacobian(self, x: Array) -> Array:
        return self._call(self._jacobian, x) * self._first if self.items else np.zeros(0)

    def matrix(self, x: Array) -> Any:
        """These rows of the Jacobian, as a sparse matrix."""
        from scipy import sparse

        (rows, columns), shape = self.jacobian_entries, (self.rows.stop - self.first, len(x))
        return sparse.csr_array((self.jacobian(x), (rows - self.first, columns)), shape)

    def units(self, x: Array, variables: Array) -> tuple[Array, Array]:
        """The variables' units with the means', and these rows': what unit steps move them by."""
        if not self.items:
            return variables, np.zeros(0)
        sizes, variables = abs(self.matrix(x)), variables.copy()
        variables[self.mean_columns] = 0.0
        for k, column in enumerate(self.mean_columns):
            variables[column] = (sizes[[k]] @ variables).item() or 1.0
        found = sizes @ variables
        return variables, np.where(np.isfinite(found) & (found > 0), found, 1.0)

    def hessian(self, x: Array, multipliers: Array) -> Array:
        if not self.items:
            return np.zeros(0)
        return self._call(self._hessian, x, multipliers[self.first :]) * self._second

    def hessian_matrix(self, x: Array, multipliers: Array) -> Any:
        """Both triangles, as a sparse matrix."""
        from scipy import sparse

        (i, j), entries = self.hessian_entries, self.hessian(x, multipliers)
        both = np.tile(entries / (1 + (i == j)), 2), (np.append(i, j), np.append(j, i))
        return sparse.csr_array(both, (len(x), len(x)))
