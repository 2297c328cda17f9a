import numpy as np
import pytest
from support import products
from surveys.consumers import at_truth, model, world

import mpecblp as blp


@pytest.mark.parametrize(
    ("moment", "value", "cause"),
    [
        ("mean(p)", 1.0, "no parameter moves it"),
        ("mean(d)", 0.1, "no parameter moves it"),
        ("cov(x, p where inside)", 0.0, "no parameter moves it"),
        ("mean(d * t)", 0.0, "no parameter moves it"),
        ("mean(d where x > 99)", 0.1, "holds for nobody"),
        ("mean(dd)", 0.1, "'dd' is no column.*'d'"),
        ("mean(d where h == 'z')", 0.1, "'h' never holds 'z'"),
        ("mean(d where inside)", 38.2, "cannot be 38.2.*same units"),
        ("mean(second(inside))", 28, "between 0 and 1.*per cent"),
        ("corr(d, x)", 1.2, "between -1 and 1"),
        ("cov(d, d where inside)", -1, "between 0 and"),
        ("mean(d * log(p))", 0.1, "outside good.*where inside"),
        ("mean(d * log(x) where inside)", 0.1, "for the product in row"),
        ("mean(x * sqrt(d))", 0.1, "in row .* of the agent data"),
        ("mean(second(x) > x * d)", 0.5, "agent and on both choices"),
        ("mean(second(second(x)))", 0.5, "cannot hold another"),
        ("d", 0.1, "must stand inside"),
        ("mean(d * mean(x))", 0.1, "cannot stand inside"),
        ("mean(d, x)", 0.1, "one argument"),
        ("cov(d where inside)", 0.1, "two arguments"),
        ("median(d)", 0.1, "must stand inside"),
        ("mean(d where x = 1)", 0.1, "write =="),
        ("mean(d * market(x))", 0.1, "varies within a market"),
        ("mean(h * d)", 0.1, "'h'"),
        ("__import__('os').getcwd()", 0.1, "Cannot use"),
    ],
)
def test_a_moment_that_cannot_serve(moment, value, cause):
    with pytest.raises(blp.InputError, match=f"(?s)In the survey 'CEX'.*{cause}"):
        model(blp.Survey("CEX", size=100, moments={moment: value}))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"size": None}, "needs its `size`"),
        ({"size": 0}, "above zero"),
        ({"moments": ["cov(d, x)"]}, "a value for each"),
        ({"moments": {}}, "has no `moments`"),
        ({"moments": {"cov(d, x)": np.nan}}, "finite number"),
        ({"moments": {"cov(d, x)": 0.1, "2 * cov(x, d)": 0.2}}, "follows from the moments before"),
        ({"optimal": True}, "needs `data`"),
        ({"markets": [99]}, "no market 99"),
        ({"where": "x > 99"}, "nobody to sample"),
        ({"weight": "d"}, "negative for some"),
        ({"covariance": [[1, 2], [2, 1]]}, "1 × 1 matrix"),
        ({"covariance": [-1.0]}, "positive definite"),
        ({"removes": "f", "moments": {"mean(second(x) > x)": 0.5}}, "`removes` cannot be combined"),
    ],
)
def test_a_survey_that_cannot_serve(arguments, cause):
    with pytest.raises(blp.InputError, match=cause):
        model(blp.Survey("s", **{"size": 100, "moments": {"cov(d, x)": 0.1}} | arguments))


def test_a_name_in_both_tables_must_be_settled():
    data = world().data.assign(d=world().data.x)
    with pytest.raises(blp.InputError, match=r"agent\(d\) or product\(d\)"):
        model(blp.Survey("s", size=100, moments={"mean(d * x)": 0.1}), data=data)
    survey = blp.Survey("s", size=100, moments={"mean(agent(d) * product(d))": 0.1})
    plain = blp.Survey("s", size=100, moments={"mean(d * x)": 0.1})
    found = (x.evaluate(world().truth).objective for x in (model(survey, data=data), model(plain)))
    np.testing.assert_allclose(*found, rtol=1e-12)


def test_a_markets_column_is_zero_for_the_outside_good_unless_it_is_asked_for():
    data, moments = world().data.assign(people=world().data.t + 1), {"cov(d, x)": 0.1}
    with pytest.warns(blp.ModelWarning, match=r"write market\(people\)"):
        model(blp.Survey("s", size=100, weight="people", moments=moments), data=data)
    surveys = (
        blp.Survey("s", size=100, weight=w, moments=moments) for w in ("market(people)", "t + 1")
    )
    found = (model(each, data=data).evaluate(world().truth).objective for each in surveys)
    np.testing.assert_allclose(*found, rtol=1e-12)


def test_combinations_that_cannot_work():
    survey = blp.Survey("s", size=100, moments={"cov(d, x)": 0.1})
    crossing = blp.Survey("s", size=100, removes="f", moments={"mean(second(x))": 0.1})
    logit = products(world().data), blp.Demand("x + p", instruments="w")
    for call, cause in (
        (lambda: model(survey, survey), "both called 's'"),
        (lambda: model(crossing, rho=0.5), "cut across"),
        (lambda: model(survey).fit_likelihood(), "cannot use surveys"),
        (lambda: model(survey).sample(), "cannot use surveys"),
        (lambda: model(survey).to_pyomo(), "not surveys"),
        (lambda: model(survey).fit(method=blp.MPEC(form="agents")), "surveys"),
        (lambda: blp.Model(*logit, world().agents, surveys=[survey]), "no parameter moves it"),
        (lambda: blp.Model(*logit, surveys=[crossing]), "no σ, π or ρ"),
        (lambda: at_truth().simulate_survey(blp.Survey("s", size=2.5)), "whole number"),
    ):
        with pytest.raises(blp.InputError, match=cause):
            call()


def test_a_gap_in_a_surveyed_column_drops_no_product():
    data = world().data.assign(rating=lambda d: d.x.where(d.j != 3))
    survey = blp.Survey("s", size=100, moments={"cov(d, rating)": 0.1})
    with pytest.raises(blp.InputError, match="'rating'.* has no value"):
        blp.Model(products(data, missing="drop"), world().demand, world().agents, surveys=[survey])


def test_dropped_products_take_their_buyers_out_of_a_survey_and_that_is_said():
    data = world().data.assign(x=lambda d: d.x.mask(d.index == 3))
    survey = blp.Survey("s", size=100, moments={"cov(d, x)": 0.1})
    with pytest.warns(blp.ModelWarning, match="leave out the buyers of those products"):
        blp.Model(products(data, missing="drop"), world().demand, world().agents, surveys=[survey])


@pytest.mark.thorough
def test_scores_need_a_free_taste():
    records = at_truth().simulate_survey(blp.Survey("s", size=300))
    survey = blp.Survey("s", data=records, optimal=True)
    with pytest.raises(blp.InputError, match="scores of the σ, π and ρ that are estimated"):
        model(survey).fit(fixed={"sigma[x]": 1.2, "pi[x,d]": 0.7}, starts=1)
