"""The figures that a stored fit must give in every release."""

import numpy as np


def figures_of(fit):
    if not hasattr(fit, "hansen_test"):
        spread = fit.std_errors if hasattr(fit, "log_likelihood") else fit.table
        after = fit.counterfactual(merge=[0, 1])
        limits = after.summary(draws=4).by_firm["price_change_pct_upper"]
        return np.concatenate([fit.params, spread, after.prices[:5], limits], axis=None)
    found = [fit.params, fit.std_errors, fit.survey_moments(), np.diag(fit.weighting_matrix)]
    found += [fit.own_elasticities()[:5], fit.counterfactual(merge=[0, 1]).prices[:5]]
    label = "pi[x,d]" if "pi[x,d]" in fit.params else "rho[g]"
    found += [fit.distance_test(f"{label} == 0.4").statistic]
    return np.concatenate([np.ravel(each) for each in found])
