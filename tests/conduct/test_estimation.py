"""Joint estimation under each conduct, by both methods."""

import numpy as np
import pytest
from conduct.players import CONDUCTS, DEMANDS, Industry
from numpy.testing import assert_allclose
from support import METHODS, check_derivatives, quietly

import mpecblp as blp
from mpecblp.estimators import weighting
from mpecblp.estimators.estimator import Estimator
from mpecblp.runtime import Runtime
from mpecblp.spec.methods import FitOptions

ESTIMATED = {
    "estimated rivals": (blp.Conduct(rivals="estimate"), {"rivals": 0.5}),
    "estimated in cournot": (blp.Conduct("cournot", rivals="estimate"), {"rivals": 0.5}),
    "estimated bargaining": (blp.Conduct(retailer="r", bargaining="estimate"), {"bargaining": 0.6}),
}
ALL = {name: (conduct, {}) for name, conduct in CONDUCTS.items()} | ESTIMATED
ALL["competitive"] = blp.Conduct("competitive"), {}


def cases(*quick):
    return [
        pytest.param(name, demand, marks=[] if (name, demand) in quick else pytest.mark.slow)
        for name in ALL
        for demand in ("plain", "budget")
    ]


def industry_of(name, demand, **more):
    conduct, weights = ALL[name]
    return Industry(conduct, **DEMANDS[demand], **weights, **more)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "demand"),
    cases(
        ("estimated rivals", "plain"),
        ("estimated in cournot", "budget"),
        ("estimated bargaining", "budget"),
        ("integrated", "plain"),
        ("competitive", "plain"),
    ),
)
def test_exact_derivatives(name, demand):
    industry, rng = industry_of(name, demand, markets=60), np.random.default_rng(0)
    model = industry.model()
    options = FitOptions(restrictions="mean(own_elasticity) <= 0" if demand == "budget" else ())
    estimator = Estimator(model._prepared.problem, options, Runtime())
    values = np.array([industry.truth[label] for label in model.labels])
    point = estimator.first_point(values, weighting.two_stage_weight(estimator.problem))
    objective = point.criterion
    check_derivatives(objective.program(), objective.lifted(point)[0], rng)
    step = np.zeros(len(values))
    step[objective.searched] = (
        scaled := 1e-5 * rng.normal(size=len(point.gradient))
    ) / objective.scale
    above, below = objective.at(point.params + step), objective.at(point.params - step)
    assert_allclose(point.gradient @ scaled, (above.value - below.value) / 2, rtol=1e-5)
    assert_allclose(point.hessian @ scaled, (above.gradient - below.gradient) / 2, 1e-5, 1e-10)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "demand"),
    cases(("estimated rivals", "plain"), ("cournot", "plain"), ("one retailer", "plain")),
)
def test_both_methods_find_the_truth_within_its_errors(name, demand):
    industry = industry_of(name, demand, markets=60)
    model = industry.model()
    with quietly():
        fit, other = (model.fit(method=method, starts=1) for method in METHODS)
    assert_allclose(fit.params, other.params, atol=2e-6)
    assert_allclose(fit.std_errors, other.std_errors, rtol=1e-4)
    means = [label for label in model.labels if "sigma" not in label]
    assert ((fit.params - [industry.truth[k] for k in model.labels]) / fit.std_errors)[
        means
    ].abs().max() < 4
    assert_allclose(fit.counterfactual().prices, industry.data["p"], rtol=1e-9)


def test_a_fit_under_a_conduct_is_saved_and_drawn_from(tmp_path):
    industry = industry_of("estimated bargaining", "plain", markets=30, random=False)
    with quietly():
        fit = industry.model().fit(starts=1)
    fit.save(tmp_path / "fit.blp")
    loaded = blp.load(tmp_path / "fit.blp")
    assert "bargaining between manufacturers and retailers (r)" in repr(loaded)
    assert_allclose(loaded.margins(), fit.margins(), rtol=1e-12)
    given = blp.Conduct(retailer="r", bargaining=fit.params["conduct[bargaining]"])
    assert_allclose(fit.costs(conduct=given), fit.costs(), rtol=1e-12)
    assert loaded.wald_test("conduct[bargaining] == 0.6").pvalue > 0.001
    assert loaded.wald_test("conduct[bargaining] == 1").pvalue < 0.001
    row = loaded.counterfactual(merge=[0, 1], where="t < 3").summary(draws=5).all_firms
    assert 0 < row["price_change_pct_lower"] < row["price_change_pct_upper"]


@pytest.mark.thorough
def test_a_restriction_on_cournot_markups():
    industry = industry_of("cournot", "plain", markets=20, random=False)
    with quietly():
        fit = industry.model().fit(restrictions="mean(markup) == 0.4", starts=1, steps=1)
    assert fit.markups().mean() == pytest.approx(0.4)
