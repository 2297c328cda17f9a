"""Maximum likelihood, against likelihoods written out here in NumPy."""

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import METHODS, TRUTH, World, model_from, products, quietly

import mpecblp as blp


def log_jacobian_by_ad(delta, mu, weights):
    d = ca.SX.sym("d", len(delta))
    kernel = ca.exp(ca.repmat(d, 1, len(weights)) + mu)
    shares = ca.mtimes(kernel, weights / (1 + ca.sum1(kernel).T))
    return np.linalg.slogdet(ca.Function("f", [d], [ca.jacobian(shares, d)])(delta).full())[1]


@pytest.mark.thorough
def test_the_log_likelihood_and_both_methods():
    world = World(markets=12, instruments=["w", "v"])
    data, fits = world.data, [world.model().fit_likelihood(method=method) for method in METHODS]
    np.testing.assert_allclose(fits[0].params, fits[1].params, atol=1e-7)
    np.testing.assert_allclose(fits[0].std_errors, fits[1].std_errors, atol=1e-7)
    params, total = fits[0].params, 0.0
    for market, rows in data.groupby("t"):
        agents = world.agent_data[world.agent_data.t == market]
        mu = (
            rows[["x", "p"]].to_numpy()
            @ (agents[["nu0", "nu1"]].to_numpy() * params[["sigma[x]", "sigma[p]"]].to_numpy()).T
        )
        total -= log_jacobian_by_ad(
            fits[0].delta[rows.index].to_numpy(), mu, agents.mass.to_numpy()
        )
    psi = (
        data.p
        - data.assign(one=1)[["one", "x", "w", "v"]] @ params.filter(like="first_stage").to_numpy()
    )
    a, b, c = params[["var[psi:p]", "cov[xi,psi:p]", "var[xi]"]]
    total += (
        stats.multivariate_normal([0, 0], [[a, b], [b, c]]).logpdf(np.c_[psi, fits[0].xi]).sum()
    )
    assert fits[0].log_likelihood == pytest.approx(total, abs=1e-7)
    assert (
        np.abs(params - pd.Series(TRUTH)).dropna() < 4 * fits[0].std_errors[sorted(TRUTH)]
    ).all()
    assert (fits[0].own_elasticities() < 0).all()


def test_exactly_identified_logit_is_two_stage_least_squares():
    model = blp.Model(products(World().data), blp.Demand("x + p", instruments="v"))
    likelihood, gmm = model.fit_likelihood(), model.fit(covariance="unadjusted")
    np.testing.assert_allclose(likelihood.params[:3], gmm.params, atol=1e-8)
    np.testing.assert_allclose(likelihood.std_errors[:3], gmm.std_errors, atol=1e-8)


@pytest.mark.thorough
def test_nests_and_fixed_parameters():
    world = World(TRUTH | {"rho": 0.5}, markets=10, nest="h", instruments=["w", "v"])
    fits = [world.model().fit_likelihood(method=m, fixed={"sigma[p]": 0.3}) for m in METHODS]
    np.testing.assert_allclose(fits[0].params, fits[1].params, atol=1e-6)
    assert abs(fits[0].params["rho"] - 0.5) < 4 * fits[0].std_errors["rho"]
    assert fits[0].std_errors["sigma[p]"] == 0


def test_the_example_file():
    fit = model_from("likelihood.toml").fit_likelihood()
    truth = [2, 2, -2, 1, 0.7, 0.7, 3, 3, 3, 1, 0.7, 1]
    assert (np.abs(fit.params - truth) < 3 * fit.std_errors).all()


def test_what_a_likelihood_cannot_take():
    data = World().data
    with quietly(), pytest.raises(blp.InputError, match="fits exactly"):
        blp.Model(
            products(data.assign(p=data.w + 1)), blp.Demand("x + p", instruments="w")
        ).fit_likelihood()
    with pytest.raises(blp.InputError, match="needs an excluded instrument"):
        blp.Model(products(data), blp.Demand("x + p")).fit_likelihood()


@pytest.mark.thorough
def test_absorbed_effects_equal_dummies():
    world, fits = World(markets=30, instruments=["w", "v"]), []
    for linear, absorb, method in (
        ("x + p + C(j) + C(t)", (), "nfxp"),
        *(("x + p", ["j", "t"], m) for m in METHODS),
    ):
        demand = blp.Demand(linear, instruments=["w", "v"], random=["x", "p"], absorb=absorb)
        with quietly():
            model = blp.Model(products(world.data), demand, world.agents)
            fits.append(model.fit_likelihood(method=method, start={"sigma[x]": 1, "sigma[p]": 0.3}))
    for fit in fits[1:]:
        assert fit.log_likelihood == pytest.approx(fits[0].log_likelihood, abs=1e-7)
        np.testing.assert_allclose(fit.params, fits[0].params[fit.params.index], atol=1e-6)
        np.testing.assert_allclose(fit.std_errors, fits[0].std_errors[fit.params.index], rtol=1e-4)
        np.testing.assert_allclose(fit.xi, fits[0].xi, atol=1e-6)
        assert "absorbed effects for" in fit.concerns[0]


def test_the_errors_are_those_of_the_whole_likelihood():
    """Two endogenous variables, by the numerical Hessian in all of the labelled parameters."""
    data = World(markets=8).data
    data = data.assign(z2=data.x + np.sin(1e3 * data.v) - 3 * data.xi)
    demand = blp.Demand("x + p", instruments=["w", "v", "z2"], endogenous=["x", "p"])
    with quietly():
        fit = blp.Model(products(data), demand).fit_likelihood()
    x, z = data.assign(one=1)[["one", "x", "p"]], data.assign(one=1)[["one", "w", "v", "z2"]]
    x, z, y = x.to_numpy(), z.to_numpy(), data[["p", "x"]].to_numpy()
    params, half = ca.SX.sym("params", 17), ca.SX(3, 3)
    for k, (i, j) in enumerate(zip(*np.tril_indices(3), strict=True)):
        half[int(i), int(j)] = half[int(j), int(i)] = params[11 + k]
    psi = y - z @ ca.reshape(params[3:11], 4, 2)
    errors = ca.horzcat(psi, fit.delta.to_numpy() - x @ params[:3])
    loss = len(x) * ca.log(ca.det(half)) / 2 + ca.trace(ca.solve(half, errors.T @ errors)) / 2
    hessian, gradient = ca.Function("f", [params], ca.hessian(loss, params))(fit.params.to_numpy())
    np.testing.assert_allclose(gradient.full().ravel() * fit.std_errors, 0, atol=1e-6)
    np.testing.assert_allclose(fit.cov, np.linalg.inv(hessian.full()), rtol=1e-5, atol=1e-12)


@pytest.mark.parametrize("method", METHODS)
def test_markets_of_hundreds_of_products(method):
    rng, n = np.random.default_rng(0), 900
    data = pd.DataFrame(
        {"t": np.arange(n) // 300, "x": rng.normal(size=n), "w": rng.normal(size=n)}
    )
    data["xi"] = 0.5 * rng.normal(size=n)
    data["p"] = 3 + 0.5 * data.w + 0.5 * data.xi + 0.2 * rng.normal(size=n)
    names, truth = {"market": "t", "share": "s", "price": "p"}, dict(list(TRUTH.items())[:4])
    parts = blp.Demand("x + p", instruments="w", random="x"), blp.Agents(rule="gauss_hermite")
    data = blp.simulate(blp.Products(data, **names), *parts, params=truth, xi="xi")
    fit = blp.Model(blp.Products(data, **names), *parts).fit_likelihood(method=method, starts=1)
    assert (np.abs(fit.params[:4] - list(truth.values())) < 3 * fit.std_errors[:4]).all()
