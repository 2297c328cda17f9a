"""The new demands and conducts beside surveys, optimal instruments, kernels and large markets."""

import dataclasses

import numpy as np
import pytest
from conduct import logit_industry
from conduct.players import DEMANDS, NODES, Industry
from numpy.testing import assert_allclose
from support import METHODS, quietly

import mpecblp as blp
from mpecblp.analysis import conditions, state

QUESTION = "mean(x * second(x))"


def test_second_choices_under_two_levels():
    industry = Industry(blp.Conduct(), nest=["h", "g"], markets=3)
    market = industry.market(1)
    p, x = market.rows["p"].to_numpy(), market.rows["x"].to_numpy()
    others = ~np.eye(len(p), dtype=bool)
    joint = np.array([market.sales(p, row[:, None]) - market.sales(p) for row in others]) * others
    survey = blp.Survey("all", size=500, markets=[1], moments={QUESTION: 0.1})
    with quietly():
        parts = industry.products(industry.data), industry.demand, industry.agents
        model = blp.Model(*parts, surveys=[survey])
        fit = model.evaluate({k: industry.truth[k] for k in model.labels})
    assert_allclose(fit.survey_moments()["model"], x @ joint @ x, rtol=1e-9)
    with pytest.raises(blp.InputError, match="not known for multi-level"), quietly():
        blp.Model(*parts, surveys=[dataclasses.replace(survey, removes="h")]).evaluate(fit.params)


@pytest.mark.thorough
def test_a_survey_and_optimal_instruments_under_cournot():
    industry = Industry(blp.Conduct("cournot", rivals="estimate"), markets=25, rivals=0.4)
    demand = dataclasses.replace(industry.demand, random=(), demographics={"x": ["a"]})
    parts = demand, blp.Agents(NODES, weight="mass"), industry.supply
    truth = {k: v for k, v in industry.truth.items() if "sigma" not in k} | {"pi[x,a]": 0.5}
    data = blp.simulate(
        industry.products(industry.data), *parts, params=truth, xi="xi", omega="omega"
    )
    with quietly():
        true = blp.Model(industry.products(data), *parts).evaluate(truth)
        records = true.simulate_survey(blp.Survey("all", size=2000))
        survey = blp.Survey("all", data=records, moments=["cov(a, x)"])
        model = blp.Model(industry.products(data), *parts, surveys=[survey])
        fit, other = (model.fit(method=x, start=truth, optimal_instruments=True) for x in METHODS)
    assert_allclose(fit.params, other.params, atol=1e-6)
    assert ((fit.params - [truth[k] for k in model.labels]) / fit.std_errors).abs().max() < 4
    test = fit.conduct_test([industry.supply.conduct, "bertrand"], costs="w + v", instruments="x")
    assert np.isfinite(test.statistics.iloc[0, 1])


@pytest.mark.thorough
def test_the_factors_of_large_markets_give_the_dense_prices(monkeypatch):
    industry = Industry(blp.Conduct(rivals=0.3), **DEMANDS["budget"])
    expected = industry.at_truth().counterfactual(merge=[0, 1], ad_valorem_tax=0.1).prices
    for module in (conditions, state):
        monkeypatch.setattr(module, "DENSE", 0)
    fit = industry.at_truth()
    assert_allclose(fit.costs(), industry.costs, atol=1e-10)
    assert_allclose(
        fit.counterfactual(merge=[0, 1], ad_valorem_tax=0.1).prices, expected, rtol=1e-10
    )


@pytest.mark.thorough
def test_an_estimated_weight_on_nodes_that_the_product_chooses():
    demand = blp.Demand("x + p", instruments=["w", "v"], random="x")
    parts = logit_industry.products(logit_industry.sales()), demand, blp.Agents()
    params = logit_industry.TASTES | {"sigma[x]": 0.5}
    supply = blp.Supply("w", instruments="x", conduct=blp.Conduct(rivals="estimate"))
    joint = blp.Model(*parts, supply).evaluate(params | {"conduct[rivals]": 0.3})
    given = blp.Model(*parts).evaluate(params).costs(conduct=blp.Conduct(rivals=0.3))
    np.testing.assert_allclose(joint.costs(), given, rtol=1e-6)
