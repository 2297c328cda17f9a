"""The durable-goods model, against its equations written out here in NumPy."""

import itertools

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.interpolate import RegularGridInterpolator
from support import METHODS, quietly

import mpecblp as blp
from mpecblp.analysis.durables import PUBLISHED
from mpecblp.solvers.pieces import Piece


def model(data, **settings):
    products = blp.Products(data, market="market", share="share", price="price", product="product")
    return blp.DynamicModel(products, **settings)


def by_period(data, column):
    return np.asarray(data[column]).reshape(data.market.nunique(), -1, 2)


def choices(prices, xi, params, waiting):
    """Shares and log |det ∂s/∂ξ| by period, as the masses deplete."""
    alpha, beta = (
        np.array([params["alpha[1]"], params["alpha[2]"]]),
        np.array([params["beta[1]"], params["beta[2]"]]),
    )
    mass, shares, logs = (
        np.tile([params["mass[1]"], 1 - params["mass[1]"]], (len(prices), 1)),
        [],
        [],
    )
    for t in range(prices.shape[1]):
        kernel = np.exp(
            (beta + xi[:, t])[..., None]
            + prices[:, t, :, None] * alpha
            - waiting(prices[:, t])[:, None]
        )
        P = kernel / (1 + kernel.sum(axis=1, keepdims=True))
        weighted = P * (mass / mass.sum(axis=1, keepdims=True))[:, None]
        shares.append(weighted.sum(axis=2))
        logs.append(
            np.linalg.slogdet(shares[-1][..., None] * np.eye(2) - weighted @ P.swapaxes(1, 2))[1]
        )
        mass = mass * (1 - P.sum(axis=1))
    return np.stack(shares, axis=1), np.stack(logs, axis=1)


@pytest.mark.thorough
def test_without_patience_choice_is_myopic():
    truth = dict(PUBLISHED) | {"beta[1]": -1.0, "beta[2]": -2.0}
    data = blp.simulate_dynamic(truth, discount=0, markets=12, periods=12, order=1, grid=2)
    prices = by_period(data, "price")
    np.testing.assert_allclose(
        by_period(data, "share"),
        choices(prices, by_period(data, "xi"), truth, np.zeros_like)[0],
        rtol=1e-10,
    )
    fit = model(data, discount=0, order=1, grid=2).fit()
    xi, params = fit.xi.to_numpy().reshape(prices.shape), fit.params
    shares, logs = choices(prices, xi, params, np.zeros_like)
    np.testing.assert_allclose(shares, by_period(data, "share"), rtol=1e-8)
    psi = (
        prices[:, 1:]
        - params.filter(like="intercept").to_numpy()
        - prices[:, :-1] @ params.filter(like="lag").to_numpy().reshape(2, 2).T
    )
    a, b, c = params[-3:]
    density = stats.multivariate_normal([0, 0], [[a, b], [b, c]]).logpdf(
        np.c_[psi.ravel(), xi[:, 1:].ravel()]
    )
    assert fit.log_likelihood == pytest.approx(density.sum() - logs[:, 1:].sum(), abs=1e-6)
    assert fit.diagnostics["bellman_error"] < 1e-12


@pytest.mark.thorough
def test_the_value_of_waiting_agrees_with_value_iteration():
    data = blp.simulate_dynamic(PUBLISHED, discount=0.9, markets=3, periods=30, order=12, grid=16)
    axis = np.linspace(-9, 11, 41)
    today = np.array(list(itertools.product(axis, axis)))
    z, w = np.polynomial.hermite_e.hermegauss(3)
    shocks, w = (
        np.array(list(itertools.product(z, repeat=4))),
        np.prod(list(itertools.product(w / w.sum(), repeat=4)), axis=1),
    )
    tomorrow = 0.2 + 0.8 * today[:, None] + shocks[:, :2]
    utility = (np.array([4, 3]) + 0.5 * shocks[:, :2] + 0.75**0.5 * shocks[:, 2:])[
        ..., None
    ] + tomorrow[..., None] * [-1, -2]
    buying, value = np.logaddexp.reduce(utility, axis=2), np.zeros((len(today), 2))
    for step in range(110):
        waiting = RegularGridInterpolator(
            (axis, axis), value.reshape(41, 41, 2), "cubic" if step > 60 else "linear"
        )
        value = 0.9 * np.einsum(
            "q,gqr->gr", w, np.logaddexp(np.repeat(waiting(tomorrow[:, ::9]), 9, axis=1), buying)
        )
    shares = choices(by_period(data, "price"), by_period(data, "xi"), PUBLISHED, waiting)[0]
    np.testing.assert_allclose(shares, by_period(data, "share"), rtol=0.02)


@pytest.mark.slow
def test_both_methods_agree_whatever_the_units_and_row_order():
    data = blp.simulate_dynamic(PUBLISHED, discount=0.96, markets=4, periods=40)
    mpec, nfxp = (model(data, discount=0.96).fit(method=method) for method in METHODS)
    np.testing.assert_allclose(mpec.params, nfxp.params, atol=1e-6)
    np.testing.assert_allclose(mpec.std_errors, nfxp.std_errors, atol=1e-6)
    assert (np.abs(mpec.params - pd.Series(PUBLISHED)) < 4 * mpec.std_errors).all()
    assert 0 < mpec.diagnostics["bellman_error"] < 0.1
    swapped = {"alpha[1]": -0.02, "alpha[2]": -0.01, "mass[1]": 0.3}
    cents = model(
        data.assign(price=100 * data.price).sample(frac=1, random_state=0), discount=0.96
    ).fit(start=swapped)
    np.testing.assert_allclose(cents.params[:5] * [1, 1, 100, 100, 1], mpec.params[:5], atol=1e-6)
    np.testing.assert_allclose(cents.xi.sort_index(), mpec.xi, atol=1e-6)


@pytest.mark.thorough
def test_one_type_and_one_product():
    truth = {
        "beta[a]": 2.0,
        "alpha[1]": -1.0,
        "price_intercept[a]": 0.4,
        "price_lag[a,a]": 0.7,
        "var[psi]": 1.0,
        "cov[xi,psi]": 0.3,
        "var[xi]": 0.5,
    }
    with quietly():
        fit = model(blp.simulate_dynamic(truth, discount=0.9), discount=0.9, types=1).fit()
    assert (np.abs(fit.params - pd.Series(truth)) < 4 * fit.std_errors).all()


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        (lambda d: d.drop(index=5), {}, "Product 2 has 0 rows for period 2 of market 0"),
        (lambda d: d[d.period != 3], {}, "period 2 is followed by 4"),
        (lambda d: d.assign(share=0.6), {}, "sum to less than 1"),
        (lambda d: d, {"discount": 1}, "below 1"),
        (lambda d: d, {"order": 20, "grid": 50}, "the limit is"),
    ],
)
def test_bad_panels(change, settings, message):
    data = blp.simulate_dynamic(PUBLISHED, discount=0, markets=2, periods=10, order=1, grid=2)
    with pytest.raises(blp.InputError, match=message):
        model(change(data), **{"discount": 0.9} | settings)


def test_the_hessian_of_a_chain_with_common_variables_is_casadis():
    x = ca.MX.sym("x", 63)
    chain, common = x[3:], x[:3]
    function = ca.sumsqr(ca.sin(chain[1:] * chain[:-1] + common[0]) * common[1]) + common[2] ** 4
    piece = Piece(x, function, x[0] * x[9], np.arange(63)[None], np.zeros((1, 1), dtype=int))
    at, found = np.random.default_rng(0).normal(size=63), np.zeros((63, 63))
    found[piece.hessian_entries()] = piece.hessian(at, 0.5, np.array([2.0]))
    whole = ca.Function("h", [x], [ca.hessian(0.5 * function + 2 * x[0] * x[9], x)[0]])
    np.testing.assert_allclose(found, np.tril(whole(at).full()), atol=1e-12)
