"""Every model, on simulated uneven markets, against PyBLP run from the same start."""

import numpy as np
import pyblp
import pytest
from support import METHODS, TRUTH, World, pyblp_solve, quietly

import mpecblp as blp

BOTH = {"linear": "1 + x + prices", "random": "0 + x + prices"}
SIGMA = np.diag([1.0, 0.3])
COSTS = {"gamma[1]": 0.5, "gamma[w]": 0.5, "gamma[v]": 0.7}
SHIFTERS = ["x", "z2", "z7", "z8", "z9"]
LOGNORMAL = {"beta[1]": -1.0, "beta[x]": 1.0, "beta[p]": 0.4, "sigma[x]": 1.0, "sigma[p]": 0.3}
CASES = {
    "plain": ({}, BOTH, {"sigma": SIGMA}, {}),
    "demographics, clustered": (
        {"truth": TRUTH | {"pi[x,d]": 0.5}, "demographics": {"x": "d"}},
        BOTH | {"demographics": "0 + d"},
        {"sigma": SIGMA, "pi": [[0.5], [0]], "W_type": "clustered", "se_type": "clustered"},
        {"weighting": "clustered", "covariance": "clustered"},
    ),
    "correlated, uncentred": (
        {"truth": TRUTH | {"sigma[p,x]": 0.2}, "correlated": True},
        BOTH,
        {"sigma": [[1, 0], [0.2, 0.3]], "center_moments": False},
        {"center": False},
    ),
    "unadjusted": (
        {},
        BOTH,
        {"sigma": SIGMA, "W_type": "unadjusted", "se_type": "unadjusted"},
        {"weighting": "unadjusted", "covariance": "unadjusted"},
    ),
    "two absorbed effects, initial update": (
        {"truth": {k: v for k, v in TRUTH.items() if k != "beta[1]"}, "absorb": ["j", "t"]},
        BOTH
        | {
            "linear": pyblp.Formulation(
                "0 + x + prices", absorb="C(j) + C(market_ids)", absorb_options={"tol": 1e-14}
            )
        },
        {"sigma": SIGMA, "initial_update": True},
        {"initial_update": True},
    ),
    "lognormal": (
        {"truth": LOGNORMAL, "distributions": {"p": "-lognormal"}},
        {
            "linear": "1 + x",
            "random": "0 + x + I(-prices)",
            "demographics": "1",
            "rc_types": ["linear", "log"],
        },
        {"sigma": SIGMA, "pi": [[0], [0.4]]},
        {},
    ),
    "log price and an interaction": (
        {
            "truth": {
                "beta[1]": -1.0,
                "beta[x]": 1.0,
                "beta[log(p)]": -3.0,
                "beta[x:p]": 0.1,
                "sigma[x]": 1.0,
                "sigma[log(p)]": 0.3,
            },
            "linear": "x + log(p) + x:p",
            "random": ["x", "log(p)"],
        },
        {"linear": "1 + x + log(prices) + x:prices", "random": "0 + x + log(prices)"},
        {"sigma": SIGMA},
        {},
    ),
    "nested": (
        {"truth": TRUTH | {"rho": 0.5}, "nest": "h"},
        BOTH,
        {"sigma": SIGMA, "rho": 0.5},
        {},
    ),
    "a rho for each nest": (
        {
            "truth": TRUTH | {"rho[a]": 0.3, "rho[b]": 0.5, "rho[c]": 0.6},
            "nest": "h",
            "rho_by_nest": True,
        },
        BOTH,
        {"sigma": SIGMA, "rho": [0.3, 0.5, 0.6]},
        {},
    ),
    "nested logit": (
        {
            "truth": {"beta[1]": -1.0, "beta[x]": 1.0, "beta[p]": -1.5, "rho": 0.5},
            "nest": "h",
            "random": [],
        },
        {"linear": "1 + x + prices"},
        {"rho": 0.5},
        {},
    ),
    "log costs": (
        {"truth": TRUTH | COSTS, "supply": blp.Supply("w + v", instruments=SHIFTERS, costs="log")},
        BOTH | {"costs": "1 + w + v", "costs_type": "log"},
        {"sigma": SIGMA, "beta": [None, None, -1.5]},
        {},
    ),
    "nested with linear costs": (
        {
            "truth": TRUTH | COSTS | {"rho": 0.4},
            "nest": "h",
            "supply": blp.Supply("w + v", instruments=SHIFTERS),
        },
        BOTH | {"costs": "1 + w + v"},
        {"sigma": SIGMA, "rho": 0.4, "beta": [None, None, -1.5]},
        {},
    ),
}


def in_our_order(results, kind, labels):
    def field(name):
        return np.asarray(getattr(results, name + kind))

    sigma, pi = results.sigma != 0, results.pi != 0
    beta, tastes = list(field("beta").ravel()), [*field("sigma")[sigma]]
    if len(beta) < sum(label.startswith("beta") for label in labels):  # the lognormal's mean
        return [*beta, *field("pi")[pi], *tastes]
    return [*beta, *tastes, *field("pi")[pi], *field("rho").ravel(), *field("gamma").ravel()]


@pytest.mark.thorough
@pytest.mark.parametrize("name", CASES)
def test_estimates_and_errors(name):
    declared, formulas, theirs, ours = CASES[name]
    world = World(**declared)
    oracle = pyblp_solve(world.pyblp_problem(**formulas), **theirs)
    model = world.model()
    for method in METHODS:
        with quietly():
            fit = model.fit(method=method, start=world.truth, **ours)
        assert fit.objective == pytest.approx(oracle.objective.item(), abs=1e-6)
        np.testing.assert_allclose(fit.params, in_our_order(oracle, "", model.labels), atol=1e-5)
        np.testing.assert_allclose(
            fit.std_errors, in_our_order(oracle, "_se", model.labels), atol=1e-5
        )
        np.testing.assert_allclose(fit.xi, oracle.xi.ravel(), atol=1e-5)
        assert fit.xi.index.equals(world.data.index)


@pytest.mark.thorough
def test_covariance_of_correlated_tastes():
    declared, formulas, theirs, ours = CASES["correlated, uncentred"]
    world = World(**declared)
    oracle = pyblp_solve(world.pyblp_problem(**formulas), **theirs)
    found = world.model().fit(start=world.truth, **ours).taste_covariance()
    assert list(found.params.index) == ["var[x]", "cov[p,x]", "var[p]"]
    np.testing.assert_allclose(found.params, oracle.sigma_squared[np.tril_indices(2)], atol=1e-5)
    np.testing.assert_allclose(
        found.std_errors, oracle.sigma_squared_se[np.tril_indices(2)], atol=1e-5
    )


@pytest.mark.thorough
def test_optimal_instruments_with_supply():
    declared, formulas, theirs, _ = CASES["log costs"]
    world = World(**declared)
    first = pyblp_solve(world.pyblp_problem(**formulas), **theirs)
    updated = first.compute_optimal_instruments(method="approximate").to_problem()
    oracle = pyblp_solve(updated, sigma=first.sigma, beta=[None, None, first.beta[2, 0]])
    with quietly():
        fit = world.model().fit(start=world.truth, optimal_instruments=True)
    np.testing.assert_allclose(fit.params, in_our_order(oracle, "", fit.params.index), atol=1e-4)
    np.testing.assert_allclose(
        fit.std_errors, in_our_order(oracle, "_se", fit.params.index), atol=1e-4
    )


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["plain", "a rho for each nest", "lognormal"])
def test_derived_quantities(name):
    declared, formulas, theirs, _ = CASES[name]
    world = World(**declared)
    oracle = pyblp_solve(
        world.pyblp_problem(**formulas),
        **theirs,
        method="1s",
        optimization=pyblp.Optimization("return"),
    )
    tastes = {
        k: v
        for k, v in world.truth.items()
        if not k.startswith("beta") or (name == "lognormal" and k == "beta[p]")
    }
    fit, data = world.model().evaluate(tastes), world.data
    by_market = np.argsort(oracle.problem.unique_market_ids.astype(int))

    def same(ours, reference, tolerance=1e-8):
        np.testing.assert_allclose(
            np.ravel(ours), np.ravel(reference), rtol=tolerance, atol=tolerance
        )

    with quietly():
        same(fit.elasticities(3), oracle.compute_elasticities(market_id=3))
        same(fit.elasticities(3, wrt="x"), oracle.compute_elasticities("x", market_id=3))
        same(fit.own_elasticities(), oracle.extract_diagonals(oracle.compute_elasticities()))
        same(fit.diversion_ratios(3), oracle.compute_diversion_ratios(market_id=3))
        same(fit.pass_through(3), oracle.compute_passthrough(market_id=3))
        same(fit.costs(), costs := oracle.compute_costs())
        same(fit.markups(), oracle.compute_markups())
        same(fit.profits(), oracle.compute_profits())
        same(fit.hhi(), oracle.compute_hhi()[by_market])
        same(fit.consumer_surplus(), oracle.compute_consumer_surpluses()[by_market])
        both_ways = [
            oracle.compute_aggregate_elasticities(factor)[by_market] for factor in (1e-5, -1e-5)
        ]
        same(
            fit.aggregate_elasticities() * data.groupby("t")["s"].sum(),
            np.mean(both_ways, axis=0),
            1e-7,
        )
        after = fit.counterfactual(merge=[0, 1], cost_factor=0.9)
        prices = oracle.compute_prices(firm_ids=data["f"].replace(1, 0), costs=0.9 * costs)
        same(after.prices, prices)
        same(after.shares, oracle.compute_shares(prices))
        same(after.consumer_surplus(), oracle.compute_consumer_surpluses(prices)[by_market])


def test_asymmetric_profit_weights():
    world = World()
    oracle = pyblp_solve(
        world.pyblp_problem(**BOTH),
        sigma=SIGMA,
        method="1s",
        optimization=pyblp.Optimization("return"),
    )
    weights = {0: {1: 0.5}, 2: {0: 0.2, 3: 1.0}}
    frame = world.data.rename(columns={"t": "market_ids", "f": "firm_ids"})
    matrix = pyblp.build_ownership(
        frame, lambda f, g: 1 if f == g else weights.get(f, {}).get(g, 0)
    )
    fit = world.model(ownership=weights).evaluate({"sigma[x]": 1.0, "sigma[p]": 0.3})
    with quietly():
        np.testing.assert_allclose(
            fit.costs(), oracle.compute_costs(ownership=matrix).ravel(), atol=1e-9
        )
