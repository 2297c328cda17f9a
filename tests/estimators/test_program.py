"""The assembled sparse program against finite differences of its own values."""

import numpy as np
import pytest
from support import TRUTH, World, check_derivatives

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
    weight, rng = weighting.two_stage_weight(estimator.problem), np.random.default_rng(0)
    point = estimator.first_point(np.array([world.truth[k] for k in model.labels]), weight)
    check_derivatives(point.criterion.program(), point.criterion.lifted(point)[0], rng)
