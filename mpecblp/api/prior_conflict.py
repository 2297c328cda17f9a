"""Where a prior that is meant to be vague moves the posterior, as it does in other units."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from mpecblp.data.problem import Problem
from mpecblp.errors import listed
from mpecblp.estimators.likelihood.priors import Priors

MOVED = 1.5  # posterior standard deviations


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


def prior_conflicts(problem: Problem, given: Mapping[str, float], draws: pd.DataFrame) -> list[str]:
    if not (moved := [k for k, pull in _pulls(problem, Priors(**given), draws) if pull > MOVED]):
        return []
    return [
        f"The priors conflict with the data for {listed(moved)}, and move the posterior by over "
        f"{MOVED:g} standard deviations. They are in the units of your data: rescale it, or give "
        "`priors` that suit it. Compare with fit_likelihood."
    ]
