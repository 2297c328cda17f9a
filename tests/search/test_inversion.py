"""The inversion from starts at which plain Newton steps fail."""

import numpy as np
import pytest
from support import TRUTH, World

import mpecblp as blp
from mpecblp.estimators.system import System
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
