"""Starting values, from linear regressions that need no share inversion."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import TypeVar

import numpy as np

from mpecblp.arrays import Array
from mpecblp.data.design import ONES, Design
from mpecblp.data.games import DOMAINS
from mpecblp.data.lags import previous_rows
from mpecblp.data.problem import Problem
from mpecblp.economics.tastes import LOGNORMAL_SIGN
from mpecblp.errors import ConvergenceError, InputError, warn
from mpecblp.estimators.space import by_position, mean_draw
from mpecblp.estimators.system import Solution, System
from mpecblp.search.space import Space

# In units of utility. σ = 0 is stationary under symmetric draws, so no start is put there.
_SPREAD = (0.3, 2.0)
_LOG_SPREAD = 0.3
_STRATA = 8
_NEGLIGIBLE = 1e-4  # of the heaviest agent's weight
_T = TypeVar("_T")
_ELASTICITY = -3.0  # assumed where logit demand is too inelastic for positive costs


def _two_stage(problem: Problem, extra: Array) -> Array:
    """2SLS of logit δ on the linear terms, the within-nest shares and `extra`, in that order.

    A column that the absorbed effects swallow gets a coefficient of zero.
    """
    demand = problem.equations[0]
    parts = demand.x, problem.within_nests, extra
    x = np.hstack([demand.z.T @ part for part in parts])
    lengths = np.maximum(np.linalg.norm(x, axis=0), 1e-300)
    lengths[lengths < 1e-9 * np.hstack([np.linalg.norm(part, axis=0) for part in parts])] = np.inf
    return np.linalg.lstsq(x / lengths, demand.z.T @ problem.logit_delta, 1e-8)[0] / lengths


def starting_values(system: System, space: Space, given: Mapping[str, float]) -> Array:
    """The user's start, with the rest filled in."""
    design = system.problem.design
    chosen = by_position(design, given, "start")
    for k, value in chosen.items():
        if space.free[k] and not space.lower[k] <= value <= space.upper[k]:
            limits = f"[{space.lower[k]:g}, {space.upper[k]:g}]"
            raise InputError(
                f"{design.labels[k]} starts at {value:g}, outside its bounds {limits}."
            )
    params: Array = np.zeros(len(design.labels))
    if any(space.free[k] and k not in chosen for k in system.theta):
        params = _automatic(system, space)
    params[list(chosen)] = list(chosen.values())
    return space.clip(params)


def _automatic(system: System, space: Space) -> Array:
    """Means from logit, and variances from Salanié and Wolak's regression (FRAC)."""
    problem, design, markets = system.problem, system.problem.design, system.problem.markets
    x = markets.loadings(markets.view())
    params = np.zeros(len(design.labels))
    means = _mean_carriers(system)
    logit = _two_stage(problem, x[:, list(means)])
    beta, rho, carried = np.split(logit, np.cumsum([len(design.beta), len(design.rho)]))
    params[design.beta], params[design.rho] = beta, np.clip(rho, *design.choice.domain.start)
    for name, k in design.weights.items():
        params[k] = DOMAINS[name].start[0]
    coefficients = dict(zip(means, carried, strict=True))
    if len(system.unknowns) > 1:
        _make_elastic(problem, params, coefficients)
    for k, (parameter, draw) in means.items():
        if (kind := design.directions[k].kind) in LOGNORMAL_SIGN:
            least = 0.1 / (np.sqrt((x[:, k] ** 2).mean()) or 1.0)
            params[parameter] = np.log(max(LOGNORMAL_SIGN[kind] * coefficients[k], least))
        elif kind == "logit-normal":
            params[parameter] = -np.log(1 / np.clip(coefficients[k], 0.1, 0.9) - 1)
        else:
            params[parameter] = coefficients[k] / mean_draw(system, draw)
    random = x[:, : design.dimensions]
    inside = problem.shares / markets.population.mass[markets.ids.codes]
    averages = np.array([markets.totals(inside * column)[markets.ids.codes] for column in random.T])
    frac = random * (random / 2 - averages.reshape(random.T.shape).T)
    variances = _two_stage(problem, np.hstack([x[:, list(means)], frac]))[len(logit) :]
    for loading in design.loadings:
        if design.on_diagonal(loading):
            k, scale = loading.direction, space.scale[loading.parameter]
            spread = np.clip(np.sqrt(max(variances[k], 0)) * scale, *_SPREAD) / scale
            if design.directions[k].kind != "normal":
                spread = _LOG_SPREAD
            elif design.directions[k].priced and len(system.unknowns) > 1:
                spread = min(spread, _SPREAD[0] / scale)  # markups need everyone to dislike price
            params[loading.parameter] = spread
    return params


def _mean_carriers(system: System) -> dict[int, tuple[int, int]]:
    """For each coefficient with no linear β, the (parameter, draw) that can carry its mean."""
    design, found = system.problem.design, {}
    linear = {term.label for term in design.linear}
    for loading in design.loadings:
        direction = design.directions[loading.direction]
        if direction.kind in ("rho", "paired") or direction.term.label in linear:
            continue
        if loading.draw == ONES:
            found[loading.direction] = loading.parameter, ONES
        elif direction.priced and direction.kind == "normal" and loading.draw >= design.dimensions:
            values = system.problem.markets.population.draws[:, loading.draw]
            if values.min() * values.max() > 0:  # such as 1/income
                found.setdefault(loading.direction, (loading.parameter, loading.draw))
    return found


def _make_elastic(problem: Problem, params: Array, coefficients: dict[int, float]) -> None:
    """Scale the price coefficients until logit demand is elastic enough for positive costs."""
    design, table = problem.design, problem.table
    price = design.require_price("Pricing")
    linear = [
        (p, t)
        for p, t, priced in zip(design.beta, design.linear, design.priced, strict=True)
        if priced
    ]
    carried = [k for k in coefficients if design.directions[k].priced]
    terms = [term for _, term in linear] + [design.directions[k].term for k in carried]
    if not terms:
        return
    by_row = np.array([t.derivative(table, price) * table.numbers(price) for t in terms])
    effects = by_row.mean(axis=1)
    values = np.array([params[p] for p, _ in linear] + [coefficients[k] for k in carried])
    if values @ effects > _ELASTICITY:
        # The term that moves all products most alike carries it, and not an interaction.
        main = int(np.argmax(effects**2 / np.maximum((by_row**2).mean(axis=1), 1e-300)))
        values = np.where(np.arange(len(terms)) == main, _ELASTICITY / effects[main], 0.0)
    params[[p for p, _ in linear]] = values[: len(linear)]
    coefficients.update(zip(carried, values[len(linear) :], strict=True))


def with_linear_start(
    system: System, space: Space, solution: Solution, params: Array, given: Mapping[str, float]
) -> Array:
    """Where β and γ cannot be concentrated out, they start from 2SLS, and φ from its errors."""
    problem, params = system.problem, params.copy()
    wanted = system.moments.bent & space.free
    wanted[[*system.theta, *by_position(problem.design, given, "start")]] = False
    outcomes, errors = system.outcomes(solution, params), []
    for equation, outcome in zip(problem.equations, outcomes, strict=False):
        own, z = wanted[equation.parameters], equation.z
        lengths = np.linalg.norm(x := equation.x[:, own], axis=0)
        change = np.linalg.lstsq(z.T @ x / lengths, z.T @ equation.errors(outcome, params), 1e-8)[0]
        params[equation.parameters[own]] += change / lengths
        errors.append(equation.errors(outcome, params))
    for (a, b), k in problem.design.phi.items():
        if a == b and wanted[k]:
            previous = previous_rows(problem.design.products, problem.table)
            now, before = errors[a][previous >= 0], errors[a][previous[previous >= 0]]
            params[k] = np.clip(now @ before / (before @ before + 1e-300), -0.9, 0.9)
    return space.clip(params)


def taste_parameters(design: Design) -> list[int]:
    """Those that are zero under plain or nested logit."""
    return [x.parameter for x in design.loadings if x.parameter not in design.rho]


def solvable(
    system: System, space: Space, params: Array, solve: Callable[[Array], _T | None]
) -> _T:
    """What `solve` finds at the start, or nearer to plain logit if utilities overflow there."""
    tastes = taste_parameters(system.problem.design)
    size = np.abs(params * space.scale)[tastes].max(initial=0)  # in units of utility
    for divisor in (1.0, *(size / target for target in (4.0, 0.25) if target < size)):
        trial = params.copy()
        trial[tastes] /= divisor
        if (found := solve(space.clip(trial))) is not None:
            if divisor > 1:
                warn(
                    "The shares cannot be inverted at the start, so the search began with "
                    f"the random coefficients divided by {divisor:.3g}."
                )
            return found
    raise ConvergenceError(
        "The market equations cannot be solved at the start, nor nearer to plain logit. "
        "Check the sizes in `start`, `fixed` and `bounds` against the units of the data."
    )


def scattered(system: System, space: Space, first: Array, count: int, seed: int) -> list[Array]:
    """`first`, then random starts around it. Start k depends on the seed and k alone."""
    design, found = system.problem.design, [first]
    for k in range(1, count):
        rng = np.random.default_rng([seed, k])
        params = first * rng.uniform(0, 2, len(first)) + rng.normal(size=len(first)) / space.scale
        means = design.beta + [x.parameter for x in design.loadings if design.carries_mean(x)]
        means += [parameter for parameter, _ in _mean_carriers(system).values()]
        params[means] = first[means] * rng.uniform(0.7, 1.5, len(means))
        params[design.rho] = rng.uniform(*design.choice.domain.scattered, len(design.rho))
        for name, position in design.weights.items():
            params[position] = rng.uniform(*DOMAINS[name].scattered)
        params[list(design.phi.values())] = [rng.uniform(0, 0.9) * (a == b) for a, b in design.phi]
        found.append(_reflected(space, params))
    return found


def well_spread(system: System, space: Space, first: Array, seed: list[int]) -> Iterator[Array]:
    """Starts without end, from faint to strong heterogeneity, in Latin hypercubes."""
    rng = np.random.default_rng(seed)
    for _ in itertools.count():
        strata = rng.permuted(np.tile(np.arange(_STRATA)[:, None], len(first)), axis=0)
        for uniform in (strata + rng.random(strata.shape)) / _STRATA:
            yield _reflected(space, _placed(system, space, first, uniform))


def _placed(system: System, space: Space, first: Array, uniform: Array) -> Array:
    """The start that a point of the unit cube stands for."""
    design, params = system.problem.design, first.copy()
    means = {k: parameter for k, (parameter, _) in _mean_carriers(system).items()}
    prices = [k for k in design.beta if k in system.theta]
    factors = 0.4 * 12**uniform
    params[prices] *= factors[prices]
    for name, k in design.weights.items():
        params[k] = np.interp(uniform[k], (0, 1), DOMAINS[name].scattered)
    for loading in design.loadings:
        k, direction = loading.parameter, design.directions[loading.direction]
        u, in_logs = uniform[k], direction.kind in LOGNORMAL_SIGN
        if direction.kind == "rho":
            params[k] = np.interp(u, (0, 1), design.choice.domain.scattered)
        elif k in means.values() and direction.kind == "logit-normal":
            params[k] = first[k] + 4 * (u - 0.5)
        elif k in means.values():
            params[k] = first[k] + np.log(factors[k]) if in_logs else first[k] * factors[k]
        elif not design.on_diagonal(loading):
            params[k] = (2 * u - 1) * (1 if in_logs else 3) / space.scale[k]
        elif in_logs:
            params[k] = 0.1 + 1.2 * u
        else:
            params[k] = 0.3 * 30**u / space.scale[k]
    return _averse(system, params, uniform) if prices else params


def _averse(system: System, params: Array, uniform: Array) -> Array:
    """The start with each spread of a price coefficient set so that every agent dislikes price.

    Agents who like it give the markups poles, between which lie countless meaningless minima.
    """
    design = system.problem.design
    population = system.problem.markets.population
    draws = population.draws
    if population.rule is not None:  # its furthest nodes weigh too little to matter
        draws = draws[population.weights > _NEGLIGIBLE * population.weights.max()]
    means = {term.label: params[k] for term, k in zip(design.linear, design.beta, strict=True)}
    for k, direction in enumerate(design.directions):
        mean = means.get(direction.term.label, 0.0)
        if direction.priced and direction.kind == "normal" and mean < 0:
            own, columns = np.array(
                [(x.parameter, x.draw) for x in design.loadings if x.direction == k]
            ).T
            if (highest := (draws[:, columns] @ params[own]).max()) > 0:
                params[own] *= -mean / highest * (0.1 + 0.88 * np.sqrt(uniform[own[0]]))
    return params


def _reflected(space: Space, params: Array) -> Array:
    params = np.where(params < space.lower, 2 * space.lower - params, params)
    return space.clip(np.where(params > space.upper, 2 * space.upper - params, params))
