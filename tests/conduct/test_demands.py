"""Nests within nests, and constant expenditure."""

import dataclasses
import shutil

import numpy as np
import pandas as pd
import pytest
from conduct.players import DEMANDS, NODES, Industry
from numpy.testing import assert_allclose
from support import METHODS, ROOT, quietly, shared

import mpecblp as blp
from mpecblp.spec.model_file import read_model_file

KINDS = DEMANDS | {"three levels": {"nest": ["h", "k", "g"]}}


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "rises"),
    [("european_cars", [7.64, 3.56]), ("european_cars_expenditure", [10.13, 4.40])],
)
def test_the_merger_of_gm_and_vw(name, rises, tmp_path):
    shutil.copy(shared("european_cars/cars1.dta"), tmp_path)
    file = read_model_file(tmp_path / shutil.copy(ROOT / "models" / f"{name}.toml", tmp_path))
    fit = blp.Model(*file.parts()).fit(**file.tables.get("fit", {}))
    if name == "european_cars":
        found = fit.params[["beta[price]", "rho[domestic]", "rho[segment]"]]
        assert_allclose(found, [-0.0468375, 0.9047371, 0.5677968], atol=5e-8)
    by_firm = fit.counterfactual(**file.tables["counterfactual"]).summary().by_firm
    assert_allclose(by_firm["price_change_pct"][["GM", "VW"]], rises, atol=5e-3)
    by_codes = fit.counterfactual(merge=[15, 26], where="year == 1998 and country == 3")
    pd.testing.assert_frame_equal(by_codes.summary().by_firm, by_firm)


@pytest.mark.thorough
@pytest.mark.parametrize("kind", ["tree", "budget", "three levels"])
def test_measures_are_those_of_plain_numpy(kind):
    industry = Industry(blp.Conduct(), **KINDS[kind])
    fit, market = industry.at_truth(supply=False), industry.market(1)
    p, rows = market.rows["p"].to_numpy(), market.index
    q, slopes = market.sales(p), market.derivatives(p)
    assert_allclose(fit.xi, industry.data["xi"], atol=1e-11)
    assert_allclose(fit.probabilities(1).iloc[:, :-1].T, market.probabilities(p), rtol=1e-10)
    assert_allclose(fit.probabilities(1).sum(axis=1), 1)
    assert_allclose(fit.agents(1)["weight"], NODES["mass"])
    assert_allclose(fit.elasticities(1), slopes * p / q[:, None], rtol=1e-9)
    assert_allclose(fit.own_elasticities()[rows], np.diag(slopes) * p / q, rtol=1e-9)
    assert_allclose(fit.aggregate_elasticities()[1], (slopes @ p).sum() / q.sum(), rtol=1e-9)
    others = ~np.eye(len(p), dtype=bool)
    gained = np.array([market.sales(p, row[:, None]) - q for row in others])
    for found, expected in (
        (fit.diversion_ratios(1), -slopes.T / np.diag(slopes)[:, None]),
        (fit.long_run_diversion_ratios(1), gained / q[:, None]),
    ):
        assert_allclose(found.to_numpy()[others], expected[others], rtol=1e-8)
        assert_allclose(found.sum(axis=1), 1)


def test_equal_parameters_make_one_level():
    industry = Industry(blp.Conduct(), nest=["h", "g"])
    tastes = {k: v for k, v in industry.truth.items() if k.startswith("sigma")}
    two = industry.model(False).evaluate(tastes | {"rho[h]": 0.6, "rho[g]": 0.6})
    one = dataclasses.replace(industry.demand, nest=["h"])
    model = blp.Model(industry.products(industry.data), one, industry.agents)
    assert_allclose(model.evaluate(tastes | {"rho": 0.6}).delta, two.delta, atol=1e-11)


def test_tight_nests_do_not_overflow():
    industry = Industry(blp.Conduct(), nest=["h", "g"])
    values = {"sigma[x]": 3.0, "sigma[p]": 0.2, "rho[h]": 0.97, "rho[g]": 0.995}
    fit = industry.model(False).evaluate(values)
    assert_allclose(fit.counterfactual(fixed_prices=True).shares, industry.data["s"], rtol=1e-9)


@pytest.mark.thorough
def test_without_random_tastes_it_is_one_regression(tmp_path):
    industry = Industry(blp.Conduct(), nest=["h", "g"], markets=40, random=False)
    data = industry.data.assign(one=1.0)
    inside, nest, subnest = (
        data.groupby(list(k))["s"].transform("sum") for k in ("t", "th", "thg")
    )
    x = np.column_stack([data[["one", "x", "p"]], np.log(subnest / nest), np.log(data.s / subnest)])
    groups = [data.groupby(list(k))[["one", "x"]] for k in ("th", "thg", "thf", "thgf")]
    built = [g.transform("sum") - data[["one", "x"]] for g in groups[:3]]
    z = np.column_stack([data[["one", "x", "w"]], *built])
    instruments = ["w", "sum_nest(1, x)", "sum_own_firm_nest(1, x)"]
    for options, by in (({"instruments": instruments}, z), ({"endogenous": []}, x)):
        with quietly():
            demand = blp.Demand("x + p", nest=["h", "g"], **options)
            blp.Model(industry.products(data), demand).fit(steps=1).save(tmp_path / "fit")
        fit, y = blp.load(tmp_path / "fit"), np.log(data.s / (1 - inside)).to_numpy()
        response = np.linalg.pinv(by @ np.linalg.lstsq(by, x)[0])
        assert_allclose(fit.params, response @ y, rtol=1e-9)
        errors = np.linalg.norm(response * (y - x @ response @ y), axis=1)
        assert_allclose(fit.std_errors, errors, rtol=1e-8)
        assert len(fit.first_stage()) == (0 if by is x else 3)
    assert "by least squares" in repr(fit)
    held = blp.Model(industry.products(data), demand).fit(fixed={"beta[p]": -1.9})
    expected = np.linalg.lstsq(np.delete(x, 2, axis=1), y + 1.9 * x[:, 2])[0]
    assert_allclose(held.params.drop("beta[p]"), expected, rtol=1e-9)
    one = blp.Model(industry.products(data), dataclasses.replace(demand, nest="h"))
    with pytest.warns(blp.ModelWarning) as caught:
        one.fit(fixed={"beta[p]": -1.9})
    assert "not least squares" in str(caught[0].message)
    finer = industry.products(data.assign(g=data["g"] + 3 * data["h"]))
    with pytest.raises(blp.InputError, match="'h' splits no group of 'g'"):
        blp.Model(finer, dataclasses.replace(demand, nest=["g", "h"]))
    with pytest.raises(blp.InputError, match="alone in its nest 'j'"):
        blp.Model(finer, dataclasses.replace(demand, nest=["h", "j"]))


@pytest.mark.thorough
@pytest.mark.parametrize("kind", ["budget", pytest.param("three levels", marks=pytest.mark.slow)])
def test_both_methods_recover_the_truth_without_noise(kind):
    industry = Industry(blp.Conduct(), markets=12, **KINDS[kind])
    truth = {k: v for k, v in industry.truth.items() if "gamma" not in k}
    parts = industry.demand, industry.agents
    exact = blp.simulate(industry.products(industry.data), *parts, params=truth, xi=0.0)
    for method in METHODS:
        with quietly():
            model = blp.Model(industry.products(exact), *parts)
            fit = model.fit(method=method, steps=1, start={k: 0.8 * v for k, v in truth.items()})
        assert_allclose(fit.params, [truth[k] for k in model.labels], atol=1e-6)


def test_nests_in_the_wrong_order_are_a_concern():
    industry = Industry(blp.Conduct(), nest=["h", "g"], markets=20, random=False)
    with pytest.warns(blp.ModelWarning, match=r"rho\[h\] = 0.6 exceeds rho\[g\] = 0.5"):
        industry.model(False).fit(fixed={"rho[h]": 0.6, "rho[g]": 0.5, "beta[p]": -2})


def test_a_budget_and_units_give_the_shares():
    industry = Industry(blp.Conduct(), **DEMANDS["budget"])
    data = industry.data.assign(q=lambda d: 500 * d.s / d.p).drop(columns="s")
    products = blp.Products(data, market="t", quantity="q", market_size=500, price="p", firm="f")
    parts = products, industry.demand, industry.agents
    again = blp.simulate(*parts, industry.supply, params=industry.truth, xi="xi", omega="omega")
    assert_allclose(again["q"], data["q"], rtol=1e-10)
    with quietly():
        fit = blp.Model(*parts).evaluate(
            {k: v for k, v in industry.truth.items() if "gamma" not in k}
        )
    assert_allclose(fit.costs(), industry.costs, atol=1e-10)
    after = fit.counterfactual(merge=[0, 1], unit_tax=0.1)
    summary = after.summary()
    assert_allclose(
        summary.totals["profit_after"], after.quantities @ (after.prices - 0.1 - fit.costs())
    )
    assert_allclose(summary.totals["tax_revenue"], 0.1 * after.quantities.sum())
    assert_allclose(
        summary.all_firms["total_quantity_change"], (after.quantities - data["q"]).sum()
    )


def test_constant_expenditure_wants_a_log_price():
    products = (industry := Industry(blp.Conduct())).products(industry.data)
    with pytest.warns(blp.ModelWarning, match=r"should enter utility as log\(p\), unlike in p"):
        blp.Model(products, blp.Demand("p", instruments="w", expenditure=True))
    demand = blp.Demand("log(p)", instruments="w", expenditure=True)
    with pytest.raises(blp.InputError, match="depend on the units sold"):
        blp.Model(products, demand, supply=blp.Supply("s", instruments="x"))
