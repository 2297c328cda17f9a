"""Maximum likelihood and the sampler, against likelihoods written out here in NumPy."""

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import METHODS, TRUTH, World, model_from, products

import mpecblp as blp
from mpecblp.analysis.designs import jiang_manchanda_rossi
from mpecblp.inference import mixing


def log_jacobian_by_ad(delta, mu, weights):
    d = ca.SX.sym("d", len(delta))
    kernel = ca.exp(ca.repmat(d, 1, len(weights)) + mu)
    shares = ca.mtimes(kernel, weights / (1 + ca.sum1(kernel).T))
    return np.linalg.slogdet(ca.Function("f", [d], [ca.jacobian(shares, d)])(delta).full())[1]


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


@pytest.mark.slow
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
    with pytest.raises(blp.InputError, match="cannot absorb"):
        blp.Model(products(data), blp.Demand("x + p", instruments="w", absorb="j")).sample()
    with pytest.raises(blp.InputError, match="needs an excluded instrument"):
        blp.Model(products(data), blp.Demand("x + p")).fit_likelihood()


def tiny(sigma, markets=15):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"t": np.arange(2 * markets) // 2, "x": 1.5 * rng.normal(size=2 * markets)})
    demand, agents = (
        blp.Demand("x", random=["x"] * bool(sigma)),
        blp.Agents(rule="gauss_hermite", size=9),
    )
    truth = {"beta[1]": -1.0, "beta[x]": 0.5} | ({"sigma[x]": sigma} if sigma else {})
    data = blp.simulate(
        blp.Products(data, market="t", share="s"), demand, agents, params=truth, xi_sd=0.7
    )
    return data, blp.Model(blp.Products(data, market="t", share="s"), demand, agents)


def by_quadrature(data, log_sigmas):
    """Posterior means and deviations of (β, σ, τ²) on a grid, with β integrated exactly."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(9)
    weights, X, n = weights / weights.sum(), np.c_[np.ones(len(data)), data.x], len(data)
    S, x, rows = data.s.to_numpy().reshape(-1, 2), data.x.to_numpy().reshape(-1, 2, 1), []
    for r in log_sigmas:
        delta = np.log(S)
        for _ in range(3000):
            kernel = np.exp(delta[..., None] + np.exp(r) * x * nodes)
            P = kernel / (1 + kernel.sum(axis=1, keepdims=True))
            delta += (gap := np.log(S / (P @ weights)))
            if np.abs(gap).max() < 1e-11:
                break
        jacobian = np.linalg.slogdet(S[..., None] * np.eye(2) - (P * weights) @ P.swapaxes(1, 2))[
            1
        ].sum()
        for variance in np.exp(np.linspace(-3, 2.5, 70)):
            cov = np.linalg.inv(X.T @ X / variance + np.eye(2) / 100)
            log = stats.multivariate_normal(
                np.zeros(n), variance * np.eye(n) + 100 * X @ X.T
            ).logpdf(delta.ravel())
            log += stats.invgamma(3 / 2, scale=3 / 2).logpdf(variance) + np.log(variance) - jacobian
            log += stats.norm(0, 0.5**0.5).logpdf(r) if np.isfinite(r) else 0
            rows.append(
                [
                    log,
                    *(cov @ X.T @ delta.ravel() / variance),
                    np.exp(r),
                    variance,
                    *np.diag(cov),
                    0,
                    0,
                ]
            )
    rows = np.array(rows)
    mass = np.exp(rows[:, 0] - rows[:, 0].max())
    mean = np.average(rows[:, 1:5], 0, mass)
    return mean, np.sqrt(np.average((rows[:, 1:5] - mean) ** 2 + rows[:, 5:], 0, mass))


def matches(table, mean, sd):
    assert (np.abs(table["mean"] - mean) < 4 * sd / np.sqrt(table["ess"])).all()
    np.testing.assert_allclose(table["sd"], sd, rtol=0.12)


def test_the_posterior_matches_quadrature():
    data, model = tiny(1.0)
    posterior = model.sample(draws=2500, chains=2, warmup=500)
    matches(posterior.table, *by_quadrature(data, np.linspace(-3, 1.3, 40)))
    assert [0.25 < rate < 0.5 for rate in posterior.diagnostics["acceptance"]] == [True, True]
    assert len(posterior.plot().axes) == 6
    own = posterior.own_elasticities(wrt="x", draws=20)
    np.testing.assert_allclose(
        np.diag(posterior.elasticities(0, wrt="x", draws=20)), own["mean"][:2]
    )


def test_without_random_coefficients_it_is_bayesian_regression():
    data, model = tiny(0.0)
    posterior = model.sample(draws=3000, chains=2, warmup=100, priors={"beta_variance": 1e8})
    X, y = np.c_[np.ones(30), data.x], np.log(data.s / (1 - data.groupby("t").s.transform("sum")))
    beta, (squares,), *_ = np.linalg.lstsq(X, y)
    variance = stats.invgamma((3 + 30 - 2) / 2, scale=(3 + squares) / 2)
    sd = np.sqrt(variance.mean() * np.diag(np.linalg.inv(X.T @ X)))
    matches(posterior.table, np.r_[beta, variance.mean()], np.r_[sd, variance.std()])


@pytest.mark.slow
def test_with_instruments_the_posterior_is_near_the_likelihood():
    world = World(markets=60, instruments=["w", "v"])
    data = world.data.assign(xi=10 * world.data.xi)
    data["p"] += 0.3 * data.xi + 0.5 * np.random.default_rng(1).normal(size=len(data))
    demand, agents = (
        blp.Demand("x + p", instruments=["w", "v"], random="x"),
        blp.Agents(rule="gauss_hermite"),
    )
    truth = {k: v for k, v in TRUTH.items() if k != "sigma[p]"}
    data = blp.simulate(
        products(data[data.groupby("t").cumcount() < 6]), demand, agents, params=truth, xi="xi"
    )
    model = blp.Model(products(data), demand, agents)
    table, fit = (
        model.sample(draws=1500, chains=2, warmup=400).table,
        model.fit_likelihood(start=truth),
    )
    assert (np.abs(table["mean"] - fit.params) < 0.6 * fit.std_errors).all()
    np.testing.assert_allclose(table["sd"], fit.std_errors, rtol=0.2)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_mixing_measures_agree_with_arviz_and_warn():
    import arviz

    with pytest.warns(blp.ModelWarning, match="have not mixed"):
        posterior = World(markets=6).model().sample(draws=40, chains=2, warmup=0)
    assert not posterior.converged
    np.testing.assert_allclose(
        arviz.rhat(posterior.to_arviz())["sigma[x]"], posterior.table.loc["sigma[x]", "r_hat"]
    )
    draws = np.random.default_rng(0).normal(size=(4, 2000))
    for t in range(1, 2000):
        draws[:, t] += 0.9 * draws[:, t - 1]
    assert mixing.r_hat(draws) == pytest.approx(float(arviz.rhat(draws)))
    assert mixing.effective_size(draws) == pytest.approx(float(arviz.ess(draws)), rel=0.02)


@pytest.mark.slow
def test_the_300_market_design():
    posterior, truth = (
        model_from("bayesian.toml").sample(draws=8000, executor=2),
        pd.Series(jiang_manchanda_rossi().truth),
    )
    assert posterior.converged
    assert (
        np.abs(posterior.params[truth.index] - truth) < 3 * posterior.table["sd"][truth.index]
    ).all()
