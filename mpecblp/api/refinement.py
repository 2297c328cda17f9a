"""Estimate on coarse nodes, and again on finer ones until still finer ones would change little."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np

from mpecblp.analysis.integration_error import MOST_STD_ERRORS, Discrepancy, Response
from mpecblp.analysis.node_choice import NodeChooser, Point, utility_spreads
from mpecblp.api.signs import column_signs
from mpecblp.arrays import Array
from mpecblp.data.markets import Markets
from mpecblp.data.node_rules import NodeRule
from mpecblp.data.problem import Problem
from mpecblp.errors import ConvergenceError, InputError, ModelWarning
from mpecblp.estimators.diagnostics import Diagnostics
from mpecblp.estimators.space import build_space, by_position
from mpecblp.estimators.starts import starting_values
from mpecblp.estimators.system import System
from mpecblp.runtime import running
from mpecblp.search.following import Effort
from mpecblp.search.space import Space
from mpecblp.spec.methods import NFXP, FitOptions

_MOST_REFITS = 6
_MISLEADING = 2.0  # standard errors; a search on nodes that are further off is done again
_SEARCH_FACTOR = 4  # on up to this many times the nodes of the first rule
_CHEAP_FACTOR = 8  # times those nodes, up to which accuracy is bought for the work after the fit
_MOST_GROWTH = 8  # of the nodes, from one refit to the next
_BETTER = 0.7  # the part of the error in the shares that another rule may leave, to be worth a fit
_NEAR = 2.0  # times the changes that are allowed, within which the best optimum is settled
_MARGINAL = 0.1  # of the changes that are allowed, above which the weight's change may matter
_WIDER = 1.25  # times the spread of utility, at which a first step needs a check of its own
_LEAST_STD_ERROR = 1e-4  # in units of utility; data without noise give errors of zero


class Attempt(ABC):
    """An estimate on one set of nodes."""

    space: Space

    @property
    @abstractmethod
    def markets(self) -> Markets: ...

    @property
    @abstractmethod
    def params(self) -> Array:
        """Those of the design."""

    @property
    @abstractmethod
    def delta(self) -> Array: ...

    @property
    @abstractmethod
    def std_errors(self) -> Array: ...

    @property
    @abstractmethod
    def notes(self) -> Diagnostics: ...

    @property
    def converged(self) -> bool:
        return not self.notes.faults

    @property
    def is_restricted(self) -> bool:
        return False

    @property
    def first_step_params(self) -> Array:
        """Those from which the weight of a later step was built."""
        return self.params

    def first_step(self) -> Attempt:
        return self

    @abstractmethod
    def moves_under(self, finer: Markets) -> tuple[Array, Array] | None:
        """By one Newton step, how each parameter would change; and δ there. None if unsolved."""

    def moves_through_weight(self, finer: Markets, first_params: Array) -> Array:
        """How each parameter would change under the weight of that first step and nodes."""
        return np.zeros(len(self.params))

    @abstractmethod
    def mirrored(self, signs: Array) -> Self:
        """With each column of Σ times its sign."""


A = TypeVar("A", bound=Attempt)
Estimation = Callable[[Markets, A | None, Effort], A]
"""Estimates on some markets, after any earlier attempt, with the given effort."""


@dataclass(frozen=True)
class Check:
    """What finer nodes would change, and the points at which that was measured."""

    discrepancy: Discrepancy
    points: list[Point]


def checked(attempt: Attempt, chooser: NodeChooser) -> Check | None:
    """None where there are no finer nodes than the user's, or no room for them.

    The weight rests on the first step. So that is checked too, if its tastes vary much more or the
    estimate is only just accurate.
    """
    markets = attempt.markets
    if not markets.design.dimensions:
        return None
    spreads = utility_spreads(markets, attempt.params)
    first_spreads = utility_spreads(markets, attempt.first_step_params)
    try:
        finer = chooser.at(markets).reference(np.maximum(spreads, first_spreads))
        if finer is None:
            return None
        discrepancy, moves = _discrepancy(attempt, finer, chooser.threads)
        points = [(attempt.params, attempt.delta)]
        is_wider = (first_spreads > _WIDER * spreads + 0.5).any()
        is_marginal = _MARGINAL < discrepancy.excess <= 1
        has_steps = not np.array_equal(attempt.first_step_params, attempt.params)
        if has_steps and (is_wider or is_marginal):
            first = attempt.first_step()
            points.append((first.params, first.delta))
            in_first, first_moves = _discrepancy(first, finer, chooser.threads)
            if not (discrepancy.failure or in_first.failure):
                moves = moves + attempt.moves_through_weight(finer, first.params + first_moves)
                discrepancy = _with_moves(discrepancy, attempt, moves)
            if is_wider and (in_first.std_errors or 0.0) > (discrepancy.std_errors or 0.0):
                label = f"the first step's {in_first.parameter}"
                discrepancy = replace(discrepancy, std_errors=in_first.std_errors, parameter=label)
    except InputError:  # too many nodes, or too little memory
        if markets.population.rule is None:
            return None
        return Check(Discrepancy.unknown("the check does not fit in memory"), [])
    return Check(discrepancy, points)


def _discrepancy(
    attempt: Attempt, finer: Markets, threads: int | None
) -> tuple[Discrepancy, Array]:
    """With the move of each parameter."""
    own = Response.of(attempt.markets, attempt.params, attempt.delta, threads)
    moved = attempt.moves_under(finer)
    if moved is None:
        unknown = Discrepancy.unknown("the shares cannot be inverted at the estimate")
        return unknown, 0 * attempt.params
    moves, delta = moved
    found = Discrepancy.between(own, Response.of(finer, attempt.params, delta, threads))
    return _with_moves(found, attempt, moves), moves


def _with_moves(discrepancy: Discrepancy, attempt: Attempt, moves: Array) -> Discrepancy:
    errors = np.maximum(attempt.std_errors, _LEAST_STD_ERROR / attempt.space.scale)
    in_errors = np.nan_to_num(np.abs(moves) / errors)  # NaN for what is not identified
    label = attempt.markets.design.labels[int(in_errors.argmax())]
    return replace(discrepancy, std_errors=float(in_errors.max()), parameter=label)


def discrepancy_of(attempt: Attempt, chooser: NodeChooser) -> Discrepancy | None:
    check = checked(attempt, chooser) if attempt.converged else None
    return check.discrepancy if check else None


def refined(
    chooser: NodeChooser, first: Markets, estimation: Estimation[A], most: int | None = None
) -> tuple[A, Discrepancy | None]:
    """The last estimate, and what finer nodes would still change. The user's nodes stay."""
    rule = first.population.rule
    if rule is None:
        attempt = unrefined(chooser, estimation)
        return attempt, discrepancy_of(attempt, chooser)
    attempt = estimation(first, None, "search")
    with warnings.catch_warnings(action="ignore", category=ModelWarning):  # the first gave them
        if not attempt.converged and not attempt.notes.exhausted:  # perhaps for want of nodes
            attempt = _tried(estimation, chooser.under(rule.finer()), attempt, "search") or attempt
        if not attempt.converged:
            return attempt, None
        attempt, discrepancy = _until_accurate(chooser, attempt, estimation, most or chooser.most)
        return _without_negative_sigmas(chooser, attempt, estimation), discrepancy


def unrefined(chooser: NodeChooser, estimation: Estimation[A]) -> A:
    """The estimate on the nodes at hand."""
    attempt = estimation(chooser.markets, None, "search")
    if not attempt.converged or chooser.markets.population.rule is None:
        return attempt
    return _without_negative_sigmas(chooser, attempt, estimation)


def suited_to_start(chooser: NodeChooser, problem: Problem, options: FitOptions) -> Markets:
    """Where the user says how large σ is, the search begins on nodes that suit that size."""
    markets = problem.markets
    given = by_position(markets.design, options.start, "start")
    given |= by_position(markets.design, options.fixed, "fixed")
    sigmas = np.concatenate([np.arange(0), *markets.design.sigma_columns])
    if markets.population.rule is None or not any(given.get(k) for k in sigmas):
        return markets
    with running(chooser.threads) as runtime:
        system = System(problem, runtime, NFXP(kernels=options.method.kernels))
        space = build_space(system, options.fixed, options.bounds)
        params = starting_values(system, space, options.start)
        solution = system.solve(params)
        if solution is None:
            return markets
        delta = system.outcomes(solution, params)[0]
    choice = chooser.choose([(params, delta)], _SEARCH_FACTOR * chooser.first.size)
    return chooser.under(choice.rule)


def _tried(estimation: Estimation[A], markets: Markets, earlier: A, effort: Effort) -> A | None:
    """None unless it converged."""
    try:
        attempt = estimation(markets, earlier, effort)
    except (ConvergenceError, InputError):  # such as too little memory for these nodes
        return None
    return attempt if attempt.converged else None


def _rule_of(attempt: Attempt) -> NodeRule:
    rule = attempt.markets.population.rule
    assert rule is not None
    return rule


def _until_accurate(
    chooser: NodeChooser, attempt: A, estimation: Estimation[A], most: int
) -> tuple[A, Discrepancy | None]:
    check = checked(attempt, chooser)
    if check is not None and (check.discrepancy.std_errors or 0.0) > _MISLEADING:
        limit = min(most, _SEARCH_FACTOR * chooser.first.size)
        rule = _better_rule(chooser, attempt, check, limit)
        again = _tried(estimation, chooser.under(rule), attempt, "search") if rule else None
        if again is not None:
            attempt = again
            check = checked(attempt, chooser)
    for number in range(_MOST_REFITS):
        if check is None or (number > 0 and check.discrepancy.is_small()):
            break
        if check.discrepancy.is_small():
            limit = min(most, _CHEAP_FACTOR * chooser.first.size)
        else:  # the estimate may be an artefact of the nodes, so follow it before they grow much
            limit = min(most, _MOST_GROWTH * max(_rule_of(attempt).size, chooser.first.size))
        rule = _better_rule(chooser, attempt, check, limit)
        if rule is None and limit < most and not check.discrepancy.is_small():
            rule = _better_rule(chooser, attempt, check, most)
        if rule is None:
            break
        markets = chooser.under(rule)
        positive = attempt.mirrored(column_signs(markets.design, attempt.space, attempt.params))
        # Nodes that suit the best optimum may give a distant one any value, so it is left behind.
        is_near = number > 0 and check.discrepancy.excess < _NEAR
        finer = _tried(estimation, markets, positive, "polish" if is_near else "follow")
        finer = finer or _tried(estimation, markets, positive, "search")
        if finer is None:
            break
        finer_check = checked(finer, chooser)
        has_worsened = finer_check is not None and finer_check.discrepancy.excess > 1
        if is_near and check.discrepancy.excess <= 1 and has_worsened:
            # On a flat objective the refit has moved to where these nodes are worse. The estimate
            # stays, but the move that was seen counts as its error.
            signs = column_signs(markets.design, finer.space, finer.params)
            seen = _with_moves(
                check.discrepancy, attempt, finer.mirrored(signs).params - positive.params
            )
            return attempt, max(seen, check.discrepancy, key=lambda each: each.excess)
        attempt = finer
        check = finer_check
    return attempt, check.discrepancy if check else None


def _better_rule(
    chooser: NodeChooser, attempt: Attempt, check: Check, most: int
) -> NodeRule | None:
    """None if the nodes at hand will do, or if no rule of up to `most` nodes is clearly better."""
    if not check.points:
        return None
    own = chooser.compared(_rule_of(attempt), check.points)
    share_error = own.discrepancy.log_shares
    if check.discrepancy.is_small():
        if own.is_accurate:
            return None
        tolerance = np.inf
    else:  # the moves are about proportional to the error in the shares
        excess = (check.discrepancy.std_errors or 0.0) / MOST_STD_ERRORS
        tolerance = share_error * min(0.25 / max(excess, 1e-9), 0.5)
    choice = chooser.choose(check.points, most, tolerance)
    return choice.rule if choice.discrepancy.log_shares < _BETTER * share_error else None


def _without_negative_sigmas(chooser: NodeChooser, attempt: A, estimation: Estimation[A]) -> A:
    """With σ in place of −σ. Nodes or restrictions that tell the two apart need a refit."""
    design = attempt.markets.design
    signs = column_signs(design, attempt.space, attempt.params)
    at_zero = column_signs(design, attempt.space, attempt.params, only_zeros=True)
    rule = _rule_of(attempt)
    is_symmetric = rule.mirrored(signs) == rule and not attempt.is_restricted
    if is_symmetric or np.array_equal(signs, at_zero):
        return attempt.mirrored(signs)
    markets = chooser.under(rule.mirrored(signs))
    attempt = _tried(estimation, markets, attempt.mirrored(signs), "polish") or attempt
    return attempt.mirrored(column_signs(design, attempt.space, attempt.params, only_zeros=True))
