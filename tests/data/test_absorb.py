"""Absorbed effects against regressions on their dummies, on panels of realistic size."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import linalg
from support import quietly

import mpecblp as blp
from mpecblp.data import dummy_regression
from mpecblp.data.absorb import Absorber, dummy_rank
from mpecblp.data.readers import read_table

KINDS = ["balanced", "unbalanced", "nested", "disconnected", "singletons", "turnover", "three-way"]


def panel(kind, rng):
    """1,000 to 20,000 rows of markets t and products j, and the effects to absorb."""
    rows = int(1500 * 13 ** rng.random())
    products = int(rng.integers(20, 60))
    markets = min(rows // products, 300)
    products = rows // markets
    d = pd.DataFrame(np.indices((markets, products)).reshape(2, -1).T, columns=["t", "j"])
    if kind != "balanced":
        d = d[rng.random(len(d)) < rng.uniform(0.75, 0.95)].reset_index(drop=True)
    absorb = ["t", "j"]
    if kind == "nested":
        d = d.assign(year=d.t // 8, brand=d.j // 4)
        absorb += ["year", "brand", "brand:year"][: rng.integers(1, 4)]
    elif kind == "disconnected":
        d["j"] += products * (d.t % 3)
    elif kind == "singletons":
        lone = rng.choice(len(d), 40, replace=False)
        d.loc[lone, "j"] = products + np.arange(40)
    elif kind == "turnover":  # each product overlaps only those that follow it closely
        d["j"] += d.t // 2
    elif kind == "three-way":
        d = d.assign(city=d.t % 5, year=d.t // 5 // 4, age=(d.t // 5 - d.j // 3))
        absorb = ["t", "j:city", "age"] + ["j:year"] * (markets < 60)
    return d, list(rng.permutation(absorb))


def dummies(d, absorb):
    levels = (d.groupby(entry.split(":")).ngroup() for entry in absorb)
    return np.hstack([pd.get_dummies(codes).to_numpy(float) for codes in levels])


def by_dummies(D, x):
    """The residuals of a dense regression, and the rank of its regressors."""
    inverse, rank = linalg.pinvh(D.T @ D, rtol=1e-11, return_rank=True)
    for _ in range(2):
        x = x - D @ (inverse @ (D.T @ x))
    return x, rank


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("kind", KINDS)
def test_random_panels_agree_with_dummies(kind, seed):
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    d, absorb = panel(kind, rng)
    n, xi = len(d), 0.4 * rng.normal(size=len(d))
    assert 1000 <= n <= 20_000
    d["z"], d["w"] = 1.0 * (rng.random(n) < 0.3), 1e4 + rng.random(n) + np.sin(d.j)
    d["p"] = 3 + 0.5 * d.z + (d.w - 1e4) + 0.5 * xi + np.cos(d.t)
    e = np.exp(-2 - d.p + xi + np.cos(d.j))
    d["s"] = e / (1 + e.groupby(d.t).transform("sum"))
    with quietly():
        fit = blp.Model(
            blp.Products(d, market="t", share="s", price="p"),
            blp.Demand("p", instruments=["z", "w"], absorb=absorb),
        ).fit(steps=1, covariance="unadjusted", dof_correction=True)
    D, delta = dummies(d, absorb), np.log(e).to_numpy()
    within, rank = by_dummies(D, np.column_stack([delta, d[["p", "z", "w"]]]))
    y, p, z = within[:, 0], within[:, 1], within[:, 2:]
    fitted = z @ np.linalg.lstsq(z, p)[0]
    beta = fitted @ y / (fitted @ p)
    errors = y - beta * p
    variance = errors @ errors / (n - 1 - rank) / (fitted @ fitted)
    np.testing.assert_allclose([fit.params.item(), fit.cov.iat[0, 0]], [beta, variance], rtol=1e-8)
    np.testing.assert_allclose(fit.xi, errors, atol=1e-8)
    effects = fit.absorbed_effects()
    keys = {e: pd.MultiIndex.from_frame(d[e.split(":")]) if ":" in e else d[e] for e in absorb}
    total = sum(effects[entry].loc[keys[entry]].to_numpy() for entry in absorb)
    np.testing.assert_allclose(total, delta - beta * d.p - errors, atol=1e-7)


def chain(levels):
    """The worst-linked panel: each level of one effect meets two of the other."""
    position = np.repeat(np.arange(2 * levels), 2)
    return pd.DataFrame({"a": position // 2, "b": (position + 1) // 2})


@pytest.mark.parametrize("levels", [2000, 30_000])
def test_a_chain_of_levels_is_absorbed_exactly(levels):
    d = chain(levels)
    x = np.random.default_rng(0).normal(size=(len(d), 1)) + np.arange(len(d))[:, None] / levels
    absorber = Absorber(["a", "b"], read_table(d, "a chain"))
    cells = x.reshape(-1, 2)  # with no cycle among the levels, every cell has a mean of its own
    expected = (cells - cells.mean(axis=1, keepdims=True)).reshape(-1, 1)
    np.testing.assert_allclose(absorber(x), expected, atol=1e-10)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(absorber))(x), expected, atol=1e-10)
    assert absorber.parameters == 2 * levels


@pytest.mark.thorough
def test_a_well_linked_core_with_a_long_tail_agrees_with_dummies():
    rng = np.random.default_rng(0)
    core = pd.DataFrame(rng.integers(-400, 1, (8000, 2)), columns=["a", "b"])
    d = pd.concat([core, chain(300)], ignore_index=True)
    x = rng.normal(size=(len(d), 2))
    expected = by_dummies(dummies(d, ["a", "b"]), x)[0]
    np.testing.assert_allclose(Absorber(["a", "b"], read_table(d, "it"))(x), expected, atol=1e-10)


def test_a_projection_that_fails_its_check_raises(monkeypatch):
    monkeypatch.setattr(dummy_regression.DummyRegression, "_factored", None)
    monkeypatch.setattr(dummy_regression, "_PATIENT_STEPS", 200)
    d = chain(2000)
    with pytest.raises(blp.ConvergenceError, match="a, b could not be absorbed: . still explains"):
        Absorber(["a", "b"], read_table(d, "a chain"))(np.arange(len(d), dtype=float)[:, None])


def test_a_term_that_only_the_effects_together_explain_is_refused():
    d, _ = panel("turnover", np.random.default_rng(1))
    d = d.assign(age=d.t - 2.0 * d.j, s=1e-3, x=np.random.default_rng(2).random(len(d)))
    with quietly(), pytest.raises(blp.InputError, match="age does not vary within the absorbed"):
        blp.Model(blp.Products(d, market="t", share="s"), blp.Demand("x + age", absorb=["t", "j"]))


@pytest.mark.parametrize("seed", range(60))
def test_the_rank_of_sparse_random_effects(seed):
    rng = np.random.default_rng(seed)
    rows, count = int(rng.integers(5, 400)), int(rng.integers(1, 6))
    sizes = rng.integers(1, max(2, 2 * rows // count), count)
    effects = [pd.factorize(rng.integers(size, size=rows))[0] for size in sizes]
    D = np.hstack([np.eye(codes.max() + 1)[codes] for codes in effects])
    assert dummy_rank(effects) == np.linalg.matrix_rank(D)


def test_the_rank_of_all_pairwise_effects_of_a_cube():
    i, j, k = np.indices((20, 30, 40)).reshape(3, -1)
    assert dummy_rank([30 * i + j, 40 * i + k, 40 * j + k]) == 20 * 30 * 40 - 19 * 29 * 39
