"""The tester of pairs of features. `scripts/random_models.py --crossed` runs all its seeds."""

from functools import cache

import pytest

import mpecblp as blp
from mpecblp.api.counterfactual import Counterfactual
from random_models.crossed import members
from random_models.crossed.counts import unshown_pairs
from random_models.crossed.features import (
    CHOICES,
    REFUSED,
    SEEDS,
    all_pairs,
    features_of,
    pairs_of,
    refusal,
)
from random_models.crossed.running import run_seed

pytestmark = pytest.mark.thorough
PLAINEST = {name: values[0] for name, values in CHOICES.items()}


@cache
def plainest():
    return run_seed(0, PLAINEST)


def test_the_seeds_meet_every_pair_and_a_refused_pair_hides_no_other():
    working = set()
    refused = []
    for features in map(features_of, range(SEEDS)):
        if refusal(features):
            refused += pairs_of(features) & REFUSED.keys()
        else:
            working |= pairs_of(features)
    assert working == all_pairs() - REFUSED.keys()
    assert sorted(map(sorted, refused)) == sorted(map(sorted, REFUSED))


def test_each_refused_pair_is_refused_by_name():
    seeds = [seed for seed in range(SEEDS) if refusal(features_of(seed))]
    reports = [run_seed(seed) for seed in seeds]
    assert [report.endings["fit"][0] for report in reports] == ["refused"] * len(REFUSED)
    assert len(unshown_pairs(reports)) == len(all_pairs()) - len(REFUSED)


@pytest.mark.parametrize("seed", [0, 2, 3, 6, 7, 11])
def test_a_crossed_model(seed):
    report = run_seed(seed)
    assert report.faults == []
    assert report.endings["no_change"][0] == report.endings["saving"][0] == "agrees"


def test_every_public_member_is_called():
    wanted = {*members.public(blp.Fit), *(f"after.{x}" for x in members.public(Counterfactual))}
    uncalled = {name.removeprefix("after.") for name in wanted - plainest().endings.keys()}
    assert uncalled == set(CHOICES["slow call"]) - {PLAINEST["slow call"], "intervals"}
    assert plainest().faults == []


def test_a_wrong_number_a_crash_and_an_unlisted_refusal_are_faults(monkeypatch):
    margins = Counterfactual.margins
    monkeypatch.setattr(Counterfactual, "margins", lambda after, **_: 1.001 * margins(after))
    monkeypatch.setattr(blp.Fit, "hhi", lambda fit: [][0])
    found = [fault.partition(":")[0] for fault in run_seed(0, PLAINEST).faults]
    assert found == ["wrong in no_change", "wrong in merger", "crash in hhi"]
    (fault,) = run_seed(0, PLAINEST | {"survey": "second"}).faults
    assert "no pair is listed as refused" in fault
