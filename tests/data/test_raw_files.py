"""`where` and computed columns must give what the data give when they are prepared by hand."""

import numpy as np
import pandas as pd
import pytest
from raw_data import DEMAND, fitted, sales, two_stage
from support import World, products, quietly, shared

import mpecblp as blp
from mpecblp.spec.model_file import read_model_file

DATA = sales().set_axis(np.arange(120) * 2 + 5)
RAW = DATA.assign(
    pop=4000 + 40 * DATA.t,
    qu=DATA.s * (1000 + 10 * DATA.t),
    fx=1 + DATA.t / 10,
    pr=DATA.p * (1 + DATA.t / 10),
    cents=100 * DATA.p,
    region=np.array(["EU", "NA", "Asia", "EU"])[DATA.t % 4],
).drop(columns=["s", "p"])
SOLD = {"share": None, "quantity": "qu", "market_size": "pop / 4"}


def from_raw(source=RAW, linear="x + price", price="pr / fx", **more):
    return fitted(source, blp.Demand(linear, instruments="w"), **SOLD | more, price=price)


@pytest.mark.parametrize(
    ("where", "kept"),
    [
        ("t < 12", DATA.t < 12),
        ("region == 'NA'", DATA.t % 4 == 1),
        ("'EU' != region and not t >= 15", (DATA.t % 4).isin([1, 2]) & (DATA.t < 15)),
        ("region in ['Asia', 'NA'] or t not in (0, 3)", ~DATA.t.isin([0, 3])),
        ("2 < t <= 16 and j != 4", DATA.t.between(3, 16) & (DATA.j != 4)),
    ],
)
def test_where_and_expressions(where, kept):
    fit = from_raw(where=where)
    np.testing.assert_allclose(fit.params, two_stage(DATA[kept]))
    pd.testing.assert_index_equal(fit.xi.index, DATA.index[kept])


def test_dates_in_where():
    days = pd.date_range("2008-12-20", periods=20)[DATA.t]
    for column in (days, days.date, days.strftime("%Y-%m-%d")):
        fit = fitted(DATA.assign(day=column), where="'2008-12-22' <= day < '2009-01-01'")
        np.testing.assert_allclose(fit.params, two_stage(DATA[DATA.t.between(2, 11)]))
    with pytest.raises(blp.InputError, match="'01/01/2009' is not a date of the form"):
        fitted(DATA.assign(day=days.strftime("%d/%m/%Y")), where="day < '2009-01-01'")


def test_rows_that_are_left_out_may_hold_anything(tmp_path):
    spoiled = DATA.astype(object).assign(year=DATA.t)
    spoiled.loc[DATA.t == 18, ["x", "f"]] = ""
    spoiled.loc[DATA.t == 19, ["t", "s", "p"]] = "Total"
    spoiled.to_csv(path := tmp_path / "d.csv", index=False)
    fit = fitted(path, where="year < 18")
    np.testing.assert_allclose(fit.params, two_stage(DATA[DATA.t < 18]))
    assert list(fit.hhi().index) == list(range(18))
    with pytest.raises(blp.InputError, match="'f' of .* has no value in lines 110, 111"):
        fitted(path, where="year < 19")


def test_a_blank_in_the_condition_drops_no_row_in_silence():
    holed = DATA.assign(year=DATA.t.mask(DATA.index == 7))
    with pytest.raises(blp.InputError, match="'year' of .* has no value in row 7.*drop"):
        fitted(holed, where="year < 12")
    with pytest.warns(blp.ModelWarning, match="Dropped 1 of 72"):
        fit = fitted(holed, where="year < 12", missing="drop")
    pd.testing.assert_series_equal(fit.delta, fitted(DATA[DATA.t < 12]).delta.drop(7))
    for where, rows in (
        ("t > 0 and year < 12", 66),
        ("t == 0 or year < 9", 54),
        ("year != ''", 119),
    ):
        assert len(fitted(holed, where=where).data) == rows


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"where": "yaer < 3"}, "no column 'yaer'"),
        ({"where": "region == 'Asai'"}, "holds in no row.*Did you mean 'Asia'"),
        ({"where": "t - 3"}, "true or false"),
        ({"where": "t = 3"}, "write =="),
        ({"where": "(t > 3) & (j < 2)"}, "in words"),
        ({"market_size": "popp / 4"}, "nor 'popp'.*Did you mean 'pop'"),
        ({"market_size": "sqrt(pop - 4040)"}, "undefined in rows 5, 7"),
        ({"source": RAW.assign(fx=RAW.fx.mask(RAW.index == 9))}, "'fx' .* no value in row 9"),
        ({"price": "cents / 100", "linear": "log(cents)"}, "from which the price is computed"),
    ],
)
def test_mistakes(more, message):
    with pytest.raises(blp.InputError, match=message):
        from_raw(**more)


def test_doubts():
    with pytest.warns(blp.ModelWarning, match="never holds 'Asai'"):
        from_raw(where="region != 'Asai'")
    with pytest.warns(blp.ModelWarning) as seen:
        blp.Model(
            products(RAW, **SOLD, price="1 / fx * pr"),
            blp.Demand("fx + price + I(pr^2)", instruments=["w", "I(w^2)"]),
        )
    assert any("uses 'pr'" in str(item.message) for item in seen)
    assert not any("uses 'fx'" in str(item.message) for item in seen)


def test_a_real_column_wins():
    fit = from_raw(RAW.assign(**{"pop / 4": RAW["pop"] / 2}))
    np.testing.assert_allclose(fit.params, two_stage(DATA.assign(s=DATA.s / 2)))


@pytest.mark.parametrize(
    ("linear", "plain", "label"),
    [
        ("x + `pr / fx`", "x + p", "pr / fx"),
        ("x + pr / fx", "x + p", "pr / fx"),
        ("x + I(pr/fx)", "x + p", "I(pr/fx)"),
        ("x + log(pr / fx)", "x + log(p)", "log(pr / fx)"),
        ("x + I((pr / fx)^2)", "x + I(p^2)", "I((pr / fx)^2)"),
        ("x + log(price)", "x + log(p)", "log(price)"),
    ],
)
def test_terms_respond_to_a_computed_price(linear, plain, label):
    fit, right = from_raw(linear=linear), fitted(DATA, blp.Demand(plain, instruments="w"))
    assert fit.params.index[-1] == f"beta[{label}]"
    np.testing.assert_allclose(fit.params, right.params)
    np.testing.assert_allclose(fit.own_elasticities(), right.own_elasticities())


def test_changed_data(tmp_path):
    where = "t < 12 and x < 1.5"
    kept, live = DATA.query(where), from_raw(where=where)
    right = fitted(kept)
    live.save(tmp_path / "fit.blp")

    def same(fit, mine, theirs, **options):
        found, expected = (
            fit.counterfactual(mine, **options),
            right.counterfactual(theirs, **options),
        )
        pd.testing.assert_series_equal(found.shares, expected.shares, rtol=1e-9)
        pd.testing.assert_series_equal(found.prices, expected.prices, rtol=1e-9)

    for fit in (live, blp.load(tmp_path / "fit.blp")):
        assert list(fit.data) == ["t", "j", "f", "x", "w", "pop", "qu", "fx", "pr"]
        same(fit, None, None, merge=[0, 1])
        with pytest.warns(blp.ModelWarning, match="stay out"):
            same(fit, RAW, kept, merge=[0, 1])
        dearer = kept.assign(p=1.1 * kept.p)
        same(fit, fit.data.assign(pr=1.1 * fit.data.pr), dearer, fixed_prices=True)
        with pytest.warns(blp.ModelWarning, match="stay out"):
            same(fit, RAW.assign(fx=RAW.fx / 1.1), dearer, fixed_prices=True)
        same(fit, fit.data.assign(x=fit.data.x + 1), kept.assign(x=kept.x + 1))  # beyond `where`
        with pytest.raises(blp.InputError, match="Change pr, fx instead"):
            fit.counterfactual(fit.data.assign(price=1.0), fixed_prices=True)


def test_value_labels_and_their_codes(tmp_path):
    labels = {"t": {t: f"city {t}" for t in range(20)}, "f": {0: "Ford", 1: "Fiat", 2: "Audi"}}
    DATA.to_stata(path := tmp_path / "d.dta", write_index=False, value_labels=labels)
    fit = fitted(path, where="t < 12 and t != 'city 3'")
    right = fitted(DATA.query("t < 12 and t != 3")).counterfactual(merge=[0, 1]).prices
    coded = pd.read_stata(path).assign(t=DATA.t.to_numpy())
    for data in (fit.data, path, pd.read_stata(path), coded[coded.t.lt(12) & coded.t.ne(3)]):
        np.testing.assert_allclose(fit.counterfactual(data, merge=["Ford", "Fiat"]).prices, right)


def test_north_america_stays_an_id_in_changed_data():
    fit = fitted(DATA.assign(f=DATA.f.map({0: "NA", 1: "7", 2: "EU"})))
    after = fit.counterfactual(fit.data.assign(f=fit.data.f.replace("EU", "7")))
    np.testing.assert_allclose(after.prices, fit.counterfactual(merge=["7", "EU"]).prices)


def test_agents_follow_where_and_take_a_computed_weight():
    world = World(markets=8)
    agents = blp.Agents(
        world.agent_data.assign(pct=100 * world.agent_data.mass), weight="pct / 100", nodes="nu*"
    )
    declared = products(world.data.assign(c=100 * world.data.p), where="t < 6", price="c / 100")
    demand = blp.Demand("x + I(c / 100)", instruments="z*", random=["x", "I(c / 100)"])
    truth = {label.replace("[p]", "[I(c / 100)]"): x for label, x in world.truth.items()}
    fit = blp.Model(declared, demand, agents).evaluate(truth)
    np.testing.assert_allclose(fit.xi, world.data.query("t < 6")["xi"], atol=1e-10)


def test_simulate():
    options = {"costs": "w", "xi_sd": 0.2}
    truth = {"beta[1]": 1, "beta[x]": 0.5}
    right = blp.simulate(
        products(DATA[DATA.t > 7]), DEMAND, params=truth | {"beta[p]": -2}, **options
    )
    names = SOLD | {"price": "pr / fx", "where": "t > 7"}
    demand = blp.Demand("x + price", instruments="w")
    found = blp.simulate(
        products(RAW, **names), demand, params=truth | {"beta[price]": -2}, **options
    )
    np.testing.assert_allclose(found["pr / fx"], right.p)
    np.testing.assert_allclose(fitted(found, demand, **names).params, two_stage(right))


@pytest.mark.thorough
def test_the_dynamic_model():
    truth = {"beta[tv]": 2, "alpha[1]": -1, "price_intercept[tv]": 0.4, "price_lag[tv,tv]": 0.7}
    truth |= {"var[psi]": 0.2, "cov[xi,psi]": 0.1, "var[xi]": 0.3}
    panel = blp.simulate_dynamic(truth, discount=0.9, markets=3, periods=14, seed=0)

    def fit(data, period="period", price="price", **more):
        names = {"market": "market", "share": "share", "product": "product"}
        declared = blp.Products(data, **names, price=price, **more)
        with quietly():
            return blp.DynamicModel(declared, discount=0.9, types=1, period=period).fit()

    right = fit(panel[panel.market != panel.market.min()])
    raw = panel.assign(cents=100 * panel.price, day=7 * panel.period).drop(columns="price")
    found = fit(raw, "day / 7", "cents / 100", where=f"market > {panel.market.min()}")
    pd.testing.assert_series_equal(found.xi, right.xi, atol=1e-7)


@pytest.mark.parametrize(
    "rule",
    [
        "mean(cost - known where t < 10) == 0",
        "mean(cost / known where t < 10 and known > 0) == 1",
        "cost <= known + 0.4 where t < 10",
    ],
)
def test_a_restriction_ignores_blanks_outside_its_where(rule):
    known = (0.6 + DATA.w).where(DATA.t < 10)
    with quietly():
        blank, filled = (
            blp.Model(products(DATA.assign(known=x)), DEMAND).fit(restrictions=rule)
            for x in (known, known.fillna(7))
        )
    np.testing.assert_allclose(blank.params, filled.params)
    assert blank.restrictions["binding"].to_dict() == {rule: True}
    with pytest.raises(blp.InputError, match="'known' .* has no value in rows 125"):
        blp.Model(products(DATA.assign(known=known)), DEMAND).fit(
            restrictions=rule.replace("10", "11")
        )


def from_model_file(tmp_path, data, text):
    (path := tmp_path / "m.toml").write_text(f"[products]\ndata = '{shared(data)}'\n{text}")
    with quietly():  # some cars were sold only once
        return blp.Model(*read_model_file(path).parts()).fit(steps=1)


@pytest.mark.thorough
def test_european_cars_from_the_raw_file(tmp_path):
    fit = from_model_file(
        tmp_path,
        "european_cars/cars1.dta",
        """
        market = ["country", "year"]
        quantity = "qu"
        market_size = "pop / 4"
        price = "princ"
        firm = "firm"
        [demand]
        linear = "princ + horsepower + fuel + width + C(country):C(year)"
        absorb = "co"
        nest = "segment"
        instruments = [
            "sum_nest(1, horsepower, fuel, width)", "sum_own_firm(1, horsepower, fuel, width)"
        ]
        """,
    )
    found = [fit.objective, *fit.params[["rho", "beta[princ]"]]]
    np.testing.assert_allclose(found, [252.8821, 0.8903, -3.8898], atol=5e-5)


def test_the_mixtape_from_the_raw_file(tmp_path):
    fit = from_model_file(
        tmp_path,
        "mixtape/products.csv",
        """
        market = "market"
        product = "product"
        firm = "left(product, 2)"
        quantity = "servings_sold"
        market_size = "90 * city_population"
        price = "price_per_serving"
        [demand]
        linear = "price_per_serving + C(product)"
        absorb = "market"
        instruments = "price_instrument"
        """,
    )
    assert fit.params.iloc[0] == pytest.approx(-30.6, abs=0.005)
    assert fit.std_errors.iloc[0] == pytest.approx(0.968, abs=5e-4)
    data = fit.data
    cut = (data["product"] == "F1B04") & (data["market"] == "C01Q2")
    data.loc[cut, "price_per_serving"] /= 2
    after = fit.counterfactual(data, fixed_prices=True).shares
    before = data["servings_sold"] / (90 * data["city_population"])
    assert 100 * (after / before - 1)[cut].item() == pytest.approx(223.638, abs=5e-4)


def test_ids_from_the_letters_of_others():
    coded = DATA.assign(j=[f"F{f}B{j}" for f, j in zip(DATA.f, DATA.j, strict=True)])
    fit = fitted(coded.drop(columns="f"), firm="left(j, 2)")
    right = fitted(DATA).counterfactual(merge=[0, 2]).prices
    np.testing.assert_allclose(fit.counterfactual(fit.data, merge=["F0", "F2"]).prices, right)
