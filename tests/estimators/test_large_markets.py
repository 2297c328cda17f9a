"""Markets whose Jacobians are never written out, against the same markets where they are."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import products, quietly

import mpecblp as blp
from mpecblp.estimators import memory

SUPPLY = blp.Supply("w + v", instruments=["x", "z2"])


def model(count, nest, supply, firms=7, draws=12, **more):
    rng, n = np.random.default_rng(0), 3 * count
    d = pd.DataFrame({"t": np.arange(n) // count, "j": np.arange(n) % count})
    d = d.assign(x=rng.normal(size=n), w=rng.random(n), v=rng.random(n), f=d.j % firms)
    d = d.assign(
        h=rng.choice(3, n, p=[0.6, 0.35, 0.05]), p=2 + d.w + d.v + 0.1 * rng.normal(size=n)
    )
    columns = d.w, d.v, d.x**2, d.v**2, d.x * d.w, d.x * d.v, d.h == 0, d.h == 1
    d = d.assign(**{f"z{k}": 1.0 * column for k, column in enumerate(columns)})
    demand, agents = (
        blp.Demand("x + p", instruments="z*", random=["x", "p"], nest=nest),
        blp.Agents(size=draws),
    )
    truth = {"beta[1]": -2.0, "beta[x]": 0.5, "beta[p]": -2.0, "sigma[x]": 0.5, "sigma[p]": 0.3}
    truth |= {"rho": 0.8} if nest else {}
    d = blp.simulate(products(d), demand, agents, params=truth, xi_sd=0.05)
    return blp.Model(products(d, **more), demand, agents, supply), truth


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("nest", "supply", "more"),
    [
        ("h", None, {}),
        (None, SUPPLY, {"firms": 1}),
        (None, SUPPLY, {"ownership": {0: {1: 0.4}, 1: {2: 0.2}}}),
        ("h", SUPPLY, {"firms": 2}),
        ("h", SUPPLY, {"firms": 100}),
    ],
)
def test_a_fit_is_the_one_that_dense_jacobians_give(nest, supply, more, monkeypatch):
    declared, truth = model(100, nest, supply, **more)
    with quietly():
        dense = declared.fit(method="nfxp", start=truth, steps=1)
        monkeypatch.setattr(memory, "_LARGE", 50)
        found = declared.fit(method="nfxp", start=truth, steps=1)
    assert_allclose(found.params, dense.params, rtol=1e-7)
    assert_allclose(found.std_errors, dense.std_errors, rtol=1e-7)
    eigenvalues = (fit.diagnostics["hessian_eigenvalues"] for fit in (found, dense))
    assert_allclose(*eigenvalues, rtol=1e-7)


def test_no_array_of_products_by_products_is_made():
    count = 4000
    declared, truth = model(count, "h", SUPPLY, draws=4)  # and 16 to check the integration
    tracemalloc.start()
    with quietly():
        fit = declared.fit(method="nfxp", start=truth, steps=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * count**2
    assert fit.params["rho"] == pytest.approx(0.8, abs=0.02)
