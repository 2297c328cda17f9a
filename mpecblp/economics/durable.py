"""Demand for durable goods by a few types of consumer, who may wait (Dubé, Fox and Su 2012).

value of waiting   v_r(p) = b·E log(exp v_r(p′) + Σ_j exp(β_j + α_r p′_j + ξ′_j))
prices             p′ = intercepts + lags·p + ψ′,  with (ψ_j, ξ_j) jointly normal
"""

import functools
import itertools
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from mpecblp.arrays import Array
from mpecblp.economics.densities import log_determinant
from mpecblp.economics.logit import logit
from mpecblp.graphs.block import Block
from mpecblp.graphs.cells import ONE, Cell, Pool, derivatives
from mpecblp.graphs.matrix import Matrix


@functools.lru_cache(maxsize=16)
def period(products: int, types: int) -> Any:
    """One period, as a logit market whose agents are the types and whose outside good is waiting.

    Takes δ, prices, each type's α and value of waiting, and the log odds of each type's remaining
    mass against the last type's. Gives log(s/s₀), the log determinant of its Jacobian in δ, and
    the next period's log odds.
    """
    sizes = {
        "delta": products,
        "prices": products,
        "alpha": types,
        "waiting": types,
        "odds": types - 1,
    }
    delta, prices, alpha, waiting, odds = symbols = [ca.MX.sym(*item) for item in sizes.items()]
    mass = ca.exp(ca.vertcat(odds, 0) - ca.mmax(ca.vertcat(odds, 0)))
    market, w = Pool((products, types)), Matrix(mass / ca.sum1(mass)).T
    utility = Cell(Matrix(prices) * Matrix(alpha).T + Matrix(delta) - Matrix(waiting).T)
    choice = logit(utility, market)
    p, outside = choice.probabilities.value, choice.outside.value
    shares, outside_share = p @ w.T, outside @ w.T
    derivative = derivatives([choice.probabilities], {utility: ONE}, market)[0]
    assert derivative is not None
    jacobian = Block.over_agents(derivative, w, market.shape).matrix() / shares
    jacobian = jacobian + (outside * w) @ p.T / outside_share
    stay = -choice.inclusive_value.mx.T
    following = odds + stay[: types - 1, :] - stay[types - 1]
    outputs = [(shares / outside_share).log().mx, log_determinant(jacobian.mx), following]
    return ca.Function("period", symbols, outputs).expand()


@dataclass(frozen=True)
class Chebyshev:
    """Tensor polynomials of degree `order` in each price, on the box from `low` to `high`."""

    low: Array
    high: Array
    order: int

    @property
    def size(self) -> int:
        return int((self.order + 1) ** len(self.low))

    def basis(self, prices: Any) -> Any:
        """Points × size, for CasADi points × products."""
        factors = []
        for j, (low, high) in enumerate(zip(self.low, self.high, strict=True)):
            x = (2 * prices[:, j] - (low + high)) / (high - low)
            terms = [ca.DM.ones(x.shape), x]
            while len(terms) <= self.order:
                terms.append(2 * x * terms[-1] - terms[-2])
            factors.append(terms)
        return ca.horzcat(
            *(functools.reduce(ca.times, chosen) for chosen in itertools.product(*factors))
        )

    def at(self, prices: Array) -> Array:
        return np.asarray(self.basis(ca.DM(prices)).full())

    def grid(self, count: int) -> Array:
        """The products of `count` Chebyshev nodes in each price."""
        nodes = (1 + np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2
        return self.low + np.array(list(itertools.product(nodes, repeat=len(self.low)))) * (
            self.high - self.low
        )


@dataclass(frozen=True)
class Outlook:
    """What one type needs in order to look a period ahead, as CasADi expressions."""

    beta: Any  # J
    alpha: Any
    intercepts: Any  # J
    lags: Any  # J × J
    factor: Any  # the Cholesky factor of the covariance of (ψ, ξ)
    coefficients: Any  # of the value of waiting


def expected_value(
    outlook: Outlook, prices: Array, approximation: Chebyshev, rule: tuple[Array, Array]
) -> Any:
    """E log(exp v(p′) + Σ exp utility′) at each row of `prices`, by a rule's nodes and weights."""
    z, weights = rule
    points, factor = len(prices) * len(z), outlook.factor
    today, shocks = np.tile(prices, (len(z), 1)), ca.DM(np.repeat(z, len(prices), axis=0))

    def each(row: Any) -> Any:
        return ca.repmat(row.T, points, 1)

    tomorrow = (
        each(outlook.intercepts) + ca.mtimes(ca.DM(today), outlook.lags.T) + factor[0, 0] * shocks
    )
    waiting = ca.mtimes(approximation.basis(tomorrow), outlook.coefficients)
    gain = each(outlook.beta) + outlook.alpha * tomorrow + factor[1, 0] * shocks - waiting
    # The part of ξ′ that is independent of ψ′ separates from the prices.
    best = waiting + ca.mtimes(
        ca.log1p(ca.mtimes(ca.exp(gain), ca.exp(factor[1, 1] * ca.DM(z.T)))), ca.DM(weights)
    )
    return ca.mtimes(ca.reshape(best, len(prices), len(z)), ca.DM(weights))
