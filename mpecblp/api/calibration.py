"""A fit without instruments, from what is known of margins, elasticities and diversion."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from mpecblp.analysis.integration_error import of_integration
from mpecblp.analysis.node_choice import on_accurate_nodes
from mpecblp.analysis.setting import Setting
from mpecblp.analysis.state import DemandState
from mpecblp.analysis.targets import Targets
from mpecblp.api import concerns, fitting
from mpecblp.api.fit import Fit
from mpecblp.api.fitting import Fitted, Prepared
from mpecblp.api.model import prepare
from mpecblp.api.signs import by_parameter, column_signs
from mpecblp.arrays import Array
from mpecblp.concern import gravest_first
from mpecblp.data.markets import Markets
from mpecblp.data.problem import Problem
from mpecblp.errors import ConvergenceError, InputError, listed, warn
from mpecblp.estimators.diagnostics import Target
from mpecblp.estimators.space import build_space, sole_price_coefficient
from mpecblp.estimators.starts import scattered, starting_values
from mpecblp.estimators.system import System
from mpecblp.runtime import Runtime, running
from mpecblp.spec import checks
from mpecblp.spec.conduct import Conduct, conduct_of
from mpecblp.spec.declarations import Agents, Demand, Products, Supply
from mpecblp.spec.kinds import Bounds, Conducts, Params
from mpecblp.spec.methods import FitOptions
from mpecblp.spec.whole import Declaration

_MET = 1e-8  # relative to a target
_STARTS = 6


class _Search:
    """Least squares on each target's relative gap, in the scaled parameters that move any."""

    def __init__(
        self, problem: Problem, targets: Targets, options: FitOptions, runtime: Runtime
    ) -> None:
        self._targets, self._setting = targets, Setting(problem.markets)
        self._system = System(problem, runtime)
        priced = System(problem, runtime, quantities=("elasticity",))  # whose θ has the price's β
        space, falling = (
            build_space(priced, options.fixed, options.bounds),
            sole_price_coefficient(priced),
        )
        upper = space.upper.copy()
        upper[falling] = np.where(
            space.lower[falling] < 0, upper[falling].clip(max=0), upper[falling]
        )
        self.space = replace(space, upper=upper)
        self.free = np.array([k for k in np.sort(priced.theta) if self.space.free[k]], dtype=int)
        first = starting_values(priced, self.space, options.start)
        self.starts = scattered(priced, self.space, first, _STARTS, options.seed)

    def sides(self, params: Array) -> tuple[Array, Array]:
        undefined = np.full(len(self._targets.texts), np.nan)
        if (solution := self._system.solve(params)) is None:
            return undefined, undefined
        state = DemandState(self._setting, params, self._system.outcomes(solution, params)[0])
        return self._targets.sides(state)

    def gaps(self, params: Array) -> Array:
        left, right = self.sides(params)
        return np.asarray((left - right) / np.where(right != 0, np.abs(right), 1.0))

    def solved(self, start: Array) -> tuple[float, Array, Array] | None:
        """The sum of squares, the parameters and the Jacobian, if the search settled."""
        from scipy.optimize import least_squares

        free, scale = self.free, self.space.scale[self.free]

        def params(x: Array) -> Array:
            found = start.copy()
            found[free] = x / scale
            return found

        if not np.isfinite(self.gaps(start)).all():
            return None

        def gaps(x: Array) -> Array:
            try:
                return self.gaps(params(x))
            except InputError:  # a trial at which demand ignores the price
                return np.full(len(self._targets.texts), np.nan)

        bounds = self.space.lower[free] * scale, self.space.upper[free] * scale
        tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-14)
        end = least_squares(gaps, start[free] * scale, "3-point", bounds, **tight)
        return (2 * end.cost, params(end.x), end.jac) if end.success else None


def _calibrated(search: _Search, labels: Sequence[str], texts: Sequence[str]) -> Array:
    names = np.array(labels)[search.free]
    if not len(names):
        raise InputError("All that the targets could move is `fixed`. Use Model.evaluate.")
    if len(texts) < len(names):
        raise InputError(
            f"Calibration has {len(texts)} target{'s' * (len(texts) > 1)} for the {len(names)} "
            f"parameters {listed(names, 10)}. Each needs one: add targets, or give `fixed`."
        )
    ends: list[tuple[float, Array, Array]] = []
    for start in search.starts:
        ends += filter(None, [search.solved(start)])
        if ends and ends[-1][0] < _MET**2:
            break
    if not ends:
        raise ConvergenceError("The search for the targets did not settle. Give another `start`.")
    squares, params, jacobian = min(ends, key=lambda end: end[0])
    _, values, vectors = np.linalg.svd(jacobian, full_matrices=False)
    is_flat = values[-1] <= 1e-7 * max(values[0], 1e-2)
    if squares >= _MET**2 and (len(texts) == len(names) or is_flat) and values[0] > 0:
        reached = zip(texts, search.sides(params)[0], strict=True)
        at = (f"{name} = {x:.4g}" for name, x in zip(names, params[search.free], strict=True))
        raise ConvergenceError(
            f"No parameters were found that meet the targets. The closest, {', '.join(at)}, give "
            f"{listed(f'{value:.4g} for {text!r}' for text, value in reached)}. The targets may "
            "contradict each other, the shares or the model."
        )
    if is_flat:
        raise InputError(
            f"The targets do not determine {listed(names[np.abs(vectors[-1]) > 0.05])}: some "
            "combination changes none of them. Add another kind of target, or give `fixed`."
        )
    return params


def calibrate(
    products: Products,
    demand: Demand,
    agents: Agents | None = None,
    *,
    targets: str | Sequence[str],
    conduct: Conducts = "bertrand",
    start: Params | None = None,
    fixed: Params | None = None,
    bounds: Bounds | None = None,
) -> Fit:
    """A fit whose price coefficient, σ, π and ρ meet some targets. It has no standard errors.

    The shares are met exactly, and any other β comes from least squares.

    Parameters
    ----------
    products, demand, agents
        As for `Model`. One market is enough, and instruments are not used.
    targets
        Equalities like the `restrictions` of `Model.fit`, which may also name `outside_diversion`,
        `aggregate_elasticity` and `diversion(condition)`. Too many are met as nearly as can be.
    conduct
        How the margins were set. The fit keeps it.
    start, fixed, bounds
        As in `Model.fit`.

    Examples
    --------
    >>> city = blp.Products("example:nevo_products", market="market_ids", share="shares",
    ...                     price="prices", firm="firm_ids", where="market_ids == 'C01Q1'")
    >>> target = "mean(markup where firm_ids == 1) == 0.3"
    >>> print(blp.calibrate(city, blp.Demand("prices"), targets=target).params.round(1).iloc[1])
    -30.7
    """
    Declaration.of(products, demand, agents, None)
    game, texts = conduct_of("conduct", conduct), checks.texts("targets", targets)
    if not texts:
        raise checks.wrong("targets", "one equality or a list of them", targets)
    supply = None if game == Conduct() else Supply("1", conduct=game)
    trusting = replace(demand, instruments=(), endogenous=(), moments="levels", more_moments={})
    declared = Declaration.of(products, trusting, agents, supply)
    prepared = prepare(replace(declared, is_calibrated=True))
    options = FitOptions(start=start, fixed=fixed, bounds=bounds)  # type: ignore[arg-type]
    wanted = Targets(texts, prepared.problem)
    prepared.problem.design.require_price("Calibration")
    chooser = prepared.chooser(1)
    solve = partial(_on_nodes, prepared, wanted, options)
    fitted, discrepancy = on_accurate_nodes(chooser, solve, Fitted.point)
    markets = fitted.problem.markets
    if markets.population.rule is None:
        discrepancy = chooser.against_reference(fitted.params, fitted.delta)
    known = fitted.estimate.diagnostics.concerns or []
    found = gravest_first([*of_integration(discrepancy, markets), *known])
    for concern in found:
        warn(concern)
    return Fit(replace(fitted, estimate=fitted.estimate.noting(concerns=found)))


def _on_nodes(prepared: Prepared, wanted: Targets, options: FitOptions, markets: Markets) -> Fitted:
    """The calibration on the nodes of `markets`."""
    problem = prepared.problem.on(markets)
    design = problem.design
    with running(1) as runtime, np.errstate(all="ignore"):
        search = _Search(problem, wanted, options, runtime)
        params = _calibrated(search, design.labels, wanted.texts)
        rule = markets.population.rule
        if rule is not None and (signs := column_signs(design, search.space, params)).min() < 0:
            params = params * by_parameter(design, signs, len(params))
            problem = problem.on(prepared.chooser().under(rule.mirrored(signs)))
            search = _Search(problem, wanted, options, runtime)
        sides = search.sides(params)
        missed = np.abs(search.gaps(params))
        held = [*search.free, *np.flatnonzero(~search.space.free)]
        estimate = fitting.evaluate(problem, options, {int(k): params[k] for k in held})
        reached = [
            Target(target=t, model=a, wanted=b)
            for t, a, b in zip(wanted.texts, *map(np.ndarray.tolist, sides), strict=True)
        ]
        bound = np.array(design.labels)[search.space.at_bound(estimate.params)].tolist()
        found = concerns.of_calibration(problem, estimate, reached, missed, bound)
    notes = {"method": "calibrate", "faults": [], "targets": reached, "concerns": found}
    estimate = replace(estimate, cov=np.full(estimate.cov.shape, np.nan)).noting(**notes)
    return Fitted(replace(prepared, problem=problem), problem, options, estimate)
