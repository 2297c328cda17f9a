"""The model at many parameters near one point, as the bootstrap and a posterior need it."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from mpecblp.analysis.anderson import Anderson
from mpecblp.analysis.state import DemandState
from mpecblp.api import fitting
from mpecblp.api.fitting import Fitted, Prepared
from mpecblp.arrays import Array
from mpecblp.data.problem import Problem
from mpecblp.errors import ConvergenceError
from mpecblp.estimators.system import System
from mpecblp.graphs.graph import Values
from mpecblp.markets.inversion import ShareEquations, Start
from mpecblp.markets.shard import Shard, Solved, _invert, solve_shard
from mpecblp.runtime import Runtime
from mpecblp.search.criterion import TIGHT
from mpecblp.spec.methods import FitOptions

_MANY = 100  # unknowns in a market, above which its Jacobian costs more than it saves
_STEPS = 300


class Draws:
    """Every draw starts from the `centre`, so none depends on another or on where it runs.

    `weight` is W, or None for the 2SLS weight.
    """

    def __init__(
        self,
        prepared: Prepared,
        problem: Problem,
        options: FitOptions,
        weight: Array | None,
        centre: DemandState,
        threads: int | None,
    ) -> None:
        self.prepared, self.problem, self.options, self.weight = prepared, problem, options, weight
        self.centre, self.threads, self.system = centre, threads, System(problem, Runtime())
        shards = self.system.shards
        with centre.setting.running(threads) as runtime:
            self._near = runtime.map(self._start, range(len(shards)), shards)

    def _start(self, k: int, shard: Shard) -> Solved | Array | None:
        """A small market's solution with its derivatives, or just a large one's unknowns."""
        centre, theta = self.centre, self.system.view.theta(self.centre.params)
        values = centre.values(k, {})
        y = values["delta"]
        if shard.form.axis == "I":
            y = centre.graph.run(values, centre.graph.inclusive_values())[0].swapaxes(1, 2)
        return y if y.shape[1] > _MANY else solve_shard(shard, theta, Start(y), TIGHT)

    def at(self, params: Array) -> "Drawn":
        """Inverts the shares, and leaves all else until it is asked for."""
        problem, system = self.problem, self.system
        if system.closed_form:
            delta = problem.logit_delta - problem.within_nests @ params[problem.design.rho]
            return Drawn(self, params, delta, [])
        with self.centre.setting.running(self.threads) as runtime:
            invert = partial(_inverted, system.view.theta(params))
            deltas, kept = zip(*runtime.map(invert, system.shards, self._near), strict=True)
        return Drawn(self, params, np.concatenate(deltas), list(kept))


def _without_jacobians(theta: Array, shard: Shard, y: Array) -> Values | None:
    """The accelerated contraction, to the tolerance of every other inversion."""
    equations = ShareEquations(shard.form, {**shard.data, "theta": theta}, True)
    anderson, everywhere = Anderson(np.full(len(y), y.shape[1])), np.ones(len(y), dtype=bool)
    for _ in range(_STEPS):
        c = equations.residual(y)
        if not np.isfinite(errors := np.abs(c).max(axis=1, keepdims=True)).all():
            break
        if not (open_ := errors > np.maximum(TIGHT.inner_tol, equations.rounding(y))).any():
            return equations.at(y)
        step = -equations.damping * c * open_
        y = y + anderson.move(y.ravel(), step.ravel(), everywhere).reshape(y.shape)
    return None


def _solution(theta: Array, shard: Shard, near: Solved | Array | None) -> Values | None:
    if isinstance(near, np.ndarray):
        return _without_jacobians(theta, shard, near)
    found = _invert(shard, theta, near, TIGHT)
    return found[0] if found else None


def _inverted(theta: Array, shard: Shard, near: Solved | Array | None) -> tuple[Array, Values]:
    """δ, and the probabilities if they came with it. A warm start that fails is made cold."""
    form = shard.form
    with np.errstate(all="ignore"):
        values = _solution(theta, shard, near) or _solution(theta, shard, None)
    if values is None or not np.isfinite(delta := form.run(values, form.outcome(0))[0]).all():
        raise ConvergenceError(fitting.UNSOLVED)
    names = form.anchors if shard.keep and form.axis == "J" else ()
    return delta.ravel(), {name: values[name] for name in names}


@dataclass(frozen=True)
class Drawn:
    """Stands in for `Fitted`. The moments and the covariance are in `whole`."""

    draws: Draws
    params: Array
    delta: Array
    kept: list[Values]

    @property
    def problem(self) -> Problem:
        return self.draws.problem

    @property
    def options(self) -> FitOptions:
        return self.draws.options

    @cached_property
    def whole(self) -> Fitted:
        given = dict(enumerate(self.params))
        estimate = fitting.evaluate(self.problem, self.options, given, self.draws.weight)
        return Fitted(self.draws.prepared, self.problem, self.options, estimate)

    def state(self) -> DemandState:
        centre, point = self.draws.centre, (self.params, self.delta)
        swallowed = centre.swallowed.at(*point)
        return DemandState.within(centre.setting, *point, swallowed, self.draws.threads, self.kept)
