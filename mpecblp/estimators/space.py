"""A problem's parameters as the searches see them: their bounds, scale and metric."""

import itertools
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from mpecblp.arrays import Array
from mpecblp.data.design import ONES, Design
from mpecblp.data.games import DOMAINS
from mpecblp.data.problem import Problem
from mpecblp.data.terms import Term, locate
from mpecblp.economics.tastes import LOGNORMAL_SIGN
from mpecblp.errors import InputError
from mpecblp.estimators.system import System
from mpecblp.memory import require_memory
from mpecblp.search.space import Space

_V = TypeVar("_V")


def by_position(design: Design, given: Mapping[Any, _V], argument: str) -> dict[int, _V]:
    return {locate(label, design.labels, f"`{argument}`"): value for label, value in given.items()}


def build_space(
    system: System,
    fixed: Mapping[str, float],
    bounds: Mapping[str, tuple[float, float]],
    *,
    negative_rho: bool = False,
) -> Space:
    """`negative_rho` keeps the range of a linear IV estimate where markets must be solved too."""
    design, domain = system.problem.design, system.problem.design.choice.domain
    limits = np.tile([-np.inf, np.inf, np.inf], (len(design.labels), 1))
    if not system.closed_form:  # a linear IV estimate of ρ is reported wherever it falls
        limits[design.rho] = domain.lower, domain.upper, domain.wall
    if negative_rho:
        limits[design.rho, 0] = -np.inf
    if design.supply is not None and design.supply.covariance_instruments:
        limits[sole_price_coefficient(system), 2] = 0.0  # beyond it lies a second root
    for name, k in design.weights.items():
        limits[k, :2] = DOMAINS[name].lower, DOMAINS[name].upper
    given = by_position(design, bounds, "bounds")
    for k, (low, high) in given.items():
        if k in design.rho and not system.closed_form:
            low, high = min(low, domain.upper), min(high, domain.upper)
        limits[k, :2] = low, high
    for k, value in by_position(design, fixed, "fixed").items():
        if k in given and not given[k][0] <= value <= given[k][1]:
            raise InputError(f"{design.labels[k]} is fixed at {value}, outside its `bounds`.")
        if k in design.rho and value >= domain.wall:
            raise InputError(f"{design.labels[k]} must be below {domain.wall:g}, not {value}.")
        limits[k, :2] = value
    if system.problem.markets.population.rule is not None:
        _bound_sizes_of_sigmas(design, limits[:, 0], limits[:, 1])
    return Space(limits[:, 0], limits[:, 1], limits[:, 2], *_geometry(system))


def _bound_sizes_of_sigmas(design: Design, lower: Array, upper: Array) -> None:
    """Change `lower` so that no σ escapes a limit, or turns a fixed entry below it, by its sign."""
    for column in design.sigma_columns:
        diagonal = column[0]
        if lower[diagonal] < 0 < upper[diagonal]:
            can_turn = (lower[column[1:]] == -upper[column[1:]]).all()
            lower[diagonal] = -upper[diagonal] if can_turn else 0.0


def sole_price_coefficient(system: System) -> list[int]:
    """Its position, if one β is the whole of the price's effect and must be negative."""
    design, table = system.problem.design, system.problem.table
    priced = [
        (k, x) for k, x, p in zip(design.beta, design.linear, design.priced, strict=True) if p
    ]
    if len(priced) != 1 or any(direction.priced for direction in design.directions):
        return []
    return [k for k, x in priced if np.all(x.derivative(table, design.require_price("Supply")) > 0)]


def price_effect(problem: Problem, term: Term) -> Array:
    """By row, p·∂term/∂p. It gives a term's size even where all prices are one."""
    price = problem.design.require_price("This")
    return problem.table.numbers(price) * term.derivative(problem.table, price)


def _geometry(system: System) -> tuple[Array, Array]:
    problem, design = system.problem, system.problem.design
    subject = f"A model of {len(design.labels):,} parameters"
    require_memory(4 * len(design.labels) ** 2, subject, "Use fewer terms, or fewer `correlated`.")
    gram = np.eye(len(design.labels))
    for each in problem.equations:
        gram[each.parameters, each.parameters] = (each.x**2).mean(axis=0) / each.unit**2
    if design.is_calibrated:
        for k, term in itertools.compress(
            zip(design.beta, design.linear, strict=True), design.priced
        ):
            gram[k, k] = (price_effect(problem, term) ** 2).mean()
    gram[design.rho, design.rho] = design.choice.domain.scale**2
    loadings = [
        x for x in design.loadings if design.directions[x.direction].kind not in ("rho", "paired")
    ]
    if loadings:
        view, population = problem.markets.view(), problem.markets.population
        x = problem.markets.loadings(view)
        for k, direction in enumerate(design.directions):
            if design.is_calibrated and direction.priced and not x[:, k].any():
                x[:, k] = price_effect(problem, direction.term)
            if direction.kind in LOGNORMAL_SIGN:  # its parameters are in logs, free of units
                x[:, k] *= 2 / max(np.sqrt((x[:, k] ** 2).mean()), 1e-300)
            elif direction.kind == "logit-normal":  # its steepest slope
                x[:, k] /= 4
        weights = np.abs(population.weights) / np.abs(population.weights).sum()
        draws = population.draws.T @ (population.draws * weights[:, None])
        p, k, r = np.array([(x.parameter, x.direction, x.draw) for x in loadings]).T
        gram[np.ix_(p, p)] = (x.T @ x / len(x))[np.ix_(k, k)] * draws[np.ix_(r, r)]
    for own in design.loadings:
        if (pair := design.directions[own.direction].pair) is not None:
            gram[own.parameter, own.parameter] = _paired_square(system, own.direction, pair)
    for (a, b), parameter in design.phi.items():
        gram[parameter, parameter] = (problem.equations[b].unit / problem.equations[a].unit) ** 2
    scale = np.sqrt(np.diag(gram))
    if not scale.all():
        label = design.labels[int(np.argmin(scale))]
        raise InputError(f"{label} multiplies something that is always zero. Take it out.")
    return scale, gram / np.outer(scale, scale) + 1e-8 * np.eye(len(scale))


def _paired_square(system: System, direction: int, pair: int) -> float:
    """The mean square of a characteristic times a variable of agent and product."""
    parts = (
        ((data["x"][..., [direction]] * data[f"pair{pair}"]) ** 2 * np.abs(data["weights"])).sum()
        for data in (shard.data for shard in system.shards)
    )
    return float(sum(parts)) / len(system.problem.shares)


def mean_draw(system: System, draw: int) -> float:
    """The population mean of a node or demographic."""
    population = system.problem.markets.population
    return (
        1.0
        if draw == ONES
        else float(np.average(population.draws[:, draw], weights=population.weights))
    )
