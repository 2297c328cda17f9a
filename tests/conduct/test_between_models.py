"""The test of conduct: reference figures, pyRVtest, invariances, and its size and power."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from conduct.players import Industry
from numpy.testing import assert_allclose
from scipy import optimize, stats
from support import quietly

import mpecblp as blp
from mpecblp.inference.effective_f import critical_values

SETTINGS = {"costs": "sugar", "absorb": "firm_ids"}
SETTINGS["instruments"] = ["demand_instruments0", "demand_instruments1"]
MODELS = {
    "monopoly": "monopoly",
    "bertrand": "bertrand",
    "cournot": "cournot",
    "retailer": blp.Conduct(retailer=True),
    "two monopolies": blp.Conduct("monopoly", retailer=True),
}


@pytest.mark.thorough
def test_the_mean_margins_of_nevo(nevo_fit):
    conducts = [*MODELS.values(), {"rivals": 0.5}, "competitive"]
    with quietly():
        found = [nevo_fit.margins(conduct=each)["total"].mean() for each in conducts]
    assert_allclose(
        found, [0.098266, 0.043381, 0.053842, 0.134676, 0.287395, 0.059951, 0], atol=6e-7
    )


def test_the_statistics_of_nevo(nevo_fit):
    plain = nevo_fit.conduct_test(["bertrand", "monopoly"], adjust=False, **SETTINGS)
    assert_allclose(
        plain.pairs.iloc[0, :3], [-1.144876, 13.273273, -0.371680], rtol=1e-5
    )  # at PyBLP's optimum
    assert_allclose(plain.statistics, -plain.statistics.T)
    assert_allclose(plain.pvalues, [1, 0.2523], atol=1e-4)
    assert "Weak instruments" not in repr(plain)
    options = {"adjust": False, "cluster": "market_ids"}
    clustered = nevo_fit.conduct_test(["bertrand", "monopoly"], **options, **SETTINGS)
    assert_allclose(clustered.pairs.iloc[0, 1:3], [0.793269, -0.908482], rtol=1e-5)
    assert clustered.pairs.iloc[0, 0] == pytest.approx(
        -0.367039, abs=1e-3
    )  # which depends on units


@pytest.mark.thorough
def test_nevo_allowing_for_demand_and_clusters(nevo_fit):
    test = nevo_fit.conduct_test(MODELS, cluster=True, **SETTINGS)
    published = [0.274, 0.342, -0.004, -0.484]  # rounded, and in the form that depends on units
    assert_allclose(test.statistics.iloc[0, 1:], published, atol=2e-3)
    assert test.confidence_set == list(MODELS)
    assert "Weak instruments" in repr(test)


def test_it_does_not_depend_on_the_instruments_units(nevo_fit):
    mixed = ["I(100 * demand_instruments0)", "I(demand_instruments0 + demand_instruments1)"]
    one, other = (
        nevo_fit.conduct_test(["bertrand", "cournot"], **SETTINGS | {"instruments": z})
        for z in (SETTINGS["instruments"], mixed)
    )
    assert_allclose(one.statistics, other.statistics, rtol=1e-8)
    assert_allclose(one.effective_f, other.effective_f, rtol=1e-8)


@pytest.mark.parametrize(
    ("count", "rho", "expected"),
    [
        (1, 0.0, [0, 0, 0, 17.8, 22.2, 29.8]),
        (2, 0.37, [0, 0, 0, 7.8, 9.6, 12.6]),
        (10, 0.0, [np.nan] * 3 + [3.4, 4.0, 5.1]),
        (1, 0.99, [31.8, 14.5, 8.4] + [np.nan] * 3),
        (20, -0.99, [21.9, 10.5, 6.7] + [np.nan] * 3),
    ],
)
def test_critical_values_are_near_the_simulated_ones_of_the_paper(count, rho, expected):
    known = np.isfinite(expected)
    found = np.array(critical_values(count, rho))
    assert_allclose(found[known], np.array(expected)[known], rtol=0.04)


@pytest.mark.thorough
def test_a_critical_value_gives_its_size_in_the_limit_experiment():
    count, rho, rng = 20, 0.9, np.random.default_rng(0)
    scaled = critical_values(count, rho)[1] * 2 * count / (1 - rho**2)
    total = optimize.brentq(lambda x: stats.ncx2.ppf(0.95, 2 * count, x) - scaled, 1, 1e5)
    minus, noise = rng.standard_normal((2, 200_000, count))
    plus = rho * minus + np.sqrt(1 - rho**2) * noise
    plus[:, 0] += np.sqrt(total * (1 - rho**2))
    cross = (minus * plus).sum(axis=1)
    statistic = cross / np.sqrt((minus**2 + plus**2).sum(axis=1) + 2 * rho * cross)
    assert (np.abs(statistic) > 1.96).mean() == pytest.approx(0.10, abs=0.002)


@pytest.mark.thorough
@pytest.mark.parametrize(("adjust", "cluster"), [(False, True), (True, False), (True, True)])
def test_against_pyrvtest(nevo_fit, adjust, cluster):
    """With one instrument its statistic is free of units, and with exact demand any weight does."""
    oracle, pyblp = pytest.importorskip("pyRVtest"), pytest.importorskip("pyblp")
    oracle.options.verbose = pyblp.options.verbose = False
    data = pd.read_csv(pyblp.data.NEVO_PRODUCTS_LOCATION)
    data = data.assign(z=data["demand_instruments2"], clustering_ids=data["market_ids"])
    data = data.drop(columns=[f"demand_instruments{k}" for k in range(1, 20)])
    names = ["bertrand", "cournot", "monopoly"]
    found = oracle.Problem(
        cost_formulation=oracle.Formulation("0 + sugar", absorb="C(firm_ids)"),
        instrument_formulation=oracle.Formulation("0 + z"),
        model_formulations=[
            oracle.ModelFormulation(model_downstream=name, ownership_downstream="firm_ids")
            for name in names
        ],
        product_data=data,
        demand_results=pyblp.Problem(pyblp.Formulation("1 + prices + sugar"), data).solve(),
    ).solve(demand_adjustment=adjust, clustering_adjustment=cluster)
    products = dataclasses.replace(nevo_fit._fitted.prepared.declared.products, data=data)
    with quietly():
        fit = blp.Model(
            products, blp.Demand("prices + sugar", instruments="demand_instruments0")
        ).fit()
    test = fit.conduct_test(
        names, **SETTINGS | {"instruments": "z"}, cluster=cluster, adjust=adjust
    )
    pairs = np.triu_indices(3, 1)
    assert_allclose(test.pairs["statistic"], found.TRV[0][pairs], rtol=1e-6)
    assert_allclose(test.pairs["effective_f"], found.F[0][pairs], rtol=1e-6)


@pytest.mark.thorough
def test_the_true_conduct_is_picked():
    models = ["bertrand", "cournot", "monopoly", "competitive"]
    settings = {"costs": "w + v", "instruments": ["sum_rivals(x, w, 1)", "sum_own_firm(x, 1)", "x"]}
    for truth in models:
        industry = Industry(blp.Conduct(truth), markets=400, random=False)
        with quietly():
            test = industry.model(supply=False).fit().conduct_test(models, **settings)
        assert test.confidence_set == [truth]


def test_what_cannot_be_tested_is_named(nevo_fit):
    for changed, said in [
        ({"models": ["bertrand"]}, "two or more different"),
        ({"models": ["bertrand", "bertrand"]}, "two or more different"),
        ({"models": ["bertrand", "carnot"]}, "Did you mean 'cournot'"),
        ({"instruments": ["sugar"]}, "not among the cost shifters"),
        ({"instruments": ["sum_rivals(prices)"]}, "built from prices or sales"),
        ({"costs": "log(shares)"}, "cost shifters as exogenous"),
        ({"log_costs": True}, "costs have no logarithm"),
    ]:
        with pytest.raises(blp.InputError, match=said):
            nevo_fit.conduct_test(**{"models": ["bertrand", "monopoly"]} | SETTINGS | changed)
    with pytest.warns(blp.ModelWarning, match="imply the same cost errors"):
        same = nevo_fit.conduct_test({"a": "monopoly", "b": {"rivals": 1}}, **SETTINGS)
    assert same.confidence_set == ["a", "b"]
    assert same.pairs.empty
