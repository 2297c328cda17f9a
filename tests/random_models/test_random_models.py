import dataclasses

import numpy as np
import pytest
from support import quietly

from random_models import checks
from random_models.cases import build_case
from random_models.extensions import EXTENSIONS
from random_models.features import Features, draw_features
from random_models.running import Report, run_seed
from random_models.trial import Trial

SEEDS = [24, 104, 197, 271, 276]
SEARCHED = [24, 271]  # the others start at the truth, which is quicker than the default search


@pytest.mark.thorough
@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_model(seed):
    report = run_seed(seed, from_truth=seed not in SEARCHED)
    assert (report.failures, report.declined) == ([], [])
    assert {"methods: estimates", "NumPy: standard errors", "saved fit"} <= report.gaps.keys()
    # A check yields nothing where it does not apply, so an oracle could drop out unnoticed.
    assert {"PyBLP: objective", "PyBLP: costs", "PyBLP: merger"} <= report.gaps.keys()
    assert ("PyBLP: standard errors" in report.gaps) == (seed in (197, 276))
    assert ("PyBLP: optimal instruments" in report.gaps) == (seed == 197)


def test_the_seeds_meet_every_value_of_every_feature():
    ours, many = ([draw_features(seed) for seed in seeds] for seeds in (SEEDS, range(200)))
    for field in dataclasses.fields(Features)[1:]:
        met, possible = ({getattr(f, field.name) for f in drawn} for drawn in (ours, many))
        assert met == possible, field.name


def trial_of(features, **options):
    with quietly():
        case = build_case(features)
        fit = case.model.fit(method="nfxp", **case.options | options)
    return Trial(case, {"nfxp": fit}, case.options)


@pytest.fixture(scope="module")
def features():
    chosen = {"price": "log", "costs": "linear", "covariance": "unadjusted", "steps": 1}
    return dataclasses.replace(draw_features(SEEDS[0]), **chosen)


def test_a_wrong_covariance_is_caught(features):
    report = Report(features)
    report.record(checks.estimate_by_numpy(trial_of(features, covariance="robust")))
    assert [text.partition(" is off")[0] for text in report.failures] == ["NumPy: standard errors"]


@pytest.mark.thorough
def test_where_pyblp_differs_and_why(features):
    trial = trial_of(features)
    # Its unadjusted errors are those that the efficient weight would give, whichever was used.
    slopes, free = trial.jacobian, trial.gmm.free
    efficient = np.linalg.inv(slopes.T @ trial.gmm.weight(trial.params) @ slopes)
    theirs = trial.peer.read(trial.results, free, "_se")
    np.testing.assert_allclose(theirs, np.sqrt(np.diag(efficient)), rtol=1e-7)
    assert (trial.fit.std_errors[free] / theirs).max() > 1.01
    # Its diversion from j to k has ∂s_j/∂p_k for ∂s_k/∂p_j: under a log price, p_j/p_k of ours.
    prices = trial.data["prices"].to_numpy()[trial.markets[0].at]
    ratio = trial.results.compute_diversion_ratios(market_id=0) / trial.fit.diversion_ratios(0)
    apart = ~np.eye(len(prices), dtype=bool)
    np.testing.assert_allclose(ratio.to_numpy()[apart], np.divide.outer(prices, prices)[apart])


EXTENDED = {"survey": 10, "second": 4, "second-firm": 0, "second-family": 0, "distance": 4}
EXTENDED |= {"availability": 5, "logit-normal": 6, "covariance": 7, "innovations": 8, "returns": 9}
EXTENDED |= {"stacked": 8}


@pytest.mark.thorough
@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=pytest.mark.slow) if "second-" in x else x for x in EXTENSIONS]
)
def test_a_random_model_with_an_extension(name):
    report = run_seed(EXTENDED[name], extended=name)
    assert (report.failures, report.declined) == ([], [])
    assert {
        "methods: objective",
        "PyBLP: objective",
        "PyBLP: merger",
        "saved fit",
    } <= report.gaps.keys()
