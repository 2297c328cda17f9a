"""Error from the draw of the agents: allowing for it, and sampling to lessen it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import World, products, quietly

import mpecblp as blp

TRUTH = {"beta[1]": -5.0, "beta[x]": 1.0, "beta[p]": -1.5, "sigma[x]": 1.5}
WORLD, EXACT = World(TRUTH, random=["x"]), blp.Agents(rule="gauss_hermite", size=41)
DATA = blp.simulate(products(WORLD.data), WORLD.demand, EXACT, params=TRUTH, xi="xi")


def model(agents):
    return blp.Model(products(DATA), WORLD.demand, agents)


def normals(seed, rows):
    nodes = np.random.default_rng(seed).normal(size=30 * rows)
    return blp.Agents(pd.DataFrame({"t": np.repeat(range(30), rows), "nu": nodes}), nodes="nu")


@pytest.mark.thorough
@pytest.mark.parametrize(
    "agents",
    [lambda k: blp.Agents(rule="monte_carlo", size=400, seed=k), lambda k: normals(k, 400)],
)
def test_the_added_variance_is_that_of_fits_with_other_draws(agents):
    options = {"method": "nfxp", "steps": 1, "fixed": {"sigma[x]": 1.5}}
    with quietly():
        spread = pd.DataFrame(model(agents(k)).fit(**options).params for k in range(40)).std()
        plain, fit = (model(agents(0)).fit(**options, resample_agents=n) for n in (None, 60))
    assert fit.params.equals(plain.params)
    assert_allclose(np.sqrt(fit.std_errors**2 - plain.std_errors**2)[:3], spread[:3], rtol=0.45)
    assert "with simulation error" in str(fit)


def test_a_quadrature_has_nothing_to_resample():
    with pytest.raises(blp.InputError, match="needs simulated agents"):
        model(EXACT).fit(resample_agents=10)


def test_importance_sampling_beats_as_many_plain_draws():
    demand = blp.Demand("x + p", instruments="z*", random="1")
    truth = {"beta[1]": -5.0, "beta[x]": 1.0, "beta[p]": -1.5, "sigma[1]": 2.5}
    data = blp.simulate(products(DATA), demand, EXACT, params=truth, xi="xi")

    def at_truth(agents):
        return blp.Model(products(data), demand, agents).evaluate(truth)

    fit = at_truth(EXACT)
    likely = fit.importance_sampling(50, candidates=blp.Agents(size=4096))
    assert likely.data.groupby("t").size().eq(50).all()

    def error(agents):
        return (at_truth(agents).delta - fit.delta).abs().mean()

    assert error(likely) < 0.3 * error(blp.Agents(rule="mlhs", size=50))
    with pytest.raises(blp.InputError, match="nodes came with the data"):
        at_truth(likely).importance_sampling(20)
