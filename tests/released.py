"""The questions that a released fit was asked, and must go on answering alike."""

import numpy as np
import pandas as pd

import mpecblp as blp

HYPOTHESIS = "beta[x] == 0.9"

QUESTIONS = {
    "params": lambda fit: fit.params,
    "std_errors": lambda fit: fit.std_errors,
    "objective": lambda fit: fit.objective,
    "converged": lambda fit: fit.converged,
    "diagnostics": lambda fit: fit.diagnostics,
    "optima": lambda fit: fit.optima,
    "restrictions": lambda fit: fit.restrictions,
    "weighting_matrix": lambda fit: fit.weighting_matrix,
    "columns": lambda fit: sorted(fit.data),
    "xi": lambda fit: fit.xi,
    "omega": lambda fit: fit.omega.to_numpy(),
    "hansen_test": lambda fit: _test(fit.hansen_test()),
    "wald_test": lambda fit: _test(fit.wald_test([HYPOTHESIS, "mean(own_elasticity) == -4"])),
    "distance_test": lambda fit: _test(fit.distance_test(HYPOTHESIS)),
    "lm_test": lambda fit: _test(fit.lm_test(HYPOTHESIS)),
    "first_stage": lambda fit: fit.first_stage(),
    "taste_covariance": lambda fit: _estimates(fit.taste_covariance()),
    "absorbed_effects": lambda fit: fit.absorbed_effects(),
    "elasticities": lambda fit: fit.elasticities(3),
    "own_elasticities": lambda fit: fit.own_elasticities().to_numpy(),
    "costs": lambda fit: fit.costs().to_numpy(),
    "consumer_surplus": lambda fit: fit.consumer_surplus(),
    "merger": lambda fit: fit.counterfactual(merge=[0, 1]).prices.to_numpy(),
}


def _test(found):
    return {"statistic": found.statistic, "df": found.df, "pvalue": found.pvalue}


def _estimates(found):
    return {"params": found.params, "std_errors": found.std_errors}


def plain(value):
    """As JSON holds it, with its labels."""
    if isinstance(value, pd.DataFrame):
        return plain({"index": value.index, "columns": value.columns, "rows": value.to_numpy()})
    if isinstance(value, pd.Series):
        return plain({"index": value.index, "values": value.to_numpy()})
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic | pd.Index):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return float(f"{value:.11g}") if isinstance(value, float) else value


def answers(fit, names=QUESTIONS):
    """A refusal is an answer too, such as that of ω without a supply side."""
    found = {}
    for name in names:
        try:
            found[name] = plain(QUESTIONS[name](fit))
        except (blp.InputError, blp.ConvergenceError) as error:
            found[name] = type(error).__name__
    return found
