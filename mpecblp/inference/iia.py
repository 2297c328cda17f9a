"""Gandhi and Houde's test of the independence of irrelevant alternatives.

Under logit, log(s/s₀) does not depend on how close a product's rivals are. If that is not
rejected, those measures of closeness cannot identify random coefficients either.
"""

from collections.abc import Sequence

import numpy as np

from mpecblp.arrays import Array
from mpecblp.data.instruments import expand_instruments, quadratic_differences
from mpecblp.data.precision import SINGLE
from mpecblp.data.problem import Problem
from mpecblp.data.terms import CONSTANT, matrix
from mpecblp.economics.moments import Scores
from mpecblp.errors import InputError, listed
from mpecblp.estimators.weighting import score_covariance
from mpecblp.inference.covariance import charged_effects, influence
from mpecblp.inference.hypotheses import ChiSquaredTest
from mpecblp.solvers.linalg import whitening

_GONE = 1e-8  # the part of a column that is left where others explain it
_GONE_IN_SINGLE = 10 * SINGLE  # the same where the data are rounded to single precision


def _candidates(problem: Problem, entries: Sequence[str] | None) -> list[tuple[str, Array]]:
    design, table = problem.design, problem.table
    declared = [entry for entry in design.demand.instruments if entry.strip().startswith("gh_")]
    if given := declared if entries is None else entries:
        return [x for each in expand_instruments(given, table, design, True) for x in each.build()]
    tastes = [each.term for each in design.directions if each.level is None] or design.linear
    terms = {x.label: x for x in tastes if x != CONSTANT and x not in design.endogenous}
    return [x for term in terms.values() for x in quadratic_differences(term, table, design)]


def _added(problem: Problem, basis: Array, columns: Array, lengths: Array) -> Array:
    """An orthonormal basis for what the columns add to another."""
    columns = columns / np.where(lengths > 0, lengths, 1.0)
    for _ in range(2):
        columns = columns - basis @ (basis.T @ columns)
    left, values, _ = np.linalg.svd(columns, full_matrices=False)
    gone = _GONE_IN_SINGLE if problem.equations[0].rounded else _GONE
    return np.asarray(left[:, values > gone])


def _with_means(problem: Problem, basis: Array, endogenous: bool) -> Array:
    """With the terms that have tastes but no β, such as a lognormal price, which logit needs."""
    design = problem.design
    others = [x for x in design.terms if x not in design.linear]
    columns = matrix([x for x in others if (x in design.endogenous) == endogenous], problem.table)
    lengths = np.linalg.norm(columns, axis=0)
    return np.hstack([basis, _added(problem, basis, problem.equations[0].absorb(columns), lengths)])


def iia_test(
    problem: Problem, entries: Sequence[str] | None, kind: str, dof: bool
) -> ChiSquaredTest:
    """With nests the null is nested logit."""
    if problem.design.demand.moments != "levels":
        raise InputError(
            "The IIA test takes the instruments as uncorrelated with ξ itself, which moments in "
            "innovations do not. Test the random tastes by taste_variances or lm_test."
        )
    demand, rows, named = problem.equations[0], len(problem.shares), _candidates(problem, entries)
    raw = np.reshape([values for _, values in named], (len(named), rows)).T
    exogenous = _with_means(problem, np.linalg.qr(demand.x[:, ~demand.endogenous])[0], False)
    tested = _added(problem, exogenous, demand.absorb(raw), np.linalg.norm(raw, axis=0))
    if entries is not None and not tested.shape[1]:
        raise InputError(
            f"{listed(entries)} add nothing to the exogenous terms and the absorbed effects, so "
            "there is nothing to test."
        )
    known = np.hstack([exogenous, tested])
    z = np.hstack([demand.z, _added(problem, demand.z, known, np.ones(known.shape[1]))])
    x = _with_means(problem, _with_means(problem, np.linalg.qr(demand.x)[0], False), True)
    x = np.hstack([x, demand.absorb(problem.within_nests)])
    x /= np.linalg.norm(x, axis=0)
    y, spare = demand.absorb(problem.logit_delta[:, None])[:, 0], z.shape[1] - x.shape[1]
    by_wald = 0 < tested.shape[1] <= spare
    x = np.hstack([x, tested]) if by_wald else x
    bread = influence(z.T @ x, np.eye(z.shape[1]), np.eye(x.shape[1]))
    errors = y - x @ (bread @ (y @ z))
    cov = score_covariance([Scores(z, errors)], kind, problem.clusters)
    if dof:
        cov *= rows / max(rows - x.shape[1] - charged_effects(problem, demand, kind), 1)
    if by_wald:
        name, rest = "IIA (Wald)", bread[-tested.shape[1] :]
    else:  # nothing is left to instrument the price, so every instrument is tested but those
        name, rest = "IIA (overidentification)", np.linalg.svd(z.T @ x)[0][:, x.shape[1] :].T
    root = whitening(rest @ cov @ rest.T)
    statistic = np.nan if root is None else float(((root @ rest @ (y @ z)) ** 2).sum())
    return ChiSquaredTest(name, statistic, len(rest))
