"""The model at many parameters near one point, as the bootstrap and a posterior need it."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from mpecblp.analysis.anderson import Anderson
from mpecblp.analysis.branch import DISTANT
from mpecblp.analysis.second_order import NO_MAXIMUM
from mpecblp.analysis.simulated_change import SKIPPED
from mpecblp.analysis.state import DemandState
from mpecblp.api import fitting
from mpecblp.api.fitting import Fitted, Prepared
from mpecblp.arrays import Array
from mpecblp.data.problem import Problem
from mpecblp.economics.demand import PassingGraph
from mpecblp.errors import ConvergenceError, ModelWarning, listed, noted, warn
from mpecblp.estimators.boundary import ZeroColumns
from mpecblp.estimators.restrictions import Restrictions, lost_restriction
from mpecblp.estimators.space import build_space
from mpecblp.estimators.system import System
from mpecblp.graphs.graph import Values
from mpecblp.inference.bootstrap import Bootstrap, flattened, parameter_draws, small_sigmas
from mpecblp.inference.feasible_draws import Feasible
from mpecblp.markets.inversion import ShareEquations, Start
from mpecblp.markets.shard import Shard, Solved, invert, solve_shard
from mpecblp.memory import require_memory
from mpecblp.parallel import connected, run_tasks
from mpecblp.runtime import Progress, Runtime
from mpecblp.search.criterion import TIGHT
from mpecblp.search.space import Space
from mpecblp.spec import checks
from mpecblp.spec.methods import FitOptions

_MANY = 100  # unknowns in a market, above which its Jacobian costs more than it saves
_STEPS = 300
# The warnings of a draw that are counted, by their opening words.
_DOUBTS = {
    NO_MAXIMUM: "the observed prices are no maximum of profit, so the model is in doubt there",
    SKIPPED: "some markets have no equilibrium, so the intervals may be too narrow",
    DISTANT: "prices jump to a distant equilibrium",
}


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
        with centre.setting.running(threads) as runtime:
            self._near = runtime.map(self._solved, range(len(self.system.shards)))

    def _guess(self, k: int, params: Array) -> Array:
        """Batch k's unknowns if δ stayed at the centre."""
        centre = self.centre
        values = centre.values(k, {})
        if self.system.shards[k].form.axis == "J":
            return values["delta"]
        graph, theta = PassingGraph.of(centre.view.economy), centre.view.theta(params)
        values = centre.graph.without_kept(values) | {"theta": theta}
        return graph.run(values, graph.inclusive_values())[0].swapaxes(1, 2)

    def _solved(self, k: int) -> Solved | None:
        """The centre with its derivatives, if the markets are small."""
        shard, params = self.system.shards[k], self.centre.params
        if shard.cold.shape[1] > _MANY:
            return None
        theta, start = self.system.view.theta(params), Start(self._guess(k, params))
        return solve_shard(shard, theta, start, TIGHT)

    def _inverted(self, params: Array, k: int) -> tuple[Array, Values]:
        """δ, and the probabilities if they came with it. A warm start that fails is made cold."""
        shard, near, theta = self.system.shards[k], self._near[k], self.system.view.theta(params)
        with np.errstate(all="ignore"):
            if near is None:
                values = _without_jacobians(theta, shard, self._guess(k, params))
            else:
                values = _by_newton(theta, shard, near)
            values, form = values or _by_newton(theta, shard, None), shard.form
        if values is None or not np.isfinite(delta := form.run(values, form.outcome(0))[0]).all():
            raise ConvergenceError(fitting.UNSOLVED)
        names = form.anchors if shard.keep and form.axis == "J" else ()
        return delta.ravel(), {name: values[name] for name in names}

    def at(self, params: Array) -> "Drawn":
        """Inverts the shares, and leaves all else until it is asked for."""
        if self.system.closed_form:
            solution = self.system.solve(params)
            assert solution is not None
            return Drawn(self, params, self.system.outcomes(solution, params)[0], [])
        with self.centre.setting.running(self.threads) as runtime:
            found = runtime.map(partial(self._inverted, params), range(len(self._near)))
        deltas, kept = zip(*found, strict=True)
        return Drawn(self, params, np.concatenate(deltas), list(kept))

    def normal(
        self, cov: Array, zero: ZeroColumns, count: int, seed: int, width: int
    ) -> list[Array | str]:
        """Parameters drawn around the centre, within the bounds and restrictions of the options.

        In place of a draw that cannot be brought within them stands the reason. There must
        be room for the `width` values that each draw will give.
        """
        count = checks.whole(2, 1_000_000)("draws", count)
        seed = checks.whole(0)("seed", seed)
        centre = self.centre.params
        _check_memory(count, len(centre) + width)
        restrictions = self._restrictions()
        space = self._space(restrictions)
        small = small_sigmas(self.problem.markets, centre, cov, space)
        small = [k for k in small if k not in zero.positions]
        draws = parameter_draws(centre, cov, space, zero, small, count, seed)
        if not restrictions.items:
            return [space.clip(draw) for draw in draws]
        quantities = partial(self._quantities, restrictions.quantities)
        feasible = Feasible(restrictions, quantities, centre, cov, space)
        found: list[Array | str] = []
        for draw in draws:
            try:
                found.append(feasible.nearest(draw))
            except ConvergenceError as error:
                found.append(str(error))
        return found

    def _restrictions(self) -> Restrictions:
        known = [each for each in self.options.restrictions if each is not lost_restriction]
        if len(known) < len(self.options.restrictions):
            warn(
                "The draws may break a restriction that was a Pyomo constraint, or a function that "
                "a saved file cannot hold. Fit again with `restrictions`."
            )
        return Restrictions(known, self.problem)

    def _space(self, restrictions: Restrictions) -> Space:
        """The limits of the fit. A ρ keeps to its domain only on the sides that the centre does."""
        space = build_space(self.system, self.options.fixed, self.options.bounds)
        rho = self.problem.design.rho
        domain = self.problem.design.choice.domain
        centre = self.centre.params[rho]
        lower = space.lower.copy()
        upper = space.upper.copy()
        if restrictions.quantities:  # under which the fit was no regression, and so bounded ρ
            lower[rho] = np.where(np.isinf(lower[rho]), domain.lower, lower[rho])
        lower[rho] = np.where(centre < lower[rho] - 1e-8, -np.inf, lower[rho])
        upper[rho] = np.where(centre > upper[rho] + 1e-8, np.inf, upper[rho])
        below_wall = np.where(centre > domain.upper, (centre + domain.wall) / 2, domain.upper)
        upper[rho] = np.minimum(upper[rho], np.where(centre < domain.wall, below_wall, np.inf))
        return replace(space, lower=lower, upper=upper)

    def _quantities(self, names: Sequence[str], params: Array) -> list[Array]:
        """Each "markup" or "elasticity" that restrictions name, in the order of the data."""
        if not names:
            return []
        state = self.at(params).state()
        found = (state.margins if name == "markup" else state.own_elasticities() for name in names)
        return [values[state.markets.input_order] for values in found]

    def each(
        self,
        fit: Callable[["Drawn"], Any],
        function: Callable[[Any], Any],
        at_centre: pd.Series,
        tasks: Sequence[Array | str],
        executor: Any,
    ) -> Bootstrap:
        """`function` of the `fit` at each vector of parameters."""
        _check_memory(len(tasks), len(at_centre))
        found: dict[int, Array | str] = {}
        warned: dict[int, list[str]] = {}
        progress = Progress()
        shared = fit, self, function, at_centre.index
        try:
            with connected(executor) as client:
                for k, result in run_tasks(client, _one_draw, shared, tasks):
                    found[k], warned[k] = result
                    progress.count(len(found), len(tasks), "draws")
        finally:
            progress.clear()
        order = range(len(tasks))
        notes = list(_doubts([warned[k] for k in order]))
        return Bootstrap.of(at_centre, [found[k] for k in order], notes=notes)


def _check_memory(count: int, width: int) -> None:
    subject = f"Keeping {count:,} draws of {width:,} values"
    require_memory(3 * count * width, subject, "Lower `draws`.")


def _one_draw(
    shared: tuple[Callable[..., Any], Draws, Callable[..., Any], pd.Index], params: Array | str
) -> tuple[Array | str, list[str]]:
    """The values or the reason why there are none, and the warnings that `_doubts` counts."""
    if isinstance(params, str):
        return params, []
    fit, draws, function, labels = shared
    with warnings.catch_warnings(action="ignore", category=ModelWarning), noted() as said:
        try:
            values = flattened(function(fit(draws.at(params))))
        except ConvergenceError as error:
            return str(error), []
    doubts = [text for text in said if text.startswith(tuple(_DOUBTS))]
    if any(text.startswith(SKIPPED) for text in doubts) or len(values) != len(labels):
        if not labels.is_unique or not values.index.is_unique:
            return "Its values are not those of the estimate, and have no labels to match.", []
        values = values.reindex(labels)
    return values.to_numpy(), doubts


def _doubts(warned: Sequence[Sequence[str]]) -> Iterator[str]:
    """One note for each kind of warning that some draws gave."""
    for opening, consequence in _DOUBTS.items():
        texts = {
            k: text for k, own in enumerate(warned) for text in own if text.startswith(opening)
        }
        if texts:
            first = next(iter(texts.values())).removeprefix(SKIPPED).removeprefix(DISTANT).strip()
            yield (
                f"In {len(texts):,} of {len(warned):,} draws, {consequence}: draws "
                f"{listed(texts)}. The first: {first}"
            )


def _without_jacobians(theta: Array, shard: Shard, y: Array) -> Values | None:
    """The accelerated contraction, to the tolerance of every other inversion."""
    equations = ShareEquations(shard.form, {**shard.data, "theta": theta}, True, shard.large)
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


def _by_newton(theta: Array, shard: Shard, near: Solved | None) -> Values | None:
    found = invert(shard, theta, near, TIGHT)
    return found[0] if found else None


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
        return DemandState(centre.setting, *point, swallowed, self.draws.threads, self.kept)
