"""The inversion from starts at which plain Newton steps fail."""

import numpy as np
import pytest
from support import TRUTH, World

import mpecblp as blp
from mpecblp.estimators.system import System
from mpecblp.kernels import library
from mpecblp.markets.inversion import Start
from mpecblp.runtime import Runtime


@pytest.fixture(scope="module")
def model():
    return World(markets=10).model()


def solved(model, params, starts=None, inner="newton"):
    system = System(model._prepared.problem, Runtime())
    params = np.array([params[label] for label in model.labels])
    solution = system.solve(params, starts, blp.NFXP(inner=inner))
    assert solution is not None
    assert solution.sums.error < 1e-9
    return system.outcomes(solution, params)[0]


@pytest.mark.parametrize("sigma", [100, 200])
def test_cautious_steps_invert_shares_that_are_nearly_step_functions(model, sigma):
    solved(model, TRUTH | {"sigma[x]": sigma})


@pytest.mark.parametrize("inner", ["newton", "squarem", "contraction"])
def test_a_share_that_underflows_is_lifted(model, inner):
    delta = solved(model, TRUTH)
    start = delta - 1000 * (np.arange(len(delta)) == 3)
    starts = [Start(batch.stack(start)) for batch in model._prepared.problem.markets.batches]
    np.testing.assert_allclose(solved(model, TRUTH, starts, inner), delta, atol=1e-9)


def plain_contraction(exact, shares, steps, tolerance):
    """A batch's δ after the textbook iteration from logit's, each market by itself."""
    odds = exact["probabilities"] / exact["outside"]
    weights = np.broadcast_to(exact["weights"], odds.shape)
    delta = np.log(shares / (1 - shares.sum(axis=1, keepdims=True)))
    for t in range(len(delta)):
        for _ in range(steps):
            moved = odds[t] * np.exp(delta[t] - exact["delta"][t])
            predicted = (moved / (1 + moved.sum(axis=0)) * weights[t]).sum(axis=1, keepdims=True)
            delta[t] += (step := np.log(shares[t] / predicted))
            if np.abs(step).max() <= tolerance:
                break
    return delta


@pytest.mark.parametrize("kernels", ["numpy", "native"])
@pytest.mark.parametrize(("cap", "tol"), [(1, 1e-13), (2, 1e-13), (7, 1e-13), (500, 1e-3)])
def test_the_contraction_keeps_the_iterate_at_its_cap_or_tolerance(
    model, kernels, cap, tol, tmp_path_factory, monkeypatch
):
    if kernels == "native" and library.compiler() is None:
        pytest.skip("there is no C compiler")
    monkeypatch.setenv("MPECBLP_CACHE", str(tmp_path_factory.getbasetemp() / "contraction"))
    method = blp.NFXP(inner="contraction", inner_cap=cap, inner_tol=tol, kernels=kernels)
    problem, params = model._prepared.problem, np.array([TRUTH[label] for label in model.labels])
    found = System(problem, Runtime(), method).solve(params, None, method)
    exact = System(problem, Runtime()).solve(params)
    for batch, ours, solution in zip(
        problem.markets.batches, found.parts, exact.parts, strict=True
    ):
        expected = plain_contraction(solution.values, batch.stack(problem.shares), cap, tol)
        np.testing.assert_allclose(ours.values["delta"], expected, atol=1e-10)
    assert found.sums.error > 1e-6


def test_a_fit_that_ends_on_a_capped_iterate_is_not_verified(model, tmp_path):
    method = blp.NFXP(inner="contraction", inner_cap=1)
    with pytest.raises(
        blp.ConvergenceError, match="share equations are off.*inner_cap=1"
    ) as caught:
        model.fit(method=method, steps=1, starts=1)
    caught.value.fit.save(tmp_path / "fit")
    assert blp.load(tmp_path / "fit")._options.method.inner_cap == 1


def test_only_the_contraction_takes_a_cap():
    with pytest.raises(blp.InputError, match='needs inner="contraction"'):
        blp.NFXP(inner_cap=100)
