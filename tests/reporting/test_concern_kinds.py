"""Each concern has a kind, they come gravest first, and the manual gives each kind's cure."""

import pickle
import re

import numpy as np
import pytest
from nodes.tails import route_model, routes
from support import ROOT, quietly

import mpecblp as blp
from mpecblp.api.concerns import of_rivals
from mpecblp.api.version_5 import with_rule_and_kinds
from mpecblp.concern import KINDS


@pytest.fixture(scope="module")
def doubtful():
    """With too few nodes, a bound that binds and ten clusters."""
    model = route_model(routes(10), blp.Agents(size=8))
    with quietly():
        return model.fit(steps=1, bounds={"beta[p]": (None, -1.5)}, covariance="clustered")


def test_they_are_texts_with_kinds_and_the_gravest_comes_first(doubtful):
    kinds = [concern.kind for concern in doubtful.concerns]
    assert all(isinstance(concern, str) for concern in doubtful.concerns)
    assert kinds[0] == "integration"
    assert {"few_clusters", "at_bound"} <= set(kinds)
    assert kinds == sorted(kinds, key=KINDS.index)


def test_kinds_survive_saving_and_pickling(doubtful, tmp_path):
    doubtful.save(tmp_path / "fit.blp")
    expected = [(concern.kind, concern) for concern in doubtful.concerns]
    for copy in (blp.load(tmp_path / "fit.blp"), pickle.loads(pickle.dumps(doubtful))):
        assert [(concern.kind, concern) for concern in copy.concerns] == expected


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        ("At a bound: sigma[x]. A σ of zero has no standard error, and the other", "at_zero"),
        ("At a bound: beta[p]. Standard errors are computed as if there were no", "at_bound"),
        ("The targets put rho at a bound.", "at_bound"),
        ("A rival optimum tells another story: objective 2 against 1.", "rival_optimum"),
        ("Demand slopes up for 9.0% of the agents and 0.0% of the products.", "rising_demand"),
        ("Something else.", "other"),
    ],
)
def test_the_texts_of_earlier_releases_get_their_kinds(text, kind):
    content = {"population": {}, "agents": {"rule": None}, "agent_table": None}
    content["estimate"] = {"diagnostics": {"concerns": [text]}}
    migrated = with_rule_and_kinds(content)
    (concern,) = migrated["estimate"]["diagnostics"]["concerns"]
    assert (concern, concern.kind) == (text, kind)


def test_a_fit_saved_with_the_earlier_default_keeps_its_draws():
    fit = blp.load(ROOT / "tests" / "fixtures" / "fit-v5-default.blp")
    assert fit.diagnostics["agents"] == 256
    with quietly():
        again = route_model(routes(12), blp.Agents(rule="sobol")).fit(starts=1)
        np.testing.assert_allclose(fit.params, again.params, rtol=1e-6)
        np.testing.assert_allclose(fit.check_integration(), again.check_integration(), rtol=1e-4)


def test_a_rival_must_tell_another_story():
    def rival(elasticity):
        figures = {"objective": 1.1, "against": 1.0, "elasticity_against": -3.0, "params": []}
        return figures | {"elasticity": elasticity, "close": True, "twin": False}

    found = list(of_rivals([rival(-3.01), rival(-5.0), rival(-5.02), rival(np.nan)], False))
    assert len(found) == 2
    assert "-5 against -3" in found[0]
    assert "elasticity" not in found[1]


def test_the_manual_lists_every_kind_in_order():
    page = (ROOT / "docs" / "estimation.md").read_text("utf-8")
    section = page.partition("## Concerns")[2].partition("\n## ")[0]
    assert tuple(re.findall(r"^\| `(\w+)` \|", section, re.MULTILINE)) == ("kind", *KINDS)
