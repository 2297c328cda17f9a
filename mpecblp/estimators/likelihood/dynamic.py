"""The likelihood of the durable-goods model, with its share, mass and Bellman equations."""

import itertools
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from mpecblp.arrays import Array, Indices
from mpecblp.data.integration import quadrature
from mpecblp.data.panel import Panel
from mpecblp.economics import densities as terms
from mpecblp.economics.durable import Chebyshev, Outlook, expected_value, period
from mpecblp.estimators.likelihood.criterion import Likelihood
from mpecblp.runtime import Progress
from mpecblp.solvers.linalg import SparseFactor
from mpecblp.solvers.pieces import Piece, PieceProgram
from mpecblp.spec.dynamics import Dynamics
from mpecblp.spec.methods import NFXP

_MARGIN = 0.25  # of the range of each price, added on both sides of the approximation's domain


@dataclass(frozen=True)
class Layout:
    """The parameters: β, α, the log odds of the initial masses, the price process, the errors."""

    products: int
    types: int

    def split(self, params: Any) -> list[Any]:
        j, r = self.products, self.types
        edges = np.cumsum([0, j, r, r - 1, j, j * j, 3]).tolist()
        return [
            params[a:b] if isinstance(params, np.ndarray) else params[a:b, :]
            for a, b in itertools.pairwise(edges)
        ]

    @property
    def size(self) -> int:
        return self.products * (self.products + 2) + 2 * self.types + 2

    def labels(self, names: list[str]) -> list[str]:
        found = [f"beta[{j}]" for j in names] + [f"alpha[{r + 1}]" for r in range(self.types)]
        found += [f"mass[{r + 1}]" for r in range(self.types - 1)] + [
            f"price_intercept[{j}]" for j in names
        ]
        return (
            found
            + [f"price_lag[{j},{k}]" for j in names for k in names]
            + terms.covariance_labels(["psi", "xi"])
        )

    def reported(self) -> Any:
        """A function of the parameters that gives them as they are labelled, and its Jacobian."""
        params = ca.MX.sym("params", self.size)
        beta, alpha, odds, intercepts, lags, errors = self.split(params)
        masses = ca.exp(odds) / (1 + ca.sum1(ca.exp(odds)))
        values = ca.vertcat(
            beta,
            alpha,
            masses,
            intercepts,
            lags,
            terms.covariance_entries(terms.cholesky_factor(errors, 2)),
        )
        return ca.Function("reported", [params], [values, ca.jacobian(values, params)])

    def units(self, price: float) -> Array:
        """What multiplies each labelled parameter when prices are multiplied by `price`."""
        j, r = self.products, self.types
        return price ** np.repeat([0.0, -1, 0, 1, 0, 2, 1, 0], [j, r, r - 1, j, j * j, 1, 1, 1])

    def from_reported(self, values: Array) -> Array:
        *first, masses, intercepts, lags, (a, b, c) = self.split(values)
        errors = terms.cholesky_entries(np.array([[a, b], [b, c]]))
        return np.concatenate(
            [*first, np.log(masses / (1 - masses.sum())), intercepts, lags, errors]
        )

    def ordered(self, params: Array) -> Array:
        """The same model with its types from the least to the most averse to price."""
        beta, alpha, odds, *rest = self.split(params)
        order = np.argsort(-alpha, kind="stable")
        odds = np.append(odds, 0.0)[order]
        return np.concatenate([beta, alpha[order], odds[:-1] - odds[-1], *rest])


def domain(prices: Array, order: int) -> Chebyshev:
    margin = _MARGIN * np.ptp(prices, axis=0)
    return Chebyshev(prices.min(axis=0) - margin, prices.max(axis=0) + margin, order)


def newton(piece: Piece, x: Array, tolerance: float) -> Array | None:
    """Solve a piece's equations for the unknowns of the same indices, with the rest of x held."""
    from scipy import sparse

    own, x = piece.rows.ravel(), x.copy()
    residual = piece.values(x)[1].ravel()
    for _ in range(60):
        if not (norm := np.linalg.norm(residual)) > 0 or np.abs(residual).max() <= tolerance:
            return x if np.isfinite(norm) else None
        rows, columns = piece.jacobian_entries()
        jacobian = sparse.csr_array(
            (piece.jacobian(x), (rows.ravel(), columns.ravel())), (len(x),) * 2
        )
        try:
            step = SparseFactor(jacobian[own][:, own]).solve(residual)
        except RuntimeError:
            return None
        for length in 0.5 ** np.arange(20):
            trial = x.copy()
            trial[own] -= length * step
            found = piece.values(trial)[1].ravel()
            if np.linalg.norm(found) < norm:
                break
            if np.abs(residual).max() < 1e-10:  # rounding rules
                return x
        else:
            return None
        x, residual = trial, found
    return None


class Bellman:
    """Each type's Chebyshev coefficients equal the least-squares fit of b·E[…] on the grid."""

    def __init__(
        self, layout: Layout, dynamics: Dynamics, approximation: Chebyshev, first_parameter: int
    ) -> None:
        self.layout, self.dynamics, self.approximation = layout, dynamics, approximation
        self.rows = np.arange(layout.types * approximation.size).reshape(layout.types, -1)
        beta, alpha, _, *process = layout.split(first_parameter + np.arange(layout.size))
        self.columns = np.array(
            [
                np.concatenate([own, beta, [a], *process])
                for own, a in zip(self.rows, alpha, strict=True)
            ]
        )
        self.local = ca.MX.sym("local", self.columns.shape[1])
        grid = approximation.grid(dynamics.grid)
        fitted = ca.mtimes(ca.DM(np.linalg.pinv(approximation.at(grid))), self._value(grid))
        self.piece = Piece(
            self.local, 0, self.local[: approximation.size] - fitted, self.columns, self.rows
        )

    def _value(self, prices: Array) -> Any:
        j = self.layout.products
        edges = np.cumsum([0, self.approximation.size, j, 1, j, j * j, 3]).tolist()
        coefficients, beta, alpha, intercepts, lags, errors = ca.vertsplit(self.local, edges)
        outlook = Outlook(
            beta,
            alpha,
            intercepts,
            ca.reshape(lags, j, j).T,
            terms.cholesky_factor(errors, 2),
            coefficients,
        )
        rule = quadrature("gauss_hermite", self.dynamics.nodes, j)
        return self.dynamics.discount * expected_value(outlook, prices, self.approximation, rule)

    def solve(self, x: Array, tolerance: float, warm: bool) -> Array | None:
        if warm and (found := newton(self.piece, x, tolerance)) is not None:
            return found
        x = x.copy()
        x[self.rows] = 0.0
        for _ in range(30):  # value iteration brings Newton's method within reach
            x[self.rows] -= self.piece.values(x)[1]
        return newton(self.piece, x, tolerance)

    def waiting(self, x: Array, prices: Array) -> Array:
        """Rows of prices × types."""
        return self.approximation.at(prices) @ x[self.rows].T

    def error(self, x: Array, prices: Array) -> float:
        """The largest error of the Bellman equation at these prices, which are not on the grid."""
        implied = ca.Function("bellman", [self.local], [self._value(prices)])(
            x[self.columns].T
        ).full()
        return float(np.abs(self.waiting(x, prices) - implied).max())


class DynamicLikelihood(Likelihood):
    """x = (Chebyshev coefficients, δ by period, the types' log odds after period one, parameters).

    A market's first period has no lagged price, so the likelihood is conditional on it.
    """

    def __init__(self, panel: Panel, dynamics: Dynamics, progress: Progress) -> None:
        self.panel, (periods, products) = panel, panel.prices.shape
        self.layout = layout = Layout(products, dynamics.types)
        approximation, later = domain(panel.prices, dynamics.order), np.flatnonzero(~panel.first)
        edges = np.cumsum(
            [layout.types * approximation.size, periods * products, len(later) * (layout.types - 1)]
        )
        self.delta = np.arange(edges[0], edges[1]).reshape(periods, products)
        self.states = int(edges[2])
        self.odds = np.tile(layout.split(self.states + np.arange(layout.size))[2], (periods, 1))
        self.odds[later] = np.arange(edges[1], edges[2]).reshape(len(later), layout.types - 1)
        self.bellman = Bellman(layout, dynamics, approximation, self.states)
        self.markets = self._markets(later)
        unbounded = np.full(layout.size, np.inf)
        pieces = [self.bellman.piece, self.markets]
        super().__init__(
            PieceProgram(pieces, self.states, -unbounded, unbounded), unbounded, (), progress
        )

    def _markets(self, later: Indices) -> Piece:
        panel, layout, (periods, products) = self.panel, self.layout, self.panel.prices.shape
        x = ca.MX.sym("x", self.states + layout.size)

        def gathered(index: Indices) -> Any:
            """One column for each row of `index`."""
            return ca.reshape(x[index.ravel().tolist(), :], index.shape[1], len(index))

        beta, alpha, _, intercepts, lags, errors = layout.split(x[self.states :])
        delta, odds, prices = gathered(self.delta), gathered(self.odds), ca.DM(panel.prices.T)
        waiting = ca.mtimes(
            ca.DM(self.bellman.approximation.at(panel.prices)), gathered(self.bellman.rows)
        ).T
        predicted, log_det, following = period(products, layout.types).map(periods)(
            delta, prices, alpha, waiting, odds
        )
        now, before = later.tolist(), (later - 1).tolist()
        psi = (
            prices[:, now]
            - intercepts
            - ca.mtimes(ca.reshape(lags, products, products).T, prices[:, before])
        )
        errors_now = [ca.vec(psi), ca.vec(delta[:, now] - beta)]
        objective = terms.negative_log_density(
            errors_now, terms.cholesky_factor(errors, 2)
        ) + ca.sum2(log_det[:, now])
        objective += terms.log_jacobian_constant(
            panel.shares[later], 1 - panel.shares[later].sum(axis=1)
        )
        residual = ca.vertcat(
            ca.vec(predicted - panel.log_odds.T), ca.vec(odds[:, now] - following[:, before])
        )
        rows = np.arange(self.delta[0, 0], self.states)
        return Piece(x, objective, residual, np.arange(x.numel())[None], rows[None])

    def restore(self, params: Array, near: Array | None, inner: NFXP) -> Array | None:
        """The two nested loops: the Bellman equation, then the shares and masses."""
        x = np.r_[np.zeros(self.states) if near is None else near[: self.states], params]
        solved = self.bellman.solve(x, inner.inner_tol, near is not None)
        if solved is None:
            return None
        found = None if near is None else newton(self.markets, solved, inner.inner_tol)
        return (
            found
            if found is not None
            else newton(self.markets, self._period_by_period(solved), inner.inner_tol)
        )

    def _period_by_period(self, x: Array) -> Array:
        """A start for the shares and masses, by the contraction on each period in turn."""
        panel, alpha = self.panel, self.layout.split(x[self.states :])[1]
        function, waiting = (
            period(self.layout.products, self.layout.types),
            self.bellman.waiting(x, panel.prices),
        )
        x, rows = x.copy(), np.flatnonzero(panel.first)
        while len(rows):
            delta = (
                panel.log_odds[rows]
                - panel.prices[rows] * alpha.mean()
                + waiting[rows].mean(axis=1, keepdims=True)
            )
            given = [
                ca.DM(v)
                for v in (panel.prices[rows].T, alpha, waiting[rows].T, x[self.odds[rows]].T)
            ]
            for _ in range(200):
                predicted, _, following = function(delta.T, *given)
                delta += (gap := panel.log_odds[rows] - predicted.full().T)
                if not np.abs(gap).max() > 1e-3:
                    break
            x[self.delta[rows]] = delta
            goes_on = ~np.append(panel.first, True)[rows + 1]
            rows = rows[goes_on] + 1
            x[self.odds[rows]] = following.full().T.reshape(len(goes_on), -1)[goes_on]
        return x

    def automatic_start(self) -> Array:
        """The price process by OLS, and tastes from static logit instrumented by lagged prices."""
        panel, layout, later = self.panel, self.layout, np.flatnonzero(~self.panel.first)
        lagged = np.column_stack([np.ones(len(later)), panel.prices[later - 1]])
        process = np.linalg.lstsq(lagged, panel.prices[later])[0]
        expected = lagged @ process
        moved, odds = expected - expected.mean(axis=0), panel.log_odds[later]
        slope = min((moved * odds).sum() / (moved**2).sum(), -0.1 / panel.prices.std())
        alpha = slope * (
            np.linspace(0.9, 1.8, layout.types) if layout.types > 1 else np.array([1.2])
        )
        xi = odds - slope * panel.prices[later]
        errors = np.cov((panel.prices[later] - expected).ravel(), (xi - xi.mean(axis=0)).ravel())
        parts = [
            xi.mean(axis=0) + 5 * self.bellman.dynamics.discount,
            alpha,
            np.zeros(layout.types - 1),
            process[0],
            process[1:].T.ravel(),
        ]
        return np.concatenate(
            [*parts, terms.cholesky_entries(errors + 1e-6 * np.diag(np.diag(errors)))]
        )
