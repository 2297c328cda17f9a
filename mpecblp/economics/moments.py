"""Moments as small functions of sums over the markets:

g = Σ_markets z′·outcome − linear · parameters        m = F(g)
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from mpecblp.arrays import Array, Indices, Mask
from mpecblp.economics.curves import Curve, Traced
from mpecblp.economics.economy import Direct, Local, Market, Outcome
from mpecblp.economics.scores import Picker, ScoreForm, Support
from mpecblp.errors import InputError, listed
from mpecblp.graphs.matrix import Matrix

COST_FLOOR = 1e-3  # of the price: below it, log cost continues as a quadratic


@dataclass(frozen=True)
class Cost(Direct):
    """The price less the markup, or its logarithm."""

    in_logs: bool

    def of(self, market: Market) -> Local:
        cost = market.input("price", "J1") - market.markup.value
        if not self.in_logs:
            return Local(cost, {1: Matrix.of(-1.0)})
        # Below a floor the logarithm continues as its Taylor quadratic, so that a trial point
        # with a negative cost is a very bad point and not an undefined one.
        above = cost.at_least(market.input("cost_floor", "J1"))
        gap, inverse = cost / above - 1.0, above.reciprocal()
        value = above.log() + gap - gap * gap * 0.5
        return Local(value, {1: (gap - 1.0) * inverse}, {(1, 1): -inverse * inverse})


@dataclass(frozen=True)
class UtilityTimesCost(Direct):
    cost: Cost

    def of(self, market: Market) -> Local:
        delta, cost = market.input("delta", "J1"), self.cost.of(market)
        slope = cost.slopes[1]
        assert slope is not None
        bends = {pair: delta * bend for pair, bend in cost.bends.items()}
        bends[1, 0] = slope.spread(*delta.shape)
        return Local(delta * cost.value, {0: cost.value, 1: delta * slope}, bends)


@dataclass(frozen=True)
class Sum:
    """z′·outcome, over all rows. The outcome's graph may read further inputs, named here."""

    outcome: Outcome
    z: Array  # N × sums
    by_product: Mapping[str, Array] = field(default_factory=dict)  # a value a row, read as "J1"
    by_agent: Mapping[str, Array] = field(default_factory=dict)  # a value an agent, read as "1I"
    by_batch: Mapping[str, Sequence[Array]] = field(default_factory=dict)  # as the graph takes them


@dataclass(frozen=True)
class Scores:
    """Moments that are z′·errors over the rows, and so vary together with others of this kind."""

    z: Array
    errors: Array
    support: Support | None = None  # by default every row; in the others z and the errors are zero


class Moments(ABC):
    """One block of a problem's moments."""

    unit: float = 1.0  # the natural size of its sums
    scored: ClassVar[bool] = False  # whether its `spread` is `Scores`

    @property
    def side(self) -> int:
        """The equation whose degrees of freedom correct its scores."""
        return 0

    @property
    @abstractmethod
    def labels(self) -> Sequence[str]: ...

    @property
    @abstractmethod
    def sums(self) -> Sequence[Sum]: ...

    def linear(self) -> tuple[Indices, Array] | None:
        """Some parameters, and the matrix that times them is taken off the sums."""
        return None

    def function(self, g: Any) -> Any:
        """F, on a CasADi vector. Where it is g itself, `linear` parameters are concentrated out."""
        return g

    def curve(self, size: int) -> Curve | None:
        """F on its `size` sums, or None if it is g itself. A large F brings its own derivatives."""
        return None if type(self).function is Moments.function else Traced(self.function, size)

    @abstractmethod
    def spread(self, outcomes: Sequence[Array], params: Array, delta: Array) -> Scores | Array:
        """Given the outcome of each sum by row, the scores or a covariance of the block's own."""

    def score_form(self, pick: Picker) -> ScoreForm:
        """The same `Scores` with derivatives, for continuous updating and the robust tests."""
        raise InputError(
            f"The moments {listed(self.labels)} have no slopes by row, which this needs."
        )

    def first_weight(self) -> Array:
        return np.eye(len(self.labels))

    def declared(self) -> Array:
        """The matrix whose transpose turns these moments into N times those that users know."""
        return np.eye(len(self.labels))


def _spans(sizes: Sequence[int]) -> tuple[slice, ...]:
    return tuple(itertools.starmap(slice, itertools.pairwise([0, *itertools.accumulate(sizes)])))


class Stack:
    """All blocks of a problem with `parameters`, end to end."""

    def __init__(self, blocks: Sequence[Moments], parameters: int) -> None:
        self.blocks, self.sums = blocks, [each for block in blocks for each in block.sums]
        self.spans = _spans([each.z.shape[1] for each in self.sums])  # each sum's place in g
        sizes = [sum(each.z.shape[1] for each in block.sums) for block in blocks]
        self._places, self.size = _spans(sizes), sum(sizes)
        self.labels = [label for block in blocks for label in block.labels]
        counts, units = [len(block.labels) for block in blocks], [block.unit for block in blocks]
        self.rows = _spans(counts)  # each block's place in m
        self.sum_units, self.units = np.repeat(units, sizes), np.repeat(units, counts)
        self.linear = np.zeros((self.size, parameters))  # −∂g/∂parameters
        self.constant = np.zeros((len(self.labels), parameters))  # −∂m/∂parameters, if constant
        self.bent: Mask = np.zeros(parameters, dtype=bool)  # the parameters that go through an F
        self._curves = [block.curve(size) for block, size in zip(blocks, sizes, strict=True)]
        curved = [curve is not None for curve in self._curves]
        for block, place, rows, bends in zip(blocks, self._places, self.rows, curved, strict=True):
            if (found := block.linear()) is not None:
                self.linear[place, found[0]] = found[1]
                self.bent[found[0]] |= bends
                self.constant[rows] = 0.0 if bends else self.linear[place]
        self._curved = any(curved)
        self._last: tuple[bytes, Array, Array] | None = None

    def __reduce__(self) -> tuple[object, ...]:
        return Stack, (self.blocks, len(self.bent))

    def _at(self, g: Array) -> tuple[Array, Array]:
        """m and ∂m/∂g, which a search asks for many times at one point."""
        if (last := self._last) is None or last[0] != g.tobytes():
            m, slopes = np.empty(len(self.labels)), np.zeros((len(self.labels), self.size))
            for curve, place, rows in zip(self._curves, self._places, self.rows, strict=True):
                own = g[place]
                m[rows], slopes[rows, place] = (
                    curve.first(own) if curve else (own, np.eye(len(own)))
                )
            self._last = last = g.tobytes(), m, slopes
        return last[1], last[2]

    def values(self, g: Array) -> Array:
        """m."""
        return self._at(g)[0].copy() if self._curved else g

    def pushed(self, g: Array, change: Array) -> Array:
        """∂m/∂g · change."""
        return self._at(g)[1] @ change if self._curved else change

    def linear_slopes(self, g: Array, change: Array) -> Array:
        """∂m/∂g · change, but zero for an F without `linear`, which need not be defined at g."""
        found = np.zeros((len(self.labels), change.shape[1]))
        for curve, place, rows in zip(self._curves, self._places, self.rows, strict=True):
            if curve is None:
                found[rows] = change[place]
            elif self.linear[place].any():
                found[rows] = curve.first(g[place])[1] @ change[place]
        return found

    def pulled(self, g: Array, pull: Array) -> Array:
        """(∂m/∂g)′ · pull."""
        return self._at(g)[1].T @ pull if self._curved else pull

    def curvature(self, g: Array, pull: Array, change: Array | None = None) -> Array | float:
        """The Hessian of pull′·m in g, or along the columns of `change`."""
        if not self._curved:
            return 0.0
        hessian = np.zeros((self.size, self.size))
        for curve, place, rows in zip(self._curves, self._places, self.rows, strict=True):
            if curve is not None:
                hessian[place, place] = curve.second(g[place], pull[rows])
        return hessian if change is None else change.T @ hessian @ change

    def spreads(self, outcomes: Sequence[Array], params: Array) -> list[Scores | Array]:
        rest = iter(outcomes)
        found = [
            block.spread([next(rest) for _ in block.sums], params, outcomes[0])
            for block in self.blocks
        ]
        assert [isinstance(each, Scores) for each in found] == [b.scored for b in self.blocks]
        return found
