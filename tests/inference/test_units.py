"""Estimates, verdicts, tests and warnings are the same in any units."""

import warnings

import numpy as np
import pytest
from support import METHODS, TRUTH, World, products

import mpecblp as blp

UNITS = [(1e-5, 1e3), (1e4, 1e-4), (1e8, 1.0)]  # of money, and of x


@pytest.fixture(scope="module")
def world():
    truth = {k: v for k, v in TRUTH.items() if k != "sigma[p]"} | {"gamma[1]": 1, "gamma[w]": 1}
    return World(truth, blp.Supply("w", instruments=["x", "z2"]), random=["x"], markets=16)


def fitted(world, money, size, **options):
    """The fit in other units, its parameters' units, and what it warned of."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        data = world.data.assign(p=world.data.p * money, x=world.data.x * size)
        fit = world.model(data).fit(**options)
    units = np.array([1, 1 / size, 1 / money, 1 / size, money, money])
    return fit, units, [str(warning.message) for warning in said]


def figures(fit, units, money):
    price = f"beta[p] == {-1.45 / money}"
    cost = [f"mean(cost) == {1.51 * money}", f"gamma[w] == {1.02 * money}"]
    tests = [
        test(h) for test in (fit.wald_test, fit.distance_test, fit.lm_test) for h in (price, cost)
    ]
    profile = fit.profile_interval("gamma[w]")
    statistics = [test.statistic for test in (*tests, fit.hansen_test())]
    ends = [profile.lower / money, profile.upper / money]
    return np.r_[fit.params / units, fit.std_errors / units, statistics, ends]


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("money", "size"), [UNITS[0], *(pytest.param(*x, marks=pytest.mark.slow) for x in UNITS[1:])]
)
def test_a_joint_fit_with_initial_update_and_its_tests(world, money, size):
    found = []
    for m, s in ((1.0, 1.0), (money, size)):
        fit, units, said = fitted(world, m, s, initial_update=True, method="nfxp")
        assert not said
        found.append(figures(fit, units, m))
    np.testing.assert_allclose(found[1], found[0], rtol=2e-5)


@pytest.mark.thorough
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "options", [{"starts": 1}, {"optimal_instruments": True, "steps": 1, "starts": 1}]
)
def test_single_searches_and_optimal_instruments(world, method, options):
    found = []
    for money, size in [(1.0, 1.0), *UNITS]:
        fit, units, said = fitted(world, money, size, method=method, initial_update=True, **options)
        assert not said
        found.append(np.r_[fit.params / units, fit.std_errors / units, fit.objective])
    np.testing.assert_allclose(found, [found[0]] * len(found), rtol=2e-5)


@pytest.mark.thorough
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("money", [1e-5, 1e4, 1e8])
def test_the_2sls_weight_draws_its_own_concern_and_no_other(world, method, money):
    fit, _, said = fitted(world, money, 1.0, method=method)
    assert said == fit.concerns
    assert len(said) == 1
    assert "unbalanced" in said[0]
    assert "initial_update=True" in said[0]


@pytest.mark.thorough
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("factor", [1e-14, 1e12])
def test_the_size_of_a_given_weight(method, factor):
    model = World().model()
    weight = model.fit(steps=1).weighting_matrix
    one, other = (model.fit(method=method, steps=1, weighting=weight * k) for k in (1, factor))
    np.testing.assert_allclose(other.params, one.params, rtol=1e-6)
    np.testing.assert_allclose(other.weighting_matrix, weight * factor, rtol=1e-6)
    assert other.objective / factor == pytest.approx(one.objective)
    tests = [fit.distance_test("sigma[x] == 0.95").statistic for fit in (one, other)]
    assert tests[1] == pytest.approx(tests[0], rel=1e-6)


def test_minimum_distance(world):
    found = []
    for unit in (1.0, 1e15):
        data = world.data.assign(size=unit * world.data.j**0.5)
        fit = blp.Model(products(data), blp.Demand("x + p", instruments="z*", absorb="j")).fit()
        with pytest.warns(blp.ModelWarning, match="under 10 rows"):
            found.append(fit.minimum_distance("size").params * [1, unit])
    np.testing.assert_allclose(*found, rtol=1e-6)
