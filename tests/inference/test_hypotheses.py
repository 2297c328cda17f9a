"""Tests and intervals follow the fit's own weight, covariance and corrections."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import products, quietly

import mpecblp as blp

HYPOTHESIS = ["beta[x] == 1.02", "beta[p] + beta[x] == 0.05"]


def panel(markets, count, seed=0):
    rng, n = np.random.default_rng(seed), markets * count
    d = pd.DataFrame({"t": np.arange(n) // count, "j": np.arange(n) % count})
    d = d.assign(f=d.j % 4, x=rng.normal(size=n), w=rng.random(n), v=rng.normal(size=n))
    xi = 0.3 * rng.normal(size=n) * (0.3 + 2 * d.w)
    d["p"] = 3 + 2 * d.w + 0.2 * d.v + xi + 0.1 * rng.normal(size=n)
    e = np.exp(-3 + d.x - d.p + xi + np.sin(d.j))
    return d.assign(s=e / (1 + e.groupby(d.t).transform("sum")))


def model(data, absorb="j", supply=None, **more):
    demand = blp.Demand("x + p", instruments=["w", "v", "I(w^2)"], absorb=absorb)
    return blp.Model(products(data, **more), demand, None, supply)


@pytest.mark.thorough
@pytest.mark.parametrize("covariance", ["unadjusted", "robust", "clustered"])
@pytest.mark.parametrize("steps", [1, 2])
@pytest.mark.parametrize("corrected", [False, True])
def test_wald_distance_lm_and_the_profile_agree_in_a_linear_model(covariance, steps, corrected):
    data = panel(4, 300).assign(c=lambda d: np.arange(len(d)) // 10)
    fit = model(data, cluster="c").fit(steps=steps, covariance=covariance, dof_correction=corrected)
    R = np.array([[1, 0], [1, 1]])
    gap = R @ fit.params - [1.02, 0.05]
    expected = gap @ np.linalg.solve(R @ fit.cov.to_numpy() @ R.T, gap)
    for test in (fit.wald_test, fit.distance_test, fit.lm_test):
        assert (test(HYPOTHESIS).statistic, test(HYPOTHESIS).df) == (pytest.approx(expected), 2)
    profile = fit.profile_interval("beta[p]")
    np.testing.assert_allclose([profile.lower, profile.upper], fit.conf_int().loc["beta[p]"])


@pytest.mark.parametrize("steps", [1, 2])
def test_hansens_j_and_minimum_distance_take_the_correction(steps):
    data = panel(4, 300).assign(size=lambda d: np.sqrt(d.j))
    plain, corrected = (model(data).fit(steps=steps, dof_correction=c) for c in (False, True))
    factor = 1200 / (1200 - 300 - 2)
    assert corrected.hansen_test().statistic * factor == pytest.approx(
        plain.hansen_test().statistic
    )
    with pytest.warns(blp.ModelWarning, match="under 10 rows"):
        found = [fit.minimum_distance("size").cov for fit in (plain, corrected)]
    np.testing.assert_allclose(found[1], factor * found[0])


def test_each_equation_is_charged_its_own_parameters():
    data, options = panel(3, 400), {"steps": 1, "covariance": "unadjusted", "method": "nfxp"}
    with quietly():
        alone = model(data).fit(dof_correction=True, **options)
        joint = model(data, supply=blp.Supply("w", absorb="j")).fit(dof_correction=True, **options)
    np.testing.assert_allclose(joint.std_errors[:2], alone.std_errors, rtol=1e-6)


def test_effects_within_the_clusters_are_not_charged():
    data = panel(40, 30)
    for absorb, charged in ((["t"], 0), (["t", "j"], 29), (["j", "f"], 30)):
        plain, corrected = (
            model(data, absorb).fit(covariance="clustered", dof_correction=c) for c in (False, True)
        )
        np.testing.assert_allclose(corrected.cov, plain.cov * 1200 / (1200 - 2 - charged))


@pytest.mark.thorough
def test_a_hypothesis_that_the_fit_imposes_is_no_degree_of_freedom():
    imposed = "beta[x] + 1.3 * beta[p] == -0.3"
    for seed in (0, 4, 9, 13, 16, 17):
        fit = model(panel(30, 40, seed), ()).fit(restrictions=imposed)
        alone = fit.wald_test("beta[1] == -2.9").statistic
        for test in (fit.wald_test, fit.distance_test, fit.lm_test):
            found = test([imposed, "beta[1] == -2.9"])
            assert (found.statistic, found.df) == (pytest.approx(alone, rel=1e-6), 1)
            with pytest.raises(blp.InputError, match="already fixes"):
                test(imposed)
    with pytest.raises(blp.InputError, match="contradicts"):
        fit.wald_test([imposed.replace("-0.3", "5"), "beta[1] == -2.9"])
    with pytest.raises(blp.InputError, match="is fixed"):
        fit.profile_interval("beta[x] + 1.3 * beta[p]")


def test_the_clustered_first_stage_is_the_usual_f_test():
    data = panel(12, 100)
    with quietly():
        found = model(data, ()).fit(steps=1, covariance="clustered").first_stage().loc["p"]
    Z = np.column_stack([np.ones(1200), data.x, data.w, data.v, data.w**2])
    b, bread = np.linalg.lstsq(Z, data.p)[0], np.linalg.inv(Z.T @ Z)
    sums = pd.DataFrame(Z * (data.p - Z @ b).to_numpy()[:, None]).groupby(data.t).sum().to_numpy()
    V = bread @ sums.T @ sums @ bread * 12 / 11 * 1199 / 1195
    f = b[2:] @ np.linalg.solve(V[2:, 2:], b[2:]) / 3
    np.testing.assert_allclose(found[["F", "pvalue"]], [f, stats.f.sf(f, 3, 11)])


def test_the_first_stage_keeps_every_instrument_and_every_name():
    data = panel(30, 40).assign(sugar=lambda d: 1 + d.j / 40)
    data["g"] = np.where(data.j % 2, "rhone", "loire")
    common = {"instruments": ["w", "v", "sum_nest(x)"], "absorb": "j"}
    swallowed = blp.Demand(
        "x + p + sugar", random="sugar", distributions={"sugar": "lognormal"}, **common, nest="g"
    )
    with quietly():
        at = {"beta[sugar]": -1, "sigma[sugar]": 0.3, "rho": 0.2}
        found = blp.Model(products(data), swallowed, blp.Agents(size=8)).evaluate(at).first_stage()
        nested = blp.Demand("x + p", nest="g", rho_by_nest=True, **common)
        expected = blp.Model(products(data), nested).fit().first_stage()
    np.testing.assert_allclose(found.loc["p"], expected.loc["p"])
    assert expected.index[-1] == "log within-nest share[rhone]"
