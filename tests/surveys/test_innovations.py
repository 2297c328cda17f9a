"""Surveys beside moments in innovations, against a criterion in plain NumPy."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from support import METHODS, quietly

import mpecblp as blp

YEARS = 30
GOODS = 10
INCOMES = np.array([-1.0, 0.0, 1.0])
NAMES = {"market": "year", "period": "year", "share": "s", "price": "p", "product": "j"}
PEOPLE = blp.Agents(pd.DataFrame({"income": INCOMES}))
TRUTH = {"beta[x]": 0.5, "beta[p]": -1.5, "pi[x,income]": 0.5, "phi[xi]": 0.6}
INSTRUMENTS = ["w", "v", "I(x^2)", "I(w^2)"]
OBSERVED = 0.33
VARIANCE = 0.02**2


def demand(moments):
    tastes = {"x": "income"}
    return blp.Demand("0 + x + p", instruments=INSTRUMENTS, demographics=tastes, moments=moments)


@cache
def sales():
    rng = np.random.default_rng(0)
    year, good = np.divmod(np.arange(YEARS * GOODS), GOODS)
    data = pd.DataFrame({"year": year, "j": good, "x": rng.normal(size=len(year))})
    data["w"] = rng.random(len(year))
    data["v"] = data.groupby("j")["w"].shift(fill_value=0.5)
    data["p"] = 1 + data["w"] + 0.1 * rng.normal(size=len(year))
    products = blp.Products(data, **NAMES)
    return blp.simulate(products, demand("innovations"), PEOPLE, params=TRUTH, xi_sd=0.2)


def plain_moments(params, kind):
    """The mean products of the instruments and the innovations, and then the survey's miss."""
    taste, slope, pi, phi = params
    x, p, s, w, v = (sales()[name].to_numpy().reshape(YEARS, GOODS) for name in "xpswv")
    odds = np.exp(pi * x[..., None] * INCOMES)
    scales = s.copy()  # exp(δ)
    for _ in range(150):
        chosen = scales[..., None] * odds
        chosen /= 1 + chosen.sum(axis=1, keepdims=True)
        scales *= s / chosen.mean(axis=2)
    xi = np.log(scales) - taste * x - slope * p
    errors = xi[1:] - phi * xi[:-1]
    errors = errors if kind == "innovations" else np.diff(errors, axis=0)
    instruments = np.array([x, w, v, x**2, w**2])[:, -len(errors) :]
    in_model = (chosen * x[..., None] * INCOMES).sum() / chosen.sum()
    return np.append((instruments * errors).sum(axis=(1, 2)) / s.size, OBSERVED - in_model)


@pytest.mark.thorough
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["innovations", "differenced"])
def test_the_estimate_minimises_the_plain_criterion(kind, method):
    moments = {"mean(income * x)": OBSERVED}
    survey = blp.Survey("buyers", where="inside", moments=moments, covariance=[VARIANCE])
    with quietly():
        model = blp.Model(blp.Products(sales(), **NAMES), demand(kind), PEOPLE, surveys=[survey])
        fit = model.fit(method=method, starts=1)
    weight = fit.weighting_matrix.to_numpy()

    def criterion(params):
        found = plain_moments(params, kind)
        return YEARS * GOODS * found @ weight @ found

    assert_allclose(fit.objective, criterion(fit.params.to_numpy()), rtol=1e-7)
    assert_allclose(minimize(criterion, fit.params.to_numpy()).x, fit.params, atol=1e-4)


@pytest.mark.thorough
def test_importance_sampling_is_that_of_the_model_in_levels():
    def sample(kind, params):
        with quietly():
            fit = blp.Model(blp.Products(sales(), **NAMES), demand(kind), PEOPLE).evaluate(params)
        return fit.importance_sampling(5).data

    in_levels = {label: value for label, value in TRUTH.items() if label != "phi[xi]"}
    pd.testing.assert_frame_equal(sample("innovations", TRUTH), sample("levels", in_levels))
