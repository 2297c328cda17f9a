"""Calibration where every price is one, against the closed forms of the margins."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq, fsolve

import mpecblp as blp

SHARES = np.array([0.25, 0.2, 0.15, 0.1])
DATA = pd.DataFrame({"t": 1, "firm": [1, 2, 3, 4], "nest": [0, 0, 1, 1], "s": SHARES, "p": 1.0})
MARGIN = "mean(markup where firm == 1) == 0.4"
LOGIT = -1 / (0.4 * 0.75)


def calibrated(demand, agents=None, data=DATA, targets=MARGIN, **options):
    products = blp.Products(data, market="t", share="s", price="p", firm="firm", product="firm")
    return blp.calibrate(products, demand, agents, targets=targets, **options)


@pytest.mark.parametrize(
    ("demand", "options", "expected"),
    [
        (blp.Demand("p"), {}, LOGIT),
        (blp.Demand("p"), {"data": DATA.assign(p=100)}, LOGIT / 100),
        (blp.Demand("p + C(firm)"), {"data": DATA.assign(p=[1, 2, 3, 4])}, LOGIT),
        (blp.Demand("p", absorb="nest"), {}, LOGIT),
        (blp.Demand("log(p)"), {}, LOGIT),
        (blp.Demand("log(p)", expenditure=True), {}, -(1 / 0.4 - 1) / 0.75),
        (blp.Demand("p"), {"conduct": "cournot"}, -(1 + 0.25 / 0.3) / 0.4),
        (blp.Demand("p"), {"conduct": "monopoly"}, -1 / 0.3 / 0.4),
    ],
)
def test_logit(demand, options, expected):
    fit = calibrated(demand, **options)
    assert_allclose(fit.params.filter(regex=r"beta\[(p|log\(p\))\]").item(), expected)


def test_the_merger_of_a_saved_calibration(tmp_path):
    calibrated(blp.Demand("p")).save(tmp_path / "fit")
    costs = 1 + 1 / (LOGIT * (1 - SHARES))

    def conditions(prices):
        odds = SHARES / 0.3 * np.exp(LOGIT * (prices - 1))
        shares = odds / (1 + odds.sum())
        shares[:2] = shares[:2].sum()
        return prices - costs + 1 / (LOGIT * (1 - shares))

    after = blp.load(tmp_path / "fit").counterfactual(merge=[1, 2])
    assert_allclose(after.prices, fsolve(conditions, np.ones(4), xtol=1e-12))


def test_nested_logit():
    rho = 0.4
    within = 0.25 / 0.45
    own = 1 / (1 - rho) - rho / (1 - rho) * within - 0.25
    diverted = 0.2 * (1 + rho / (1 - rho) / 0.45) / own
    targets = [MARGIN, f"mean(diversion(firm == 2) where firm == 1) == {diverted!r}"]
    fit = calibrated(blp.Demand("p", nest="nest"), targets=targets)
    assert_allclose(fit.params[["beta[p]", "rho"]], [-1 / (0.4 * own), rho], rtol=1e-6)


@pytest.mark.parametrize("price", ["p", "log(p)"])
@pytest.mark.parametrize("kind", ["normal", "-lognormal"])
def test_a_random_price_coefficient(price, kind):
    nodes = np.array([-1.0, 0.0, 1.0])

    def margin(mean):
        slopes = mean + 0.3 * nodes if kind == "normal" else -np.exp(mean + 0.3 * nodes)
        scales = SHARES.copy()
        for _ in range(200):
            odds = np.outer(scales, np.exp(slopes * (price == "p")))
            chosen = odds / (1 + odds.sum(axis=0))
            scales *= SHARES / chosen.mean(axis=1)
        return -0.25 / np.mean(slopes * chosen[0] * (1 - chosen[0]))

    expected = brentq(lambda mean: margin(mean) - 0.4, *((-9, -1) if kind == "normal" else (0, 2)))
    demand = blp.Demand(price, random=price, distributions={price: kind})
    agents = blp.Agents(pd.DataFrame({"nu": nodes}), nodes="nu")
    fit = calibrated(demand, agents, fixed={f"sigma[{price}]": 0.3})
    assert_allclose(fit.params[f"beta[{price}]"], expected, rtol=1e-6)


def test_other_terms_and_estimation_still_need_variation():
    with pytest.raises(blp.InputError, match="term t is collinear with 1"):
        calibrated(blp.Demand("p + t"))
    with pytest.raises(blp.InputError, match="term p is collinear with 1"):
        blp.Model(blp.Products(DATA, market="t", share="s", price="p"), blp.Demand("p"))
