"""The nodes among which rule="auto" chooses, from coarse to fine.

A product of Gauss–Hermite rules, with more nodes for a taste that spreads utility more, is by far
the most accurate once it has enough nodes. Sobol's points do better before that: with many tastes,
or with few nodes and a large σ.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from mpecblp.arrays import Array, Indices

# By the number of tastes. With more than these, a product has too many nodes.
_LEAST_ORDER = {1: 15, 2: 5, 3: 4, 4: 3, 5: 2, 6: 2}
_HIGHEST_ORDER = 3000
_GOLDEN_ANGLE = math.atan(2 / (1 + math.sqrt(5)))  # at which no rows of a grid line up
_FIRST_POINTS = 256
_LEAST_POINTS = 32
_WIDEST = 1.3  # the standard deviation of Sobol's points for a taste that spreads utility much

# The budget of a fit. The rule that checks it has up to about four times as many nodes.
_MOST_NODES = 16_384
_MOST_CELLS = 30_000_000  # products × agents, over all markets
_MOST_CELLS_IN_A_MARKET = 1_000_000
_ALWAYS_AFFORDABLE = 256  # agents in a market
_FIRST_PART = 1 / 8  # of the budget, for the first search


@dataclass(frozen=True)
class ProductRule:
    """Gauss–Hermite nodes, `orders[k]` for taste k, without those that weigh under 10^−digits.

    The grid of two tastes may be turned by an `angle`. Each taste alone then has as many values as
    there are nodes, so that the rule holds up when either σ is large.
    """

    orders: tuple[int, ...]
    digits: float
    angle: float = 0.0

    @staticmethod
    def of(orders: tuple[int, ...]) -> ProductRule:
        """A rule of higher order also reaches further into the tails."""
        return ProductRule(orders, min(9 + max(orders) / 10, 20.0))

    @cached_property
    def nodes(self) -> tuple[Array, Array]:
        """The nodes (n × tastes) and their n weights."""
        points = np.empty((1, 0))
        weights = np.ones(1)
        for order in self.orders:
            abscissas, masses = _gauss_hermite(order)
            products = np.outer(weights, masses)
            earlier, own = np.nonzero(products >= 10.0**-self.digits)
            points = np.column_stack([points[earlier], abscissas[own]])
            weights = products[earlier, own]
        if self.angle:
            cosine = math.cos(self.angle)
            sine = math.sin(self.angle)
            points = points @ np.array([[cosine, sine], [-sine, cosine]])
        return points, weights / weights.sum()

    @property
    def size(self) -> int:
        return len(self.nodes[1])

    @property
    def can_grow(self) -> bool:
        return max(self.orders) < _HIGHEST_ORDER and self.size < _MOST_NODES * 8

    def finer(self) -> ProductRule:
        """About three times the nodes: more for every taste, and further out."""
        growth = min(3 ** (1 / len(self.orders)), 2.0)
        rule = ProductRule.of(tuple(max(round(growth * n), n + 1) for n in self.orders))
        return replace(rule, digits=max(rule.digits, self.digits) + 2, angle=self.angle)

    def mirrored(self, signs: Array) -> ProductRule:
        """With the nodes of each taste times its sign. Only a grid that is turned changes."""
        return replace(self, angle=self.angle * float(signs.prod()) + 0.0)


@dataclass(frozen=True)
class SobolRule:
    """Scrambled Sobol points ν with the standard deviations `widths`, which the weights undo.

    The weight is the standard normal density over the wider one, ∝ exp(−Σ_k ν_k²(1 − w_k⁻²)/2).
    A negative width mirrors the nodes of its taste.
    """

    size: int
    widths: tuple[float, ...]

    @cached_property
    def nodes(self) -> tuple[Array, Array]:
        """The nodes (n × tastes) and their n weights."""
        from scipy.special import ndtri
        from scipy.stats import qmc

        scramble = np.random.default_rng(self.size)  # so that no rule is a part of a finer one
        uniform = qmc.Sobol(len(self.widths), rng=scramble).random(self.size)
        standard = ndtri(np.clip(uniform, 1e-15, 1 - 1e-15))
        points = standard * self.widths
        weights = np.exp((standard**2 - points**2).sum(axis=1) / 2)
        return points, weights / weights.sum()

    @property
    def can_grow(self) -> bool:
        return self.size < _MOST_NODES * 8

    def finer(self) -> SobolRule:
        """Four times the points, scrambled anew."""
        return replace(self, size=4 * self.size)

    def mirrored(self, signs: Array) -> SobolRule:
        """With the nodes of each taste times its sign."""
        return replace(self, widths=tuple((signs * self.widths).tolist()))


NodeRule = ProductRule | SobolRule


@cache
def _gauss_hermite(order: int) -> tuple[Array, Array]:
    """For the standard normal, and exactly symmetric, so that σ and −σ are one model."""
    from scipy.special import roots_hermitenorm

    abscissas, masses = roots_hermitenorm(order)
    masses = masses + masses[::-1]
    return (abscissas - abscissas[::-1]) / 2, masses / masses.sum()


def affordable_nodes(products: Indices, agent_rows: Indices, part: float = 1.0) -> int:
    """The most nodes that a fit takes. Market t has `products[t]` and `agent_rows[t]`."""
    cells = products.astype(float) * agent_rows
    most = min(_MOST_NODES, _MOST_CELLS / cells.sum(), _MOST_CELLS_IN_A_MARKET / cells.max())
    return int(max(part * most, _ALWAYS_AFFORDABLE / agent_rows.max()))


def first_rule(tastes: int, products: Indices, agent_rows: Indices) -> NodeRule:
    """The rule on which a search begins. It must not mislead where σ turns out to be large."""
    most = affordable_nodes(products, agent_rows, _FIRST_PART)
    if tastes > 2:
        return sobol_rule(np.full(tastes, np.inf), min(most, _FIRST_POINTS))
    if tastes == 1:
        rules = [ProductRule((order,), 12.0) for order in (59, 21, 11, 7)]
    else:
        rules = [ProductRule((order, order), 7.0, _GOLDEN_ANGLE) for order in (13, 9, 7, 5)]
    return next((rule for rule in rules if rule.size <= most), rules[-1])


def sobol_rule(spreads: Array, most: int) -> SobolRule:
    """A power of two of points, up to `most`. They are wider where utility spreads more."""
    widest = min(_WIDEST, 1 + 1.5 / len(spreads))  # or the weights would be too uneven
    widths = np.round(1 + (widest - 1) * np.minimum(spreads / 2, 1), 1)
    size = 2 ** int(math.log2(max(most, _LEAST_POINTS)))
    return SobolRule(size, tuple(widths.tolist()))


def ladder(spreads: Array, least_order: int = 0) -> Iterator[NodeRule]:
    """Rules with ever more nodes, for tastes that spread utility by these standard deviations."""
    tastes = len(spreads)
    if tastes not in _LEAST_ORDER:
        for doublings in range(13):
            yield sobol_rule(spreads, _FIRST_POINTS * 2**doublings)
        return
    least = max(_LEAST_ORDER[tastes], least_order)
    relative = spreads / spreads.max() if spreads.max() > 0 else np.ones(tastes)
    growth = min(2 ** (1 / tastes), 1.4)
    highest = least
    while highest < _HIGHEST_ORDER:
        orders = np.maximum(np.round(1 + (highest - 1) * relative), least)
        yield ProductRule.of(tuple(int(order) for order in orders))
        highest = math.ceil(growth * highest)
