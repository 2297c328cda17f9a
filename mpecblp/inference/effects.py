"""The absorbed effects, and Nevo's (2000) minimum-distance regression of them."""

import numpy as np
import pandas as pd

from mpecblp.arrays import Array
from mpecblp.data.formulas import expand_formula
from mpecblp.data.precision import SINGLE, is_rounded, precisions
from mpecblp.data.problem import Problem
from mpecblp.data.terms import matrix
from mpecblp.economics.moments import Scores
from mpecblp.errors import ConvergenceError, InputError, nearest, warn
from mpecblp.estimators.system import System
from mpecblp.estimators.weighting import moment_covariance
from mpecblp.inference.covariance import influence, moment_inflation, variance_factors
from mpecblp.inference.estimate import Estimate
from mpecblp.runtime import Runtime
from mpecblp.solvers.linalg import whitening
from mpecblp.spec.methods import FitOptions

MAX_LEVELS = 4000  # the covariance of the effects is dense
_FEW_ROWS = 10


def absorbed_effects(problem: Problem, estimate: Estimate) -> dict[str, pd.Series]:
    design, absorb = problem.design, problem.equations[0].absorb
    if not absorb.effects:
        raise InputError("Demand absorbs no fixed effect.")
    linear = matrix(design.linear, problem.table) @ estimate.params[design.beta]
    found = absorb.solve(estimate.delta - linear - estimate.errors[0])
    return {
        name: pd.Series(values, absorb.effects[name].labels, name=name)
        for name, values in found.items()
    }


def _effect_covariance(
    problem: Problem, estimate: Estimate, effect: str, slopes: Array, options: FitOptions
) -> Array:
    """What GMM with dummies would give. `slopes` is ∂ξ/∂parameters before absorbing."""
    from scipy import sparse

    effects, n = problem.equations[0].absorb.effects, len(problem.shares)
    if (levels := sum(map(len, effects.values()))) > MAX_LEVELS:
        raise InputError(
            f"The effects have {levels:,} levels; minimum distance takes {MAX_LEVELS:,}."
        )
    blocks = {
        name: sparse.csr_array((np.ones(n), (np.arange(n), ids.codes)))
        for name, ids in effects.items()
    }
    dummies = sparse.hstack(list(blocks.values())).tocsr()
    # The chosen effect's own level plus the mean of the others does not depend on normalisation.
    count = len(effects[effect])
    rows = [
        np.eye(count) if name == effect else np.tile(block.mean(axis=0), (count, 1))
        for name, block in blocks.items()
    ]
    direct = np.hstack(rows) @ np.linalg.pinv(
        (dummies.T @ dummies).toarray(), 1e-12, hermitian=True
    )
    through = (
        -direct
        @ (dummies.T @ slopes)
        @ influence(estimate.jacobian, estimate.weight, estimate.directions)
    )
    spreads: list[Scores | Array] = [
        Scores(e.z, r) for e, r in zip(problem.equations, estimate.errors, strict=True)
    ]
    if problem.further:
        if (solved := (system := System(problem, Runtime())).solve(estimate.params)) is None:
            raise ConvergenceError("The shares cannot be inverted at the estimate.")
        spreads = system.spreads(solved, estimate.params)
    first = np.sqrt(variance_factors(problem, options, estimate.directions)[0])
    inflation = np.r_[[first] * levels, moment_inflation(problem, options, estimate.directions)]
    spreads = [Scores(dummies, estimate.errors[0]), *spreads]
    middle = moment_covariance(problem, spreads, options.covariance, False) * np.outer(
        inflation, inflation
    )
    both = np.hstack([direct, through])
    return both @ middle @ both.T


def minimum_distance(
    problem: Problem,
    estimate: Estimate,
    formula: str,
    effect: str | None,
    slopes: Array,
    options: FitOptions,
) -> tuple[pd.Series, Array]:
    """The GLS coefficients of the effects on the formula's terms, and their covariance."""
    found = absorbed_effects(problem, estimate)
    effect = effect or next(iter(found))
    if effect not in found:
        raise InputError(f"Demand does not absorb {effect!r}. {nearest(effect, found)}")
    ids = problem.equations[0].absorb.effects
    others = sum(found[name].to_numpy()[ids[name].codes].mean() for name in found if name != effect)
    terms = expand_formula(formula, problem.table)
    by_row = matrix(terms, problem.table)
    x = by_row[np.unique(ids[effect].codes, return_index=True)[1]]
    for term, column, level in zip(terms, by_row.T, x.T, strict=True):
        if not np.allclose(column, level[ids[effect].codes], rtol=1e-7, atol=0):
            raise InputError(
                f"{term.label} varies within {effect}, so it belongs in the linear formula."
            )
    root = whitening(_effect_covariance(problem, estimate, effect, slopes, options), 1e-12)
    if root is None:
        raise InputError(
            f"The covariance of the {effect} effects is singular: a level has too few rows or "
            "clusters."
        )
    if options.covariance != "unadjusted" and np.median(np.bincount(ids[effect].codes)) < _FEW_ROWS:
        warn(
            f"Most levels of {effect} have under {_FEW_ROWS} rows, so their {options.covariance} "
            "variances are poor weights and these standard errors are much too small. Use a fit "
            'with covariance="unadjusted".'
        )
    lengths = np.maximum(np.linalg.norm(root @ x, axis=0), 1e-300)
    noise = precisions([term.label for term in terms], problem.equations[0].rounded)
    noise = np.maximum(noise, [SINGLE * is_rounded(column) for column in x.T])  # any read only now
    tolerance = np.linalg.norm(noise) or None
    if np.linalg.matrix_rank(root @ x / lengths, tolerance) < len(terms):
        raise InputError(f"The terms of {formula!r} are collinear across {effect}.")
    cov = np.linalg.inv((root @ x).T @ (root @ x))
    beta = cov @ (root @ x).T @ root @ (found[effect].to_numpy() + others)
    return pd.Series(beta, [f"beta[{term.label}]" for term in terms]), cov
