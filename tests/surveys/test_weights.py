"""A survey's `weight` beside the agents' own."""

import pytest
from surveys.consumers import model, world

import mpecblp as blp


def surveyed(weight, declared="mass"):
    people = world().agent_data
    people = people.assign(
        heads=(people["mass"] * 1e5 * (1 + people["t"])).round(),
        even=1 / people.groupby("t")["d"].transform("size"),
        keen=1 + people["d"].abs(),
    )
    survey = blp.Survey("s", size=500, moments={"cov(d, x)": 0.1}, weight=weight)
    return model(survey, agents=blp.Agents(people, weight=declared, nodes="nu0"))


@pytest.mark.parametrize(
    "weight", ["mass", "agent(mass)", "heads", "100 * mass", "keen * mass / 2", "mass * inside"]
)
def test_the_agents_own_weight_is_noticed(weight):
    with pytest.warns(blp.ModelWarning, match="repeats the agents' own weight, 'mass'"):
        surveyed(weight)


def test_a_weight_that_differs_only_between_markets_is_noticed():
    with pytest.warns(blp.ModelWarning, match="repeats the agents' own weight, 'even'"):
        surveyed("even", declared="even")


@pytest.mark.parametrize(
    ("weight", "declared"),
    [("keen", "mass"), ("1 / mass", "mass"), ("market(1 + t)", "mass"), ("mass", None)],
)
def test_other_weights_pass(weight, declared, recwarn):
    surveyed(weight, declared)
    assert not recwarn.list


@pytest.mark.thorough
def test_other_agents_need_not_have_that_weight():
    people = world().agent_data
    survey = blp.Survey("s", size=500, moments={"cov(d, x)": 0.1}, weight="1 + inside")
    fit = model(survey).fit(starts=1, method="nfxp")
    renamed = blp.Agents(people.rename(columns={"mass": "part"}), weight="part", nodes="nu0")
    assert fit.check_integration(renamed)["change"].abs().max() < 1e-6
