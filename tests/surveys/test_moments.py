"""What a moment's text means, against sums over every agent and pair of choices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import METHODS, check_derivatives, products, quietly
from surveys.consumers import at_truth, cells, model, world

import mpecblp as blp
from mpecblp.estimators import weighting
from mpecblp.estimators.estimator import Estimator
from mpecblp.runtime import Runtime
from mpecblp.spec.methods import FitOptions


def mean(values, weights):
    return np.average(values[weights > 0], weights=weights[weights > 0])


def cov(x, y, weights):
    return mean(x * y, weights) - mean(x, weights) * mean(y, weights)


MEANINGS = {
    "mean(d where x > 0 or d > 0.5)": lambda c, w: mean(c.d, w * ((c.x > 0) | (c.d > 0.5))),
    "mean(d * log(p) where inside)": lambda c, w: mean(
        c.d * np.log(c.p + 1 - c.inside), w * c.inside
    ),
    "mean((p - d)^2 / exp(d))": lambda c, w: mean((c.p - c.d) ** 2 / np.exp(c.d), w),
    "mean(d > x)": lambda c, w: mean(c.d > c.x, w),
    "corr(d, x where inside)": lambda c, w: (
        cov(c.d, c.x, v := w * c.inside) / np.sqrt(cov(c.d, c.d, v) * cov(c.x, c.x, v))
    ),
    "log(mean(p where d > 0) / mean(p where not d > 0))": lambda c, w: np.log(
        mean(c.p, w * (c.d > 0)) / mean(c.p, w * (c.d <= 0))
    ),
    "mean(second(inside))": lambda c, w: mean(c.inside2, w),
    "cov(x, second(x * d)) where inside and second(inside)": lambda c, w: cov(
        c.x, c.x2 * c.d, w * c.inside * c.inside2
    ),
    "mean(second(abs(x - d)) where t < 4)": lambda c, w: mean(abs(c.x2 - c.d), w * (c.t < 4)),
}
COMPARED = {"mean(second(f) == f where inside)": lambda c, w: mean(c.f2 == c.f, w * c.inside)}


def fitted(meanings, rho=None, removes="j", **frame):
    c = cells(rho, removes)
    weights = c.mass * (1 + c.x**2) * c.t.isin(range(9))
    expected = {text: meaning(c, weights) for text, meaning in meanings.items()}
    frame |= {"removes": None if removes == "j" else removes, "markets": range(9)}
    survey = blp.Survey("s", size=1000, moments=expected, weight="1 + x^2", **frame)
    return model(survey, rho=rho).evaluate(world(rho).truth).survey_moments()


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("rho", "removes"), [(None, "j"), (None, "f"), (0.5, "j"), (0.5, "h"), (0.93, "j")]
)
def test_each_means_what_it_says(rho, removes):
    found = fitted(MEANINGS | (COMPARED if removes == "j" else {}), rho, removes)
    assert_allclose(found["model"], found["observed"], rtol=1e-7)
    assert found.index.names == ["survey", "moment"]


@pytest.mark.thorough
def test_the_standard_error_of_a_conditional_mean():
    c = cells()
    among = c.mass * (c.x > 0)
    survey = blp.Survey("s", size=500, moments={"mean(d where x > 0)": 0.3})
    error = model(survey).evaluate(world().truth).survey_moments()["std_error"].item()
    assert_allclose(error**2, cov(c.d, c.d, among) / (500 * among.sum() / c.mass.sum()), rtol=1e-9)


def test_a_given_covariance_takes_the_models_place():
    moments = {"cov(d, x)": 0.1, "mean(d where inside)": 0.2}
    for given in (
        [4e-4, 9e-4],
        [[4e-4, 1e-4], [1e-4, 9e-4]],
        {"mean(d where inside)": 9e-4, "cov(d, x)": 4e-4},
    ):
        fit = model(blp.Survey("s", moments=moments, covariance=given)).evaluate(world().truth)
        assert_allclose(fit.survey_moments()["std_error"], [0.02, 0.03])


def both_surveys(rho=None):
    c = cells(rho)
    first = {"cov(d, x)": cov(c.d, c.x, c.mass) + 0.01}
    second = {"cov(x, second(x))": cov(c.x, c.x2, c.mass * c.inside) - 0.02}
    return [
        blp.Survey("all", size=800, moments=first),
        blp.Survey("buyers", size=400, where="inside", moments=second),
    ]


@pytest.mark.thorough
def test_the_programs_derivatives():
    problem = model(*both_surveys(0.5), rho=0.5)._prepared.problem
    estimator = Estimator(problem, FitOptions(), Runtime())
    values = np.array([world(0.5).truth[label] for label in problem.design.labels])
    point = estimator.first_point(values, weighting.two_stage_weight(problem) / 100)
    check_derivatives(
        point.criterion.program(), point.criterion.lifted(point)[0], np.random.default_rng(0)
    )


@pytest.fixture(scope="module")
def fit():
    return model(*both_surveys()).fit(starts=1)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "options",
    [
        {"method": "nfxp", "threads": 2},
        {"method": "nfxp", "executor": 2},
        {"method": blp.MPEC(options={"linear_solver": "mumps"})},
        {"starts": "auto"},
    ],
)
def test_every_route_gives_one_estimate(fit, options):
    other = model(*both_surveys()).fit(**{"starts": 1} | options)
    assert_allclose(
        other.params.abs(), fit.params.abs(), atol=2e-3 if "starts" in options else 1e-6
    )


@pytest.mark.thorough
def test_restrictions_and_tests(fit):
    held = model(*both_surveys()).fit(starts=1, restrictions="sigma[x] == 2 * pi[x,d]")
    assert_allclose(held.params["sigma[x]"], 2 * held.params["pi[x,d]"], atol=1e-9)
    near = f"pi[x,d] == {fit.params['pi[x,d]'] + 0.3 * fit.std_errors['pi[x,d]']}"
    assert_allclose(fit.distance_test(near).statistic, 0.09, rtol=0.1)
    assert fit.hansen_test().df == fit.diagnostics["moments"] - 5


def test_sensitivity_is_the_response_to_an_observed_statistic(fit):
    def estimate(shift):
        first, second = both_surveys()
        moved = blp.Survey(
            "all", size=800, moments={"cov(d, x)": first.moments["cov(d, x)"] + shift}
        )
        options = {"weighting": fit.weighting_matrix, "steps": 1, "start": fit.params}
        return model(moved, second).fit(method="nfxp", **options).params

    assert_allclose(estimate(0), fit.params, atol=1e-7)
    slope = (estimate(1e-4) - estimate(-1e-4))["pi[x,d]"] / 2e-4
    assert_allclose(fit.sensitivity().loc["pi[x,d]", "all: cov(d, x)"], slope, rtol=0.1)


@pytest.mark.thorough
def test_the_summary_and_report_set_observed_beside_fitted(fit, tmp_path):
    observed, fitted_value, _ = fit.survey_moments().loc["all", "cov(d, x)"]
    assert f"all: cov(d, x) is {observed:.4g}" in str(fit)
    assert f"and {fitted_value:.4g} in the model" in str(fit)
    named = blp.Survey("<b>&", size=800, moments={"mean(d where x < 0)": -0.1})
    with quietly():
        model(named).evaluate(world().truth).report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "mean(d where x &lt; 0)" in page
    assert "<b>&" not in page


def test_a_statistic_far_from_the_models_is_a_concern():
    survey = blp.Survey(
        "s", size=1e5, moments={"mean(d where x > 0)": 1.0, "mean(d where x > 0.2)": -0.5}
    )
    with quietly():
        concerns = model(survey).fit(method="nfxp", starts=1).concerns
    assert any("The model misses" in concern for concern in concerns)


@pytest.mark.thorough
@pytest.mark.parametrize("method", METHODS)
def test_second_choices_alone_identify_rho(method):
    data = world().data
    demand = blp.Demand("x + p", instruments="w", nest="h")
    truth = {"beta[1]": -1, "beta[x]": 1, "beta[p]": -1, "rho": 0.6}
    data = blp.simulate(products(data), demand, params=truth, xi="xi")
    more = blp.Demand("x + p", instruments=["w", "v"], nest="h")
    asked = blp.Survey("s", size=20_000, where="inside")
    records = blp.Model(products(data), more).evaluate(truth).simulate_survey(asked, second=True)
    survey = blp.Survey("s", data=records, where="inside", moments="mean(second(h) == h)")
    with quietly():
        fit = blp.Model(products(data), demand, surveys=survey).fit(method=method)
    assert abs(fit.params["rho"] - 0.6) < 3 * fit.std_errors["rho"] < 0.03


def test_long_run_diversion_is_the_gain_when_a_product_goes():
    fit, data = at_truth(0.5), world(0.5).data
    rows = data[data.t == 3]
    gone, ratios = rows.iloc[0], fit.long_run_diversion_ratios(3)
    gains = fit.counterfactual(rows[1:], fixed_prices=True).shares - rows.s[1:]
    assert_allclose(ratios.iloc[0, 1:], gains / gone.s, rtol=1e-9)
    assert_allclose(ratios.sum(axis=1), 1, rtol=1e-10)


@pytest.mark.thorough
def test_part_of_an_id_serves_as_a_column_does(tmp_path):
    data = world().data.assign(code=lambda d: d.h + d.j.astype(str))

    def found(name):
        moments = {f"mean(d where {name} == 'a')": 0.1, f"mean(second({name}) == {name})": 0.2}
        survey = blp.Survey("s", size=500, where="inside", moments=moments)
        model(survey, data=data).evaluate(world().truth).save(tmp_path / "fit")
        return blp.load(tmp_path / "fit").survey_moments()

    assert_allclose(found("left(code, 1)"), found("h"), rtol=1e-12)


@pytest.mark.thorough
def test_the_check_of_integration_starts_from_given_parameters():
    surveyed = model(both_surveys()[0])
    table = surveyed.evaluate(world().truth).check_integration(world().agents)
    assert_allclose(table["refit"], surveyed.fit(start=world().truth, starts=1).params, rtol=1e-6)
