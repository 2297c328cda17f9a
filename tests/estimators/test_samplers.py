"""Both samplers, against quadrature, a closed form and each other."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import TRUTH, World, model_from, products, quietly

import mpecblp as blp
from mpecblp.analysis.designs import jiang_manchanda_rossi
from mpecblp.estimators.likelihood.density import Density
from mpecblp.estimators.likelihood.errors_model import linear_part
from mpecblp.estimators.likelihood.priors import Nonlinear, Priors
from mpecblp.estimators.likelihood.roots import Rooted
from mpecblp.estimators.system import System
from mpecblp.inference import mixing
from mpecblp.runtime import Runtime

LENGTHS = {"hmc": 600, "random_walk": 2500}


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


@pytest.mark.thorough
@pytest.mark.parametrize(("sampler", "rates"), [("hmc", (0.7, 0.97)), ("random_walk", (0.25, 0.5))])
@pytest.mark.filterwarnings("ignore:The prior keeps")  # 30 rows hardly tell σ from zero
def test_the_posterior_matches_quadrature(sampler, rates):
    data, model = tiny(1.0)
    posterior = model.sample(draws=LENGTHS[sampler], chains=2, sampler=sampler)
    matches(posterior.table, *by_quadrature(data, np.linspace(-3, 1.3, 40)))
    assert [rates[0] < rate < rates[1] for rate in posterior.diagnostics["acceptance"]] == [
        True,
        True,
    ]
    assert len(posterior.plot().axes) == 6
    own = posterior.own_elasticities(wrt="x", draws=20)
    np.testing.assert_allclose(
        np.diag(posterior.elasticities(0, wrt="x", draws=20)), own["mean"][:2]
    )


@pytest.mark.thorough
@pytest.mark.parametrize("sampler", LENGTHS)
def test_without_random_coefficients_it_is_bayesian_regression(sampler):
    data, model = tiny(0.0)
    posterior = model.sample(
        draws=1500, chains=2, warmup=100, priors={"beta_variance": 1e8}, sampler=sampler
    )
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


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_mixing_measures_agree_with_arviz():
    import arviz

    with quietly():
        posterior = (
            World(markets=6).model().sample(draws=40, chains=2, warmup=0, sampler="random_walk")
        )
    assert not posterior.converged
    assert "have not mixed" in posterior.concerns[0]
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
        model_from("bayesian.toml").sample(draws=1000, executor=2),
        pd.Series(jiang_manchanda_rossi().truth),
    )
    assert posterior.converged
    assert (
        np.abs(posterior.params[truth.index] - truth) < 3 * posterior.table["sd"][truth.index]
    ).all()


@pytest.mark.parametrize("more", [{"correlated": True}, {"nest": "h", "absorb": "j"}])
def test_the_gradient_and_the_volume_of_the_coordinates(more):
    world = World(markets=6)
    demand = blp.Demand("x + p", instruments=["w", "v"], random=["x", "p"], **more)
    problem = blp.Model(products(world.data), demand, world.agents)._prepared.problem
    theta = Nonlinear(System.by_product(problem, Runtime()), Priors(), {})
    density, rng = Density(theta, linear_part(problem, "")), np.random.default_rng(0)
    rooted = Rooted(density, theta.columns, density.position(np.full(len(theta.units), 0.3)))
    steps, volumes = 1e-5 * np.eye(len(rooted.centre)), []

    def logged(u):
        r = rooted.at(u).params[theta.system.theta]
        return np.where(theta.in_logs, np.log(np.abs(r)), r)

    for u in rooted.centre + 0.2 * rng.normal(size=(2, len(steps))):
        slopes = [(rooted.at(u + h).value - rooted.at(u - h).value) / 2e-5 for h in steps]
        np.testing.assert_allclose(rooted.at(u).gradient, slopes, atol=1e-4, rtol=1e-5)
        own, q = np.concatenate(theta.columns), u.copy()
        jacobian = [(logged(u + h) - logged(u - h))[own] / 2e-5 for h in steps[own]]
        q[own] = logged(u)[own]
        volumes.append(density.at(q).value - rooted.at(u).value - np.linalg.slogdet(jacobian)[1])
    assert volumes[0] == pytest.approx(volumes[1], abs=1e-6)


def noisy(markets, **more):
    """With an endogenous price, and errors large enough for the priors to matter little."""
    data = World(markets=markets).data.groupby("t").head(6).assign(xi=lambda d: 7 * d.xi)
    data["p"] += 0.3 * data.xi + 0.5 * np.random.default_rng(1).normal(size=len(data))
    demand = blp.Demand("x + p", **{"instruments": ["w", "v"], "random": ["x", "p"]} | more)
    agents, labels = (
        blp.Agents(size=32),
        ["beta[1]"] * ("absorb" in more) + ["sigma[p]"] * ("random" in more),
    )
    truth = {k: v for k, v in TRUTH.items() if k not in labels}
    truth |= {"sigma[p,x]": 0.1} if "correlated" in more else {}
    truth |= {"rho": 0.4} if "nest" in more else {}
    data = blp.simulate(products(data), demand, agents, params=truth, xi="xi")
    return blp.Model(products(data), demand, agents)


@pytest.mark.slow
@pytest.mark.parametrize("more", [{"correlated": True}, {"nest": "h", "absorb": "j"}])
def test_both_samplers_have_one_posterior(more):
    with quietly():
        ours, walk = (
            noisy(20, **more).sample(draws=draws, chains=1, sampler=name).table
            for name, draws in (("hmc", 1000), ("random_walk", 8000))
        )
    errors = np.sqrt(sum(each["sd"] ** 2 / each["ess"] for each in (ours, walk)))
    assert (np.abs(ours["mean"] - walk["mean"]) < 4 * errors).all()
    np.testing.assert_allclose(ours["sd"], walk["sd"], rtol=0.25)


@pytest.mark.thorough
def test_absorbed_effects_are_dummies_with_a_flat_prior():
    data = tiny(0.0, 40)[0].assign(j=np.arange(80) % 5)
    names, priors = {"market": "t", "share": "s"}, {"beta_variance": 1e8, "error_df": 3}
    absorbed, dummies = (
        blp.Model(blp.Products(data, **names), demand)
        .sample(draws=1500, chains=1, priors=priors)
        .table.loc[["beta[x]", "var[xi]"]]
        for demand in (blp.Demand("x", absorb="j"), blp.Demand("x + C(j)"))
    )
    assert (np.abs(absorbed["mean"] - dummies["mean"]) < 0.15 * dummies["sd"]).all()


@pytest.mark.thorough
def test_divergences_are_reported(monkeypatch):
    """Here the density ends at a wall, as it does where the shares cannot be inverted."""
    inside = Density.at
    monkeypatch.setattr(Density, "at", lambda self, q: inside(self, q) if q[0] < 0.3 else None)
    with pytest.warns(blp.ModelWarning) as caught:
        posterior = tiny(1.0)[1].sample(draws=100, warmup=0, chains=1, start={"sigma[x]": 0.5})
    (count,) = posterior.diagnostics["divergences"]
    assert any(f"{count} of 100 paths diverged" in str(each.message) for each in caught)
    assert f"{count} divergences" in str(posterior)


def test_priors_in_the_wrong_units_are_a_concern():
    data = World(markets=30).data.assign(p=lambda d: d.p / 100)
    model = blp.Model(products(data), blp.Demand("x + p", instruments=["w", "v"]))
    with quietly():
        usual, suited = (
            " ".join(model.sample(draws=200, chains=1, priors=priors).concerns)
            for priors in ({}, {"beta_variance": 1e6, "error_variance": 1e-8})
        )
    assert "priors conflict with the data for beta[p], var[psi:p]" in usual
    assert "priors" not in suited
