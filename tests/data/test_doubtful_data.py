"""Data that would give a wrong number are read rightly, or named."""

import itertools
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from data.misread import ROLES, heard, model, panel, with_shares
from fixtures.write_misread import figures
from numpy.testing import assert_allclose, assert_array_equal

import mpecblp as blp
from mpecblp.data.availability import _oversold
from mpecblp.data.periods import period_numbers
from mpecblp.data.readers import read_table

STORED = {
    "single": lambda values: np.float32(values),
    "widened": lambda values: np.float32(values).astype(float),
    "from text": lambda values: np.float32(values).astype(str).astype(float),
    "as text": lambda values: np.float32(values).astype(str).astype(object),
}
BRANDS = pd.DataFrame(
    {"brand": ["A1", "A2", "B1", "C1"], "firm": list("AABC"), "price": [10.0, 8, 11, 7]}
).assign(units=[200, 100, 250, 150])


def one_market(data, **sales):
    sales = sales or {"quantity": "units", "market_size": 2000}
    products = blp.Products(data, price="price", product="brand", firm="firm", **sales)
    return blp.calibrate(products, blp.Demand("price"), targets="mean(markup) == 0.3")


@pytest.mark.parametrize("stored", STORED.values(), ids=STORED)
def test_rounding_is_no_variation(stored):
    data = panel()
    start = np.random.default_rng(1).uniform(1, 9, 8)
    data["age"] = stored(start[data["j"]] + data["t"] / 12)
    data["sum"] = stored(data["w"] / 3 + data["v"])
    data["rest"] = stored(1 - data["x"] / 7)
    with pytest.raises(blp.InputError, match=r"I\(age / 12\) does not vary within"):
        model(data, "x + p + I(age / 12)", absorb=["j", "t"])
    with pytest.raises(blp.InputError, match="rest is collinear with 1, x"):
        model(data, "x + p + rest")
    with pytest.warns(blp.ModelWarning, match="instruments were dropped: sum"):
        fit = model(data, instruments=["w", "v", "sum"]).fit()
    assert_allclose(fit.params, model(data).fit().params)
    with pytest.raises(blp.InputError, match="add nothing"):
        fit.iia_test(["rest"])
    data["level"] = stored(start[data["j"]])
    data["other"] = stored(2 - start[data["j"]] / 3)
    with pytest.raises(blp.InputError, match="collinear across j"):
        model(data, absorb="j").fit(covariance="unadjusted").minimum_distance("level + other")


def test_exact_columns_in_single_precision_keep_their_small_variation():
    data = panel().assign(year=lambda data: np.float32(1990 + data["t"]))
    data["x"] = np.float32(data["x"])
    assert len(model(data, "x + p + year + I(year^2) + I(year^3)").labels) == 6


MONTHS = pd.date_range("1999-07-01", periods=18, freq="MS")


@pytest.mark.parametrize(
    "labels",
    [
        *(MONTHS.strftime(form) for form in ("%b-%y", "%B %Y", "%Y %b", "%d%b%Y", "%Y %B %d")),
        [f"{day.year}.{day.month}" for day in MONTHS],
        [f"{day.year}{'m' if day.month % 2 else ' M'}{day.month}" for day in MONTHS],
        [f"wave {k}" for k in range(18)],
        MONTHS.to_period("M"),
        MONTHS,
    ],
)
def test_periods_are_in_the_order_of_time(labels):
    table = read_table(pd.DataFrame({"period": labels}), "data")
    assert_array_equal(period_numbers(table, "period"), np.arange(18))


@pytest.mark.parametrize(
    "labels",
    [
        ["Spring 2020", "Autumn 2020", "Spring 2021"],
        ["Jan-20", "Jan-27", "Feb-03"],
        ["Jan", "Feb", "Mar"],
        ["pre1", "pre2", "post1"],
        ["t-1", "t0", "t1"],
        ["01/02/2020", "01/03/2020"],
    ],
)
def test_periods_without_a_known_order_are_refused(labels):
    with pytest.raises(blp.InputError, match="order of the periods .* cannot be told"):
        period_numbers(read_table(pd.DataFrame({"period": labels}), "data"), "period")


def test_a_missing_month_breaks_the_lags():
    table = read_table(pd.DataFrame({"period": MONTHS.delete(4).strftime("%b %Y")}), "data")
    with pytest.warns(blp.ModelWarning, match="skips after Oct 1999"):
        assert_array_equal(period_numbers(table, "period"), np.delete(np.arange(18), 4))


@pytest.mark.parametrize("term", ["log(1 - p / income)", "burden", "signed", "delivered", "km"])
def test_a_price_in_by_product_is_named_wherever_it_matters(term):
    data = panel()
    people = pd.DataFrame({"i": range(3), "income": [8.0, 10, 20]})
    pairs = data[["t", "j", "p"]].merge(people, how="cross")
    pairs["burden"] = pairs["p"] / pairs.pop("income")
    pairs["km"] = np.random.default_rng(0).random(len(pairs))
    pairs["signed"] = pairs["p"] * (pairs["i"] - 0.5)
    pairs["delivered"] = pairs["p"] + 0.2 * pairs["km"]
    agents = blp.Agents(people, agent="i", by_product=pairs)
    built, said = heard(lambda: model(data, agents=agents, demographics={"1": term}))
    fit, _ = heard(lambda: built.fit(fixed={built.labels[-1]: -0.5}, starts=1))
    is_priced = term != "km"
    assert ("price_by_product" in [concern.kind for concern in fit.concerns]) == is_priced
    calls = fit.own_elasticities, fit.costs, lambda: fit.counterfactual(merge=[0, 1])
    for texts in (said, *(heard(call)[1] for call in calls)):
        assert any("is built from the price" in text for text in texts) == is_priced


@pytest.mark.parametrize(
    ("row", "named"),
    [
        ({"brand": "Total", "firm": "Total", "units": 700}, "a total in row 4"),
        ({"brand": "All brands", "firm": "X", "units": 699}, "a total in row 4"),
        ({"brand": "A subtotal", "firm": "A", "units": 300}, "a total in row 4"),
        ({"brand": "Outside good", "firm": "X", "units": 1200}, "row of its own: row 4"),
        ({"brand": "Total", "firm": "Total", "units": 120}, None),
    ],
)
def test_a_row_that_is_no_product_is_named(row, named):
    data = pd.concat([BRANDS, pd.DataFrame([row | {"price": 9.0}])], ignore_index=True)
    said = heard(lambda: one_market(data))[1]
    assert any(named in text for text in said) if named else not said


def test_such_rows_are_found_without_their_names():
    data = panel()
    totals = data.groupby("t", as_index=False).mean().assign(j=99, s=lambda rows: 8 * rows["s"])
    with pytest.warns(blp.ModelWarning, match="a total in rows 240, 241"):
        model(pd.concat([data, totals], ignore_index=True).eval("s = s / 4"))
    outside = totals.assign(s=1 - totals["s"], p=0.0)
    with pytest.raises(blp.InputError, match="outside good seems to have a row of its own"):
        model(pd.concat([data, outside], ignore_index=True))
    with pytest.warns(blp.ModelWarning, match="market in rows 232, .* seems to be a total"):
        model(data.assign(t=data["t"].astype(str).replace("29", "Total")))


def test_totals_are_found_where_rows_are_left_out_or_named_elsewhere():
    data = panel().assign(name=lambda data: "brand " + data["j"].astype(str), s=panel()["s"] / 3)
    total = data[:8].mean(numeric_only=True).to_frame().T.assign(j=99, name="Total")
    total["s"] *= 8
    with_total = pd.concat([data, total], ignore_index=True)
    without_price = pd.concat([data, total.assign(p=np.nan)], ignore_index=True)
    halves = data.groupby(["t", data["j"] < 4], as_index=False).mean(numeric_only=True)
    halves = halves.assign(name=["Total small", "Total large"] * 30, s=4 * halves["s"])
    for rows, roles in [
        (with_total, {}),
        (with_total, {"where": "j != 3"}),
        (without_price, {"missing": "drop"}),
        (pd.concat([data, halves], ignore_index=True), {"product": "name"}),
    ]:
        said = heard(lambda rows=rows, roles=roles: model(rows, roles=roles))[1]
        assert any(re.search("a total in rows? 240", text) for text in said)
    with pytest.raises(blp.InputError, match="has no value .* a total in row 240"):
        model(without_price)


def test_a_missing_fiscal_year_breaks_the_lags():
    table = read_table(pd.DataFrame({"period": ["1998-99", "1999-00", "2001-02"]}), "data")
    with pytest.warns(blp.ModelWarning, match="skips after 1999-00"):
        assert_array_equal(period_numbers(table, "period"), [0, 1, 3])


@pytest.mark.parametrize(
    ("shares", "is_rounding"),
    [
        ([0.286, 0.143, 0.356, 0.214], True),
        ([0.29, 0.14, 0.35, 0.21], True),
        (np.float32([2 / 7, 1 / 7, 2.5 / 7, 1.5 / 7]) * np.float32(1 - 2e-7), True),
        ([0.286, 0.143, 0.346, 0.214], False),
        ([0.3, 0.1, 0.3, 0.2], False),
    ],
)
def test_shares_that_add_up_to_one_but_for_rounding(shares, is_rounding):
    said = heard(lambda: one_market(BRANDS.assign(s=shares), share="s"))[1]
    assert any("but for rounding" in text for text in said) == is_rounding


@pytest.mark.parametrize(
    ("prices", "named"),
    [
        (["€10", "€8", "£11", "$7"], r"'price' .* mixes the signs \$, €, £"),
        (["1000%", "8", "11", "7"], "with % and others without, such as '8'"),
    ],
)
def test_mixed_units_are_named(prices, named):
    with pytest.warns(blp.ModelWarning, match=named):
        one_market(BRANDS.assign(price=prices))
    assert one_market(BRANDS.assign(price=["€10", "8", "11", "7 €"])).converged


def test_the_flow_finds_what_a_search_of_all_sets_finds():
    rng = np.random.default_rng(0)
    outcomes = set()
    for _ in range(100):
        offered = rng.random((5, 6)) < 0.4
        weights = rng.dirichlet(np.ones(6))
        shares = rng.uniform(0.02, 0.2, 5)

        def is_short(chosen, offered=offered, weights=weights, shares=shares):
            return chosen.any() and shares[chosen].sum() >= weights[offered[chosen].any(0)].sum()

        expected = any(is_short(np.array(x)) for x in itertools.product([False, True], repeat=5))
        assert bool(is_short(_oversold(offered, weights, shares))) == expected
        assert _oversold(offered, weights, shares).any() == expected
        outcomes.add(expected)
    assert outcomes == {False, True}


def test_products_that_share_too_few_buyers_are_refused():
    data = with_shares(panel(), -panel()["p"] - 1)
    people = pd.DataFrame({"zone": range(10)})
    pairs = people.merge(pd.DataFrame({"j": range(8)}), how="cross")
    pairs["stocked"] = 1 * ((pairs["j"] >= 2) | (pairs["zone"] < 2))
    agents = blp.Agents(people, agent="zone", by_product=pairs, available="stocked")
    data.loc[[16, 17], "s"] = 0.099
    assert heard(model(data, agents=agents).fit)[0].delta.max() < 10
    data.loc[[16, 17], "s"] = 0.12
    with pytest.raises(blp.InputError, match=r"rows 16, 17 .*market 2.* 0.24, .* weight of 0.2"):
        model(data, agents=agents)


def test_percentages_are_named():
    data = panel()
    fit = model(data).fit()
    people = blp.Agents(pd.DataFrame({"d": [0.0, 1], "percent": [40, 60]}), weight="percent")
    products = blp.Products(data, **ROLES)
    calls = {
        "For 35%, write 0.35": lambda: fit.wald_test("mean(markup) == 35"),
        "For 40%, write 0.4": lambda: blp.calibrate(
            products, blp.Demand("p"), targets="mean(markup where firm == 1) == 40"
        ),
        "For 30%, write 0.3": lambda: fit.counterfactual(ownership={0: {1: 30}}),
        "For a cut of 5%, give 0.95": lambda: fit.counterfactual(cost_factor=5),
        "look like percentages": lambda: model(data, agents=people, demographics={"x": "d"}),
    }
    for advice, call in calls.items():
        assert any(advice in text for text in heard(call)[1]), advice


def test_a_fit_of_version_5_is_rebuilt_as_it_was_estimated(tmp_path):
    stem = Path(__file__).parents[1] / "fixtures" / "fit-v5-misread"
    fit, said = heard(lambda: blp.load(stem.with_suffix(".blp")))
    assert len(said) == 2
    assert "read '1/income' as a formula" in said[0]
    assert "read the periods of 'month' in the order of their spelling" in said[1]
    fit.save(tmp_path / "again.blp")
    expected = json.loads(stem.with_suffix(".json").read_text())
    for found in heard(lambda: [figures(fit), figures(blp.load(tmp_path / "again.blp"))])[0]:
        assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize("column", ["t", "x", "j"])
def test_a_column_of_records_is_refused_if_it_is_used(column):
    data = panel()
    with pytest.raises(blp.InputError, match=f"column '{column}' .* hold lists or records"):
        model(data.assign(**{column: [{"a": 1}] * len(data)}))
