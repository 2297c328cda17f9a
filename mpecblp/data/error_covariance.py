"""MacKay and Miller's covariance restrictions, E[z·(ξω − c)] = 0."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpecblp.arrays import Array, Indices
from mpecblp.data.absorb import Absorber
from mpecblp.data.equation import Equation, warn_of_dropped
from mpecblp.data.instruments import expand_instruments
from mpecblp.data.markets import Markets
from mpecblp.economics.curves import Curve
from mpecblp.economics.moments import Cost, Moments, Scores, Sum, UtilityTimesCost
from mpecblp.economics.scores import Picker, ScoreForm
from mpecblp.errors import InputError
from mpecblp.memory import require_memory

MAX_LEVELS = 600  # of an equation's absorbed effects, since each then adds sums of its own


class ErrorCovariance(Moments):
    """An error is its outcome less basis·a: the terms times β or γ, and the absorbed effects.

    So z′(ξω) is a quadratic in both a, whose coefficients are sums over the markets. An outcome's
    sums are its own a, and then z times the other equation's basis.
    """

    scored = True

    def __init__(self, markets: Markets, equations: Sequence[Equation]) -> None:
        design, table, supply = markets.design, markets.table, markets.design.supply
        assert supply is not None
        self._equations, self._level, self.unit = (
            equations,
            supply.error_covariance,
            equations[1].unit,
        )
        instruments = expand_instruments(supply.covariance_instruments, table, design, False)
        labels, columns = zip(*(x for each in instruments for x in each.build()), strict=True)
        bare = replace(equations[1], name="covariance", absorb=Absorber((), table))
        self._own = bare.instrumented(labels, np.column_stack(columns))
        warn_of_dropped(self._own)
        self._effects = [_effects(each, len(labels)) for each in equations]

    @property
    def labels(self) -> list[str]:
        return self._own.labels

    @property
    def _bases(self) -> list[Array]:
        return [np.hstack([e.x, q]) for e, q in zip(self._equations, self._effects, strict=True)]

    @property
    def sums(self) -> list[Sum]:
        z, cost, found = self._own.z, self._equations[1].outcome, []
        for equation, effects, other in zip(
            self._equations, self._effects, self._bases[::-1], strict=True
        ):
            crossed = (column[:, None] * other for column in z.T)
            found.append(Sum(equation.outcome, np.hstack([0 * equation.x, effects, *crossed])))
        assert isinstance(cost, Cost)
        return [*found, Sum(UtilityTimesCost(cost), z)]

    def _lengths(self) -> list[int]:
        own, count = [basis.shape[1] for basis in self._bases], len(self.labels)
        return [own[0], count * own[1], own[1], count * own[0], count]

    def linear(self) -> tuple[Indices, Array]:
        (demand, supply), edges = self._equations, np.cumsum([0, *self._lengths()])
        rows = np.r_[
            np.arange(len(demand.parameters)), edges[2] + np.arange(len(supply.parameters))
        ]
        return np.r_[demand.parameters, supply.parameters], -np.eye(edges[-1])[:, rows]

    def curve(self, size: int) -> Curve:
        (left, right), z = self._bases, self._own.z
        squares = np.array([left.T @ (column[:, None] * right) for column in z.T])
        places = np.split(np.arange(size), np.cumsum(self._lengths())[:-1])
        return _Quadratic(squares, self._level * z.sum(axis=0), places)

    def spread(self, outcomes: Sequence[Array], params: Array, delta: Array) -> Scores:
        xi, omega = (e.errors(y, params) for e, y in zip(self._equations, outcomes, strict=False))
        return Scores(self._own.z, xi * omega - self._level)

    def score_form(self, pick: Picker) -> ScoreForm:
        xi, omega = pick.errors(0), pick.errors(1)
        return ScoreForm(self._own.z, 0 * xi, [(xi, omega)], -self._level)

    def declared(self) -> Array:
        return self._own.factor


@dataclass(frozen=True)
class _Quadratic:
    """m = Σzδc − (Σzδ·basis)b − (Σzc·basis)a + a′·squares·b − level, for each instrument z.

    With hundreds of absorbed levels, CasADi would take minutes to differentiate it.
    """

    squares: Array  # instruments × a × b
    level: Array
    places: list[Indices]  # in g: of a, δ's sums, b, the cost's sums, and those of their product

    def _parts(self) -> tuple[Indices, ...]:
        a, by_delta, b, by_cost, both = self.places
        return a, by_delta.reshape(len(both), len(b)), b, by_cost.reshape(len(both), len(a)), both

    def first(self, g: Array) -> tuple[Array, Array]:
        a, by_delta, b, by_cost, both = self._parts()
        slopes, rows = np.zeros((len(both), len(g))), np.arange(len(both))[:, None]
        slopes[:, a] = self.squares @ g[b] - g[by_cost]
        slopes[:, b] = g[a] @ self.squares - g[by_delta]
        slopes[rows, by_delta], slopes[rows, by_cost], slopes[rows, both[:, None]] = -g[b], -g[a], 1
        return g[both] + slopes[:, a] @ g[a] - g[by_delta] @ g[b] - self.level, slopes

    def second(self, g: Array, pull: Array) -> Array:
        a, by_delta, b, by_cost, _ = self._parts()
        half = np.zeros((len(g), len(g)))
        half[np.ix_(a, b)] = np.tensordot(pull, self.squares, 1)
        half[by_delta, b] = half[by_cost, a] = -pull[:, None]
        return half + half.T


def _effects(equation: Equation, instruments: int) -> Array:
    """An orthonormal basis for the dummies of its absorbed effects."""
    effects, rows = equation.absorb.effects.values(), len(equation.x)
    if (levels := sum(map(len, effects))) > MAX_LEVELS:
        raise InputError(
            f"`covariance_instruments` can be combined with absorbed effects of up to {MAX_LEVELS} "
            f"levels, and those of {equation.name} have {levels:,}."
        )
    if not levels:
        return np.empty((rows, 0))
    subject = f"Covariance restrictions with {levels} absorbed levels on {rows:,} rows"
    require_memory(3 * rows * levels * (2 + instruments), subject, "Absorb fewer effects.")
    dummies = np.hstack([np.eye(len(ids))[ids.codes] for ids in effects])
    return np.linalg.svd(dummies, full_matrices=False)[0][:, : equation.absorb.parameters]
