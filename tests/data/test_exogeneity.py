"""Nothing built from a price, share or quantity passes as exogenous unremarked."""

import warnings

import numpy as np
import pandas as pd
import pytest
from support import ROOT, products, quietly, shared

import mpecblp as blp
from mpecblp.data.design import Design
from mpecblp.data.exogeneity import Outcomes
from mpecblp.data.readers import read_table
from mpecblp.data.table import Tables
from mpecblp.spec.whole import Declaration

BY_QUANTITY = {"share": None, "quantity": "q", "market_size": "pop"}


def nested_panel(markets=100):
    """Nested logit with ρ = 0.5 and a price coefficient of −1."""
    rng, row = np.random.default_rng(3), np.arange(markets * 9)
    d = pd.DataFrame({"t": row // 9, "j": row % 9, "g": row % 3, "f": row % 9 // 2})
    d[["x", "w", "v", "u"]] = rng.normal(size=(len(d), 4))
    d["xi"] = 0.4 * rng.normal(size=len(d))
    d["p"] = 3 + 0.4 * d.w + 0.2 * d.v + 0.3 * d.xi
    d["ads"] = np.exp(0.3 * d.u + d.xi)
    e = np.exp(2 * (1 + 0.5 * d.x - d.p + d.xi))
    total = e.groupby([d.t, d.g]).transform("sum")
    d["s"] = e / np.sqrt(total)
    d["s"] /= 1 + d.groupby("t").s.transform("sum")
    d["sg"] = d.groupby(["t", "g"]).s.transform("sum")
    d["z"] = d.groupby(["t", "g"]).x.transform("sum") - d.x
    d["pop"], d["cpi"] = rng.uniform(1e3, 1e5, markets)[d.t], rng.uniform(1, 3, markets)[d.t]
    return d.assign(q=d.s * d["pop"], s0=1 - d.groupby("t").s.transform("sum"))


@pytest.fixture(scope="module")
def data():
    return nested_panel()


def model(data, linear="x + p", instruments=(), supply=None, names=None, **more):
    demand = blp.Demand(linear, instruments=["w", "z", *instruments], **more)
    return blp.Model(products(data, **names or {}), demand, supply=supply)


def two_stage(y, x, z):
    x, z = (np.column_stack([np.ones(len(y)), *columns]) for columns in (x, z))
    return np.linalg.lstsq(z @ np.linalg.lstsq(z, x)[0], y)[0]


@pytest.mark.parametrize(("term", "names"), [("log(s/sg)", {}), ("log(q/pop/sg)", BY_QUANTITY)])
def test_a_term_in_sales_is_instrumented_by_default(data, term, names, tmp_path):
    d, fit = data, model(data, f"x + p + {term}", ["pop"], names=names).fit(steps=1)
    regressors = d.x, d.p, np.log(d.s / d.sg)
    right = two_stage(np.log(d.s / d.s0), regressors, [d.x, d.w, d.z, d["pop"]])
    np.testing.assert_allclose(fit.params, right, rtol=1e-8)
    assert abs(fit.params.iloc[-1] - 0.5) < 3 * fit.std_errors.iloc[-1]
    fit.save(tmp_path / "fit.blp")
    loaded = blp.load(tmp_path / "fit.blp")
    pd.testing.assert_frame_equal(loaded.first_stage(), fit.first_stage())
    assert list(loaded.first_stage().index) == ["p", term]


def test_a_saved_fit_keeps_the_instruments_that_it_had():
    """The file is of format 1, and was estimated with the share term as its own instrument."""
    d, fit = nested_panel(12), blp.load(ROOT / "tests" / "fixtures" / "fit-v1-share-term.blp")
    within = np.log(d.s / d.sg)
    then = two_stage(np.log(d.s / d.s0), [d.x, d.p, within], [d.x, within, d.w, d.z])
    np.testing.assert_allclose(fit.params, then, rtol=1e-8)
    assert list(fit.first_stage().index) == ["p"]
    assert list(fit.weighting_matrix.index) == ["1", "x", "log(s/sg)", "w", "z"]


def test_with_too_few_instruments_a_share_term_draws_a_warning(data):
    demand = blp.Demand("x + p + log(s/sg)", instruments="w")
    with pytest.warns(blp.ModelWarning, match=r"term log\(s/sg\) .* built from the share"):
        fit = blp.Model(products(data), demand).fit()
    d, within = data, np.log(data.s / data.sg)
    own = two_stage(np.log(d.s / d.s0), [d.x, d.p, within], [d.x, within, d.w])
    np.testing.assert_allclose(fit.params, own, rtol=1e-8)  # it is its own instrument


def test_categories_of_the_price_are_instrumented(data):
    d = data.assign(p=(data.p > 3) + 2.0)
    fit = model(d, "x + C(p)").fit(steps=1)
    right = two_stage(np.log(d.s / d.s0), [d.x, d.p - 2], [d.x, d.w, d.z])
    np.testing.assert_allclose(fit.params, right, rtol=1e-8)


BUILDERS = ["sum_others", "sum_own_firm", "sum_rivals", "sum_nest", "gh_local", "gh_quadratic"]


@pytest.mark.parametrize(
    "builder", [*(f"{name}(v, {{}})" for name in BUILDERS), "polynomial(2, v, {})"]
)
@pytest.mark.parametrize(
    ("argument", "source"),
    [("log(p)", "price"), ("s > 0.05", "share"), ("ads", "endogenous 'ads'")],
)
def test_builders(data, builder, argument, source):
    entry = builder.format(argument)
    with pytest.warns(blp.ModelWarning, match=f"demand instrument .* built from the {source}"):
        model(data, "x + p + ads", [entry], endogenous=["p", "ads"], nest="g")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"instruments": ["hausman(s)"]}, r"hausman\(s\) .* the share"),
        ({"instruments": ["hausman(q)"], "names": BY_QUANTITY}, "the quantity"),
        ({"instruments": ["C(p)"]}, r"C\(p\)\[T.3\] .* the price.*same holds for C"),
        ({"absorb": "g:C(p)", "linear": "x + v:p"}, r"absorbed demand effect g:C\(p\)"),
        ({"nest": "p"}, "The nest p"),
        ({"linear": "x + p + I(s > 0.1)", "endogenous": "p"}, "demand term I.* the share"),
        ({"linear": "x + p + s", "endogenous": []}, "demand term s "),
        ({"random": "log(s)", "endogenous": "p"}, r"demand term log\(s\)"),
        ({"linear": "p + log(ads) + x:ads", "endogenous": ["p", "log(ads)"]}, "x:ads .* 'ads'"),
        ({"linear": "p + C(g)", "endogenous": ["p", "g"], "instruments": ["C(g):v"]}, "'g'"),
        (
            {
                "linear": "p + x:ads + x",
                "endogenous": ["p", "x:ads"],
                "instruments": ["sum_others(ads)"],
            },
            "'ads'",
        ),
        ({"supply": blp.Supply("w + log(s)")}, r"cost term log\(s\)"),
        ({"supply": blp.Supply("w + C(p)")}, r"cost term C\(p\)"),
        ({"supply": blp.Supply("w", absorb="p")}, "absorbed supply effect p"),
        ({"supply": blp.Supply("w", instruments="p"), "endogenous": []}, "supply instrument p "),
        (
            {"supply": blp.Supply("w", instruments="sum_rivals(p)"), "endogenous": []},
            "supply instr",
        ),
        (
            {"supply": blp.Supply("ads"), "linear": "p + ads", "endogenous": ["p", "ads"]},
            "cost term",
        ),
    ],
)
def test_every_other_place(data, settings, message):
    with pytest.warns(blp.ModelWarning, match=message):
        model(data.assign(p=data.p.round()), **settings)


@pytest.mark.parametrize("entry", ["sum_rivals(p)", "polynomial(2, w, s)", "hausman(s)", "again"])
def test_the_predictors_of_optimal_instruments(data, entry):
    with pytest.warns(blp.ModelWarning, match="In `optimal_instruments`, the term"):
        model(data.assign(again=data.p)).fit(optimal_instruments=["w", entry])


@pytest.mark.parametrize(
    ("copy", "source"),
    [
        (lambda d: d.p, "price"),
        (lambda d: (100 * d.p).astype("float32"), "price"),
        (lambda d: (d.p - d.p.mean()) / d.p.std(), "price"),
        (lambda d: np.log(d.p).round(4), "price"),
        (lambda d: -(d.p**2), "price"),
        (lambda d: d.p / d.cpi, "price"),
        (lambda d: np.log10(d.p / d.cpi), "price"),
        (lambda d: d.q, "share"),
        (lambda d: np.log(d.s / d.s0), "share"),
        (lambda d: np.log(d.s / d.sg).astype("float32"), "share"),
        (lambda d: d.s / d.sg, "share"),
        (lambda d: d.sg, "share"),
        (lambda d: d.s0, "share"),
        (lambda d: d.q * d.p, "revenue"),
    ],
)
def test_a_copy_under_another_name(data, copy, source):
    d, message = data.assign(c=copy(data)), f"the {source}, which column 'c' restates"
    with pytest.warns(blp.ModelWarning, match=f"instrument c .*{message}"):
        model(d, instruments=["c"])
    with pytest.warns(blp.ModelWarning, match=f"term x:c .*{message}"):
        model(d, "x + p + x:c")
    assert len(model(d, "x + p + x:c", endogenous=["p", "c"]).labels) == 4


@pytest.mark.parametrize(
    "settings",
    [
        {"instruments": ["hausman(p)", "hausman(log(p))", "hausman(real)"]},
        {"instruments": ["sum_rivals(p)", "real"], "endogenous": []},
        {"instruments": ["pop", "cpi", "close", "dear", "sum_others(x, w)"], "names": BY_QUANTITY},
        {
            "linear": "p + ads + ads:v",
            "endogenous": ["p", "ads"],
            "instruments": ["hausman(ads)", "sum_rivals(v)"],
        },
        {"linear": "p + p:v", "endogenous": ["p", "p:v"], "instruments": ["sum_rivals(v)"]},
        {"absorb": "t", "nest": "g", "supply": blp.Supply("w + log(pop)", instruments="x")},
    ],
)
def test_sound_models_draw_no_warning(data, settings):
    d = data.assign(real=data.p / data.cpi, close=data.p + 0.01 * data.u, dear=data.j > 6)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model(d, **settings)
    assert [str(warning.message) for warning in caught] == []


def test_the_european_cars():
    cars = pd.read_stata(shared("european_cars/cars1.dta"))
    names = {"quantity": "qu", "market_size": "pop", "price": "price"}
    table = blp.Products(cars, market=["country", "year"], firm="firm", **names)
    linear, sound = "price + horsepower + fuel + log(pop) + log(ngdp)", ["weight", "sum_rivals(1)"]
    declared = blp.Model(table, blp.Demand(linear, instruments=sound, absorb="co"))  # no warning
    assert list(declared.labels) == [f"beta[{term}]" for term in linear.split(" + ")]
    with pytest.warns(blp.ModelWarning, match="the price, which column 'princ' restates"):
        blp.Model(table, blp.Demand(linear, instruments="princ"))


@pytest.mark.parametrize(
    ("kind", "text", "carriers"),
    [
        ("share", "q / pop", ["q"]),
        ("share", "(q + ads) / (pop / 4)", ["q", "ads"]),
        ("share", "s * pop / 1000", ["s"]),
        ("price", "cpi * p", ["p"]),
        ("price", "p + 0.1 * v", ["p"]),
        ("price", "log(p / ads)", ["p"]),
    ],
)
def test_the_columns_that_carry_an_expression(data, kind, text, carriers):
    frame = data.assign(**{text: data.eval(text)})
    declared = blp.Products(frame, market="t", **{"share": "s0", kind: text})
    table = read_table(frame, "data")
    outcomes = Outcomes(
        Design(Declaration.of(declared, blp.Demand("x"), None, None), Tables(table)), table
    )
    assert [
        name for name in ("q", "s", "p", "v", "ads", "pop", "cpi") if outcomes.named([name])
    ] == carriers


@pytest.mark.thorough
@pytest.mark.parametrize("optimal", [False, True])
def test_returns_to_scale_are_instrumented(data, optimal, tmp_path):
    d = data[["t", "j", "x", "w", "v", "xi"]].assign(omega=0.3 * data.u, p=3.0)
    for _ in range(150):  # single-product logit firms, whose cost rises with their own share
        e = np.exp(1 + d.x - d.p + d.xi)
        d["s"] = e / (1 + e.groupby(d.t).transform("sum"))
        d["p"] = (d.p + 3 + 0.5 * d.w + 0.2 * np.log(d.s) + d.omega + 1 / (1 - d.s)) / 2
    supply = blp.Supply("w + log(s)", instruments=["x", "sum_others(x)"])
    fit = blp.Model(products(d, firm="j"), blp.Demand("x + p", instruments="w"), supply=supply).fit(
        optimal_instruments=optimal
    )
    assert abs(fit.params["gamma[log(s)]"] - 0.2) < 2.5 * fit.std_errors["gamma[log(s)]"] < 0.04
    fit.save(tmp_path / "fit.blp")
    with quietly():
        loaded = blp.load(tmp_path / "fit.blp")
    assert "log(s)" not in " ".join(loaded._fitted.prepared.problem.equations[1].instruments)


def test_optimal_instruments_predict_a_share_term(data):
    fit = model(data, "x + p + log(s/sg)", ["v"]).fit(steps=1, optimal_instruments=True)
    plain = model(data, "x + p + log(s/sg)", ["v"]).fit(steps=1)
    np.testing.assert_allclose(fit.params, plain.params, rtol=1e-8)  # both are 2SLS
