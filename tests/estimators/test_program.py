"""The assembled sparse program against finite differences of its own values."""

import numpy as np
import pytest
from support import TRUTH, World

import mpecblp as blp
from mpecblp.estimators import weighting
from mpecblp.estimators.estimator import Estimator
from mpecblp.runtime import Runtime
from mpecblp.spec.methods import FitOptions

SUPPLY = blp.Supply("w", instruments=["x", "z7"], costs="log")
RESTRICTIONS = [
    "mean(own_elasticity)^2 * sigma[x] == 4",
    "log(markup) + cost * beta[p] <= 1 where f == 1",
]


@pytest.mark.parametrize(
    ("declared", "options"),
    [
        ({}, {}),
        ({}, {"method": blp.MPEC(form="agents")}),
        (
            {
                "truth": TRUTH | {"rho": 0.4, "gamma[1]": 0.5, "gamma[w]": 0.5},
                "nest": "h",
                "supply": SUPPLY,
            },
            {"restrictions": RESTRICTIONS},
        ),
    ],
)
def test_jacobian_and_hessian(declared, options):
    world = World(markets=6, **declared)
    model = world.model()
    estimator = Estimator(model._prepared.problem, FitOptions(**options), Runtime())
    program, rng = estimator.program, np.random.default_rng(0)
    params = np.array([world.truth[label] for label in model.labels])
    x = program.start_from(
        estimator.first_point(params, weighting.two_stage_weight(estimator.problem))
    )[0]
    x += 0.02 * rng.normal(size=len(x))
    multipliers, direction = rng.normal(size=len(program.floor)), 1e-6 * rng.normal(size=len(x))

    def jacobian(at):
        return program.jacobian_pattern.matrix(program.jacobian(at), (len(multipliers), len(x)))

    def gradient(at):
        return 0.7 * program.gradient(at) + jacobian(at).T @ multipliers

    change = (program.constraints(x + direction) - program.constraints(x - direction)) / 2
    np.testing.assert_allclose(jacobian(x) @ direction, change, atol=1e-12, rtol=1e-6)
    rows, columns = program.hessian_pattern.indices()
    assert (rows >= columns).all()
    half = program.hessian_pattern.matrix(program.hessian(x, 0.7, multipliers), (len(x),) * 2)
    product = half @ direction + half.T @ direction - half.diagonal() * direction
    np.testing.assert_allclose(
        product, (gradient(x + direction) - gradient(x - direction)) / 2, atol=1e-11, rtol=1e-6
    )
