"""Costs, prices and the second-order check without a J × J array, against the dense ones."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from analysis.simulated import Simulated
from numpy.testing import assert_allclose

import mpecblp as blp
from mpecblp.analysis import concavity, conditions, equilibrium, factored, krylov, state
from mpecblp.analysis.factored import Factored
from mpecblp.analysis.measures import diversions
from mpecblp.api import concerns
from mpecblp.economics.demand import InPrices

CASES = pytest.mark.parametrize(
    "options",
    [
        {},
        {"rho": 0.95, "firms": 1},
        {"rho": 0.6, "ownership": {0: {1: 0.3}, 1: {2: 0.1}}},
        {"price": "log(p)", "firms": 40},
    ],
    ids=["plain", "nested monopoly", "nests and weights", "curved"],
)


def densely(monkeypatch):
    for module in (state, conditions):
        monkeypatch.setattr(module, "DENSE", 10**6)


def jacobians(demand, markups, of):
    """Of the first market: the factors, the matrix and the shares."""
    columns = {"markup": markups, "kept": np.linspace(0.7, 1, len(markups))}
    values = demand.price_values(0, columns | demand.response("p", 2), owned=True)
    (found, *_), shares = Factored.of(demand.price_graph, values, of)
    matrix = demand.price_graph.run(values, demand.price_graph.pricing_jacobian(of))[0][0]
    return found, matrix, shares[0]


@CASES
@pytest.mark.parametrize("newton_after", [40, 1])
def test_costs_and_prices_are_the_dense_ones(monkeypatch, options, newton_after):
    world = Simulated([30, 450, 450], **options)
    changes = {"ad_valorem_tax": 0.1, "fixed_prices": world.data.j % 7 == 0}
    if world.data.f.nunique() > 1:
        changes |= {"merge": [0, 1], "ownership": {2: {0: 0.2}}}
    with monkeypatch.context() as patch:
        patch.setattr(equilibrium, "_NEWTON_AFTER", newton_after)
        patch.setattr(equilibrium, "ACCEPT", 1e-12)
        margins, prices = world.state().margins, world.after(**changes).prices
    densely(monkeypatch)
    assert_allclose(world.data.p - margins, world.costs, rtol=1e-10)
    assert_allclose(margins, world.state().margins, rtol=1e-11)
    assert_allclose(prices, world.after(**changes).prices, rtol=1e-9)


@CASES
def test_the_factors_are_the_matrix_however_the_agents_are_split(monkeypatch, options):
    monkeypatch.setattr(factored, "_NUMBERS", 10_000)
    demand = Simulated([250], **options).state()
    x, rows = np.random.default_rng(0).normal(size=250), np.arange(0, 250, 3)
    for of in (None, InPrices(curved=True, taxed=True)):
        found, matrix, shares = jacobians(demand, demand.margins, of)
        assert_allclose(shares, demand.shares, rtol=1e-12)
        assert_allclose(found.dense() / shares[:, None], matrix / shares[:, None], atol=1e-10)
        assert_allclose(found.times(x) / shares, matrix @ x / shares, atol=1e-10)
        assert_allclose(found.transposed().times(x) / shares, x @ matrix / shares, atol=1e-10)
        assert_allclose(found.among(rows).dense(), matrix[np.ix_(rows, rows)], atol=1e-12)
        scale = np.abs(found.diagonal) ** -0.5
        rest = (matrix - np.diag(found.diagonal)) * np.outer(scale, scale)
        assert np.linalg.norm(rest, 2) <= found.norm_bounds(scale[None] ** 2)[0] * (1 + 1e-12)


@pytest.mark.parametrize("options", [{"firms": 1}, {"firms": 1, "rho": 0.9}, {"firms": 4}])
def test_saddles_are_those_of_the_eigenvalues(options):
    demand, verdicts = Simulated([500], **options).state(), set()
    players = np.where(np.arange(500) % 50 == 0, -1, demand.owners.local)
    uneven = np.random.default_rng(0).random(500)
    for markups in (demand.margins + size * uneven for size in (0, 0.02, 0.1, 0.3, 1, 3)):
        found, matrix, shares = jacobians(demand, markups, InPrices(False, False))
        hessian = (matrix + matrix.T) / np.sqrt(np.outer(shares, shares))
        blocks = (hessian[np.ix_(players == f, players == f)] for f in range(options["firms"]))
        expected = any(np.linalg.eigvalsh(block)[-1] > 0 for block in blocks)
        assert concavity.large_saddle_rows(found, shares, players).any() == expected
        assert concavity.saddle_rows(matrix[None], shares[None], players[None]).any() == expected
        verdicts.add(expected)
    assert verdicts == {False, True}


@pytest.mark.parametrize("smallest", [1e-3, 1e-7, -1e-7, -1e-3])
def test_one_hidden_eigenvalue_decides(smallest):
    rng = np.random.default_rng(1)
    basis = np.linalg.qr(rng.normal(size=(450, 450)))[0]
    matrix = (basis * np.append(smallest, 1 + rng.random(449))) @ basis.T
    sides = (
        factored._Side.trimmed(x, np.ones((450, 1))) for x in (np.eye(450) - matrix, np.eye(450))
    )
    hessian = Factored(-np.ones(450), np.ones(450), [tuple(sides)])
    saddles = concavity.large_saddle_rows(hessian, np.ones(450), np.zeros(450, int))
    assert saddles.any() == (smallest < 0)


def test_an_iteration_that_fails_gives_way_to_the_matrix(monkeypatch):
    world = Simulated([450], firms=1, rho=0.5)
    monkeypatch.setattr(krylov, "_STEPS", 1)
    assert krylov.gmres(lambda x: np.arange(1, 51) * x, np.ones(50)) is None
    assert krylov.is_positive(lambda x: np.arange(1, 51) * x, 50) is False
    assert_allclose(world.data.p - world.state().margins, world.costs, rtol=1e-10)
    assert_allclose(world.after().prices, world.data.p, rtol=1e-10)
    world.truth |= {"beta[p]": 0, "sigma[p]": 0}
    with pytest.raises(blp.InputError, match="does not respond to price"):
        world.state().margins  # noqa: B018


def test_a_singular_system_has_no_verified_solution():
    demand = Simulated([250]).state()
    found = jacobians(demand, demand.margins, None)[0]
    with pytest.raises(np.linalg.LinAlgError):
        replace(found, diagonal=np.append(0, found.diagonal[1:]), terms=[]).solve(np.ones(250))


def test_pricing_pressure_is_that_of_the_diversion_ratios():
    world = Simulated([300], firms=4, rho=0.6, ownership={0: {1: 0.3, 3: 0.1}})
    demand, firms = world.state(), world.data.f.to_numpy()
    joined, owned = np.maximum(firms, 2), np.eye(4)
    owned[0, [1, 3]] = 0.3, 0.1
    ratios = diversions(demand.derivatives(demand.price)(demand.markets.find(0)))
    gained = (joined[:, None] == joined) * (1 - owned[np.ix_(firms, firms)])
    assert_allclose(demand.pricing_pressure(joined), ratios * gained @ demand.margins, rtol=1e-11)


@pytest.mark.thorough
@pytest.mark.parametrize("options", [{"firms": 1, "rho": 0.95}, {"firms": 5, "rho": 0.5}])
def test_memory_stays_below_half_of_one_square_array(options):
    tracemalloc.start()
    try:
        world = Simulated([6000], agents=10, **options)
        demand, after = world.state(), world.after(cost_factor=0.9)
        assert not list(concerns.of_demand(demand.markets, demand.params, demand.delta))
        demand.pricing_pressure(np.zeros(6000, int))
        for measure in ("summary", "markups", "own_elasticities", "aggregate_elasticities"):
            getattr(after, measure)()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 4 * 6000**2
    assert_allclose(demand.prices - demand.margins, world.costs, rtol=1e-9)
