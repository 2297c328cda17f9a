"""One condition picks the same rows in every argument that takes one."""

import warnings

import numpy as np
import pandas as pd
import pytest
from data.misread import ROLES, heard, model, panel, with_shares
from numpy.testing import assert_allclose, assert_array_equal

import mpecblp as blp
from mpecblp.data.survey.values import truth
from mpecblp.spec.expressions import parse

REGIONS = dict(enumerate(["North", "South", "Other", "Other"]))
ORIGINS = dict(enumerate(["Other", "South", "North"]))
DAYS = pd.date_range("2009-01-01", periods=8, freq="QS")
PEOPLE = pd.DataFrame({"income": [-1.0, 0.5, 1.0]})
# Each holds for some of the eight products.
CONDITIONS = {
    "size > 1.1": [2, 5],
    "size == 1.1": [1, 4, 7],
    "1.1 <= size < 1.3 and not j == 4": [1, 7],
    "brand in ['A1', 'B2']": [0, 4],
    "'B' == left(brand, 1)": [3, 4, 5],
    "right(brand, 1) in ['1', '3']": [0, 2, 3, 5, 6],
    "launch >= '2010-04-01'": [5, 6, 7],
    "quarter < '2009-08-15'": [0, 1],
    "quarter == '2009-08-15'": [2],
    "region == 'Other'": [2, 3, 6, 7],
    "brand == twin": [0, 3],
    "origin == region": [0, 2, 3, 5],
    "extra != ''": [1, 2, 3],
}


@pytest.fixture(scope="module")
def stata_file(tmp_path_factory):
    data = panel(12)
    j = data["j"].to_numpy()
    brands = np.array(["A1", "A2", "A3", "B1", "B2", "B3", "C1", "C2"])
    data["size"] = np.float32([1.0, 1.1, 1.3])[j % 3]
    data["brand"] = brands[j]
    data["twin"] = brands[j // 3 * 3 * (j < 6)]
    data["launch"] = DAYS[j].strftime("%Y-%m-%d")
    data["quarter"] = DAYS[j]
    data["region"] = j % 4
    data["origin"] = np.array([2, 2, 0, 0, 1, 1, 1, 2])[j]
    data["extra"] = np.where((j > 0) & (j < 4), 1.0, np.nan)
    path = tmp_path_factory.mktemp("conditions") / "sales.dta"
    options = {
        "value_labels": {"region": REGIONS, "origin": ORIGINS},
        "convert_dates": {"quarter": "tq"},
    }
    data.to_stata(path, write_index=False, version=118, **options)
    return path


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:.*for several codes")
@pytest.mark.parametrize(("condition", "products"), CONDITIONS.items())
def test_every_argument_picks_the_same_rows(stata_file, tmp_path, condition, products):
    data = panel(12)
    holds = data["j"].isin(products)
    marked = data.assign(holds=holds * 1.0)

    kept = model(stata_file, roles={"where": condition}).fit()
    assert_array_equal(kept.xi.index, data.index[holds])

    instruments = ["w", "v", f"sum_rivals(x * ({condition}))"]
    fit = model(stata_file, f"x + p + I({condition})", instruments=instruments).fit()
    expected = model(marked, "x + p + holds", instruments=["w", "v", "sum_rivals(x * holds)"]).fit()
    assert_allclose(fit.params, expected.params)
    fit.save(tmp_path / "fit.blp")
    for each in (fit, blp.load(tmp_path / "fit.blp")):
        assert_allclose(each.hansen_test().statistic, expected.hansen_test().statistic)
        for changed in (None, each.data, stata_file):
            left = each.counterfactual(changed, remove=condition, fixed_prices=True).shares
            assert_array_equal(left.index, data.index[~holds])
            assert_allclose(left, data["s"][~holds] / (1 - _lost(data, holds))[~holds])

    plain = model(stata_file).fit()  # whose `data` lack the condition's columns
    left = plain.counterfactual(plain.data, remove=condition, fixed_prices=True).shares
    assert_array_equal(left.index, data.index[~holds])

    elasticities = fit.own_elasticities()
    for hypothesis in (
        f"mean(own_elasticity where {condition}) == {elasticities[holds].mean()}",
        f"mean(own_elasticity * ({condition})) == {(elasticities * holds).mean()}",
    ):
        assert fit.wald_test(hypothesis).statistic < 1e-12
    monopolist = fit.hypothetical_monopolist(condition)
    assert_allclose(monopolist * 1.0, expected.hypothetical_monopolist("holds == 1") * 1.0)

    target = f"mean(markup where {condition}) == 0.2"
    calibrated = blp.calibrate(blp.Products(stata_file, **ROLES), blp.Demand("p"), targets=target)
    assert_allclose(calibrated.markups()[holds].mean(), 0.2)

    survey = blp.Survey(
        "s", size=500, where="inside", moments={f"mean(income * ({condition}))": 0.1}
    )
    demand = blp.Demand("x + p", instruments=["w", "v"], demographics={"x": "income"})
    parts = blp.Products(stata_file, **ROLES), demand, blp.Agents(PEOPLE)
    surveyed = blp.Model(*parts, surveys=[survey]).evaluate({"pi[x,income]": 0.2})
    chances = np.hstack([surveyed.probabilities(t).to_numpy()[:, :8] for t in range(12)])
    incomes = PEOPLE["income"].to_numpy() @ chances
    assert_allclose(surveyed.survey_moments()["model"].item(), incomes[holds].sum() / chances.sum())


def test_single_precision_is_known_again_in_the_data_of_a_fit(stata_file):
    fit = model(stata_file, "x + p + I(size > 1.1)").fit()
    assert_allclose(model(fit.data, "x + p + I(size > 1.1)").fit().params, fit.params)


def _lost(data, holds):
    return (data["s"] * holds).groupby(data["t"]).transform("sum")


def test_a_misspelt_id_is_mentioned_everywhere():
    data = panel().assign(maker=lambda data: np.array(list("ABCD"))[data["firm"]])
    fit = model(data).fit()
    typo = "maker in ['A', 'Bb']"
    people = blp.Agents(pd.DataFrame({"maker": list("ABC")}))
    calls = [
        lambda: model(data, f"x + p + I({typo})"),
        lambda: model(data, random=f"I({typo})"),
        lambda: model(data, instruments=["w", f"sum_rivals(x * ({typo}))"]),
        lambda: model(data, agents=people, demographics={"x": f"I({typo})"}),
        lambda: model(data, roles={"where": typo}),
        lambda: fit.wald_test(f"mean(own_elasticity where {typo}) == -4"),
        lambda: fit.wald_test(f"mean(own_elasticity * ({typo})) == -1"),
        lambda: fit.counterfactual(remove=typo),
    ]
    for call in calls:
        assert any("never holds 'Bb'" in text and "'B'?" in text for text in heard(call)[1])


def test_a_counterfactual_may_lack_an_id_that_a_term_names():
    data = panel().assign(maker=lambda data: np.array(list("ABCD"))[data["firm"]])
    fit = model(data, "x + p + I(maker == 'A')").fit()
    assert len(fit.counterfactual(remove="maker == 'A'").prices) == (data["maker"] != "A").sum()


def test_a_term_still_needs_every_value_that_it_names():
    data = panel().assign(a=1.0, b=np.nan)
    with pytest.raises(blp.InputError, match="'b' of the product data has no value"):
        model(data, "p + I(x * (a > 0 or b > 0))")


@pytest.mark.parametrize("word", ["or", "and"])
def test_a_long_list_of_alternatives_is_not_multiplied_out(word):
    parts = (f"(`agent:a` == {k}) - (`first:b` == {k}) > 0" for k in range(60))
    pairs = (f"(`agent:a` == {k} or `first:b` == {k})" for k in range(60))
    for text in (f" {word} ".join(parts), f" {word} ".join(pairs)):
        expression = parse(text)
        assert len(truth(expression, expression.tree).terms) == 1


def test_a_survey_of_many_alternatives_has_the_value_of_their_meaning():
    data = panel(6, 24)
    data = with_shares(data, data["x"] - data["p"] + data["xi"])
    people = pd.DataFrame({"home": np.arange(48) % 24, "income": np.linspace(-1, 1, 48)})
    listed = " or ".join(f"(home == {k} and j == {k})" for k in range(24))
    values = []
    for condition in (listed, "home == j"):
        survey = blp.Survey("s", size=900, where="inside", moments={f"mean({condition})": 0.05})
        demand = blp.Demand("x + p", instruments=["w", "v"], demographics={"x": "income"})
        built = blp.Model(blp.Products(data, **ROLES), demand, blp.Agents(people), surveys=[survey])
        with warnings.catch_warnings(action="ignore"):
            values.append(built.evaluate({"pi[x,income]": 1.0}).survey_moments()["model"].item())
    assert_allclose(*values)
