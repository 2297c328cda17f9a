"""Published results with market and product effects, from the raw files."""

import numpy as np
import pytest
from support import METHODS, quietly, shared

import mpecblp as blp


@pytest.mark.parametrize("method", METHODS)
def test_european_cars(method):
    sums = "(1, horsepower, fuel, width)"
    cars = blp.Products(
        shared("european_cars/cars1.dta"),
        market=["country", "year"],
        quantity="qu",
        market_size="pop / 4",
        price="princ",
        product="co",
        firm="firm",
    )
    demand = blp.Demand(
        "princ + horsepower + fuel + width",
        instruments=[f"sum_nest{sums}", f"sum_own_firm{sums}"],
        absorb=["co", "country:year"],
        nest="segment",
    )
    fit = blp.Model(cars, demand).fit(method=method, steps=1)
    found = fit.objective, fit.params["rho"], fit.params["beta[princ]"]
    np.testing.assert_allclose(found, (252.8821, 0.8903, -3.8898), rtol=0, atol=1e-4)


def mixtape(**demand):
    cereals = blp.Products(
        shared("mixtape/products.csv"),
        market="market",
        quantity="servings_sold",
        market_size="90 * city_population",
        price="price_per_serving",
        product="product",
        firm="left(product, 2)",
        cluster="product",
    )
    demand = blp.Demand("price_per_serving", absorb=["market", "product"], **demand)
    return blp.Model(cereals, demand, blp.Agents(rule="gauss_hermite"))


def test_the_mixtape_exercises():
    assert mixtape(endogenous=[]).fit(steps=1).params.item() == pytest.approx(-28.618, abs=1e-3)
    model = mixtape(instruments="price_instrument")
    fit = model.fit(steps=1)
    with pytest.warns(blp.ModelWarning, match="only 24 clusters"):
        clustered = model.fit(steps=1, covariance="clustered")
    found = fit.params.item(), fit.std_errors.item(), clustered.std_errors.item()
    np.testing.assert_allclose(found, (-30.6, 0.968, 1.182), rtol=0, atol=1e-3)
    market = fit.data.query("market == 'C01Q2'")
    chosen = market["product"] == "F1B04"
    halved = market.assign(price_per_serving=market.price_per_serving / (1 + chosen))
    before, after = (fit.counterfactual(d, fixed_prices=True).shares for d in (market, halved))
    assert 100 * (after / before - 1)[chosen].item() == pytest.approx(223.638, abs=1e-3)


def test_optimal_instruments_on_the_mixtape_data():
    plain = mixtape(instruments="price_instrument")
    optimal = plain.fit(steps=1, optimal_instruments=True)  # the one instrument is already optimal
    assert optimal.params.item() == pytest.approx(plain.fit(steps=1).params.item(), rel=1e-9)
    z = ["price_instrument", "I(price_instrument^2)", "gh_quadratic(price_instrument)"]
    model = mixtape(instruments=z, random="price_per_serving")
    with quietly():
        fits = [model.fit(method=method, optimal_instruments=True) for method in METHODS]
    np.testing.assert_allclose(fits[0].params, fits[1].params, rtol=1e-5, atol=1e-5)
