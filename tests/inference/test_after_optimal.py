"""Robust tests, the conditional F and the choice of a root, after optimal instruments."""

import numpy as np
import pandas as pd
import pytest
from support import quietly, shared

import mpecblp as blp
from mpecblp.api.roots import Root, chosen
from mpecblp.search.optimum import Minimum

NAMES = {"market": "t", "share": "s", "price": "p", "firm": "firm"}
AGENTS = blp.Agents(rule="gauss_hermite", size=7)
MANY = [f"z{k}" for k in range(20)]


def sample(seed, sigma=0.0):
    """Twenty instruments that say all but nothing about the price, in uneven markets."""
    rng = np.random.default_rng(seed)
    t = np.repeat(np.arange(90), rng.integers(4, 13, 90))
    data = pd.DataFrame(rng.normal(size=(len(t), 20)), columns=MANY)
    data["t"] = t
    data["firm"] = data.index % 3
    data["x"] = rng.normal(size=len(t))
    data["xi"] = 0.5 * rng.normal(size=len(t))
    data["p"] = 3 + 0.05 * data.z0 + data.xi + 0.3 * rng.normal(size=len(t))
    truth = {"beta[1]": 4, "beta[x]": 1, "beta[p]": -2, "sigma[x]": sigma}
    demand = blp.Demand("x + p", random="x")
    data = blp.simulate(blp.Products(data, **NAMES), demand, AGENTS, params=truth, xi="xi")
    return blp.Products(data, **NAMES)


@pytest.mark.parametrize("absorb", [(), "firm"])
@pytest.mark.parametrize("declared", [MANY, MANY[:2]])
def test_in_logit_they_are_those_of_the_instruments_that_predict_the_price(
    declared, absorb, tmp_path
):
    def fitted(instruments, **options):
        demand = blp.Demand("x + p", instruments=instruments, absorb=absorb)
        return blp.Model(products, demand).fit(**options)

    def results(fit):
        tests = [fit.robust_test("beta[p] == -2", test=test).pvalue for test in ("clr", "k", "s")]
        return [
            *tests,
            *fit.identification().loc["beta[p]"],
            *fit.robust_interval("beta[p]").pieces[0],
        ]

    products = sample(0)
    with quietly():
        plain = fitted(MANY, steps=1)
        optimal = fitted(declared, optimal_instruments=True if declared is MANY else MANY)
        optimal.save(tmp_path / "fit")
        expected = results(plain)
        np.testing.assert_allclose(results(optimal), expected, rtol=1e-4)
        np.testing.assert_allclose(results(blp.load(tmp_path / "fit")), expected, rtol=1e-4)
    assert optimal.diagnostics["conditional_f"]["beta[p]"] == pytest.approx(expected[3])
    assert expected[3] < 2.5


@pytest.mark.thorough
def test_with_random_tastes_the_robust_test_keeps_its_size():
    demand = blp.Demand("x + p", instruments=[*MANY, "I(x^2)", "gh_quadratic(x)"], random="x")
    robust = []
    wald = []
    with quietly():
        for seed in range(20):
            model = blp.Model(sample(seed, 1.0), demand, AGENTS)
            fit = model.fit(method="nfxp", starts=1, optimal_instruments=True)
            robust.append(fit.robust_test("beta[p] == -2").pvalue < 0.05)
            wald.append(fit.wald_test("beta[p] == -2").pvalue < 0.05)
            assert fit.diagnostics["conditional_f"]["beta[p]"] < 4
    assert sum(robust) <= 3
    assert sum(wald) >= 15


@pytest.mark.parametrize(
    ("roots", "best"),
    [
        ([(20, 0.78), (25, 0.03)], 1),  # economics decides where the declared moments do not
        ([(3, 0.78), (300, 0.03)], 0),
        ([(20, 0.05), (19, 0.03)], 0),  # the nearest stands in a tie
        ([(20, 0.05), (3, 0.08)], 1),
    ],
)
def test_the_choice_among_roots(roots, best):
    roots = [Root(Minimum(0.0, np.zeros(1)), *figures) for figures in roots]
    assert chosen(roots, 2) is roots[best]


@pytest.mark.thorough
def test_the_other_root_on_real_cars_is_found_and_is_a_root():
    data = pd.read_csv(shared("japanese_cars/cars.csv"))
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"year": np.repeat(np.unique(data.year), 60)})
    people["poverty"] = np.exp(-1.5 - 0.6 * rng.normal(size=len(people)))
    model = blp.Model(
        blp.Products(
            data, market="year", quantity="Sales", market_size="HH", price="price", firm="Maker"
        ),
        blp.Demand(
            "price + hppw + FuelEfficiency + size",
            instruments="gh_quadratic(hppw, FuelEfficiency, size)",
            demographics={"price": "poverty"},
        ),
        blp.Agents(people),
    )
    with quietly():
        fit = model.fit(method="nfxp", optimal_instruments=True)
        (rival,) = (each for each in fit.diagnostics["rivals"] if each.get("root"))
        other = model.evaluate(dict(zip(model.labels, rival["params"], strict=True)))
        assert (other.costs() < 0).mean() > (fit.costs() < 0).mean() + 0.1
    z = fit._problem.equations[0].z[fit._problem.markets.input_order]
    np.testing.assert_allclose(z.T @ np.column_stack([fit.xi, other.xi]), 0, atol=1e-6)
    assert any(x.kind == "rival_optimum" and "rival root" in x for x in fit.concerns)
