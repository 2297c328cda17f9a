"""Where a prior that is meant to be vague moves the posterior, as it does in other units."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from mpecblp.arrays import Array
from mpecblp.concern import Concern
from mpecblp.data.problem import Problem
from mpecblp.errors import listed
from mpecblp.estimators.likelihood.priors import Priors

MOVED = 1.5  # posterior standard deviations
WIDE = 25.0  # a variance of log σ that leaves room for a σ of all but zero


def _pulls(problem: Problem, priors: Priors, draws: pd.DataFrame) -> Iterator[tuple[str, float]]:
    """To first order, a prior moves the mean by its log slope times the posterior variance."""
    design = problem.design
    for label in draws:
        if label.startswith("first_stage["):
            yield label, _pull(draws[label], priors.first_stage_variance)
    for k in design.beta:
        yield design.labels[k], _pull(draws[design.labels[k]], priors.beta_variance)
    for loading in design.loadings:
        values = draws[label := design.labels[loading.parameter]]
        normal = np.log(values) if design.on_diagonal(loading) else values
        yield label, _pull(normal, priors.variance(design, loading))
    scale = priors.df(design) * priors.error_variance
    for label in (x for x in draws if x == "var[xi]" or x.startswith("var[psi:")):
        yield label, float(scale / 2 * draws[label].std() / draws[label].mean() ** 2)


def _pull(values: pd.Series, variance: float) -> float:
    return float(abs(values.mean()) * values.std() / variance)


def _lift(sigma: Array, variance: float) -> float:
    """By how many posterior deviations the mean of σ exceeds that under a `WIDE` prior.

    A prior on r = log σ keeps the draws from zero, where the likelihood is flat in r, so its slope
    understates its effect. The log likelihood is taken as b·v − a·v²/2 in v = σ². The posterior's
    score in r is then 2b·v − 2a·v² − r/variance, whose mean is 0 and whose covariance with r is −1.
    Those two equations give a and b.
    """
    r = np.log(sigma)
    if not np.ptp(r) > 0:  # a chain that never moved, whose deviation may round to more than zero
        return 0.0
    unit = float((sigma**2).mean())
    v = sigma**2 / unit
    tests = np.array([np.ones(len(r)), r - r.mean()]) / len(r)
    a, b = np.linalg.solve(
        tests @ np.column_stack([-2 * v**2, 2 * v]), tests @ r / variance - [0, 1]
    )
    widest = max(variance, WIDE)
    # The draws say nothing of the likelihood above them, and what lies there cannot lower the mean.
    grid = np.append(
        np.linspace(r.min() - 6 * widest**0.5, r.min(), 3000), np.linspace(r.min(), r.max(), 500)
    )
    on_grid = np.exp(2 * grid) / unit
    log_density = b * on_grid - a * on_grid**2 / 2 - grid**2 / (2 * widest)
    weights = np.exp(log_density - log_density.max()) * np.gradient(grid)
    return float((sigma.mean() - np.average(np.exp(grid), weights=weights)) / sigma.std())


def _invented(problem: Problem, priors: Priors, draws: pd.DataFrame) -> Iterator[str]:
    """The σ that owe their distance from zero to the prior."""
    design = problem.design
    for column in design.sigma_columns:
        label = design.labels[column[0]]
        if _lift(draws[label].to_numpy(), priors.log_diagonal_variance) > MOVED:
            yield label


def prior_conflicts(
    problem: Problem, given: Mapping[str, float], draws: pd.DataFrame
) -> list[Concern]:
    priors = Priors(**given)
    moved = [label for label, pull in _pulls(problem, priors, draws) if pull > MOVED]
    found = []
    if moved:
        text = (
            f"The priors conflict with the data for {listed(moved)}, and move the posterior by "
            f"over {MOVED:g} standard deviations. They are in the units of your data: rescale it, "
            "or give `priors` that suit it. Compare with fit_likelihood."
        )
        found.append(Concern("prior_conflict", text))
    if invented := list(_invented(problem, priors, draws)):
        text = (
            f"The prior keeps {listed(invented)} from zero, which the data do not: it raises the "
            f"posterior by over {MOVED:g} standard deviations. Give "
            f'priors={{"log_diagonal_variance": {WIDE:g}}}, or take the term out of `random`.'
        )
        found.append(Concern("prior_conflict", text))
    return found
