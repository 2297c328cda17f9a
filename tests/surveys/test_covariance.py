"""The covariance of many moments, against sums over every agent and pair of choices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from surveys.consumers import cells, model, world

import mpecblp as blp
from mpecblp.data.survey.grid import Grid

EDGES = (-0.5, 0.0, 0.5, 1.0)


def _by_hand(c):
    """Each moment's value and condition in every cell."""
    found = {}
    for firm in (1, 2, 3):
        found[f"mean(d where f == {firm})"] = c.d, c.f == firm
        found[f"mean(second(f) == {firm})"] = c.f2 == firm, c.mass > -1
    for low in EDGES:
        text = f"d > {low} and d <= {low + 0.5}"
        group = (c.d > low) & (c.d <= low + 0.5)
        found[f"mean(x where {text})"] = c.x, group
        found[f"mean(second(x) where {text})"] = c.x2, group
    found["mean(d > x)"] = c.d > c.x, c.mass > -1
    found["mean(second(x > d))"] = c.x2 > c.d, c.mass > -1
    found["mean(second(p) < p where inside)"] = c.p2 < c.p, c.inside == 1
    return found


@pytest.mark.thorough
@pytest.mark.parametrize("rho", [None, 0.5])
def test_the_covariance_of_moments_by_product_group_and_second_choice(rho):
    c = cells(rho)
    masses = (c.mass * (1 + c.x**2 * (c.d > 0) + c.inside2)).to_numpy()
    masses = masses / masses.sum()
    observed = {}
    influences = []
    for text, (value, condition) in _by_hand(c).items():
        among = masses * condition
        observed[text] = among @ value / among.sum()
        influences.append((value - observed[text]) * condition / among.sum())
    expected = np.array(influences) * masses @ np.transpose(influences) / 700

    weight = "1 + x^2 * (d > 0) + second(inside)"
    survey = blp.Survey("s", size=700, moments=observed, weight=weight)
    fit = model(survey, rho=rho).evaluate(world(rho).truth)
    (block,) = fit._problem.surveys
    found = block.spread([], fit.params.to_numpy(), fit._estimate.delta)
    assert_allclose(found * np.outer(block.scales, block.scales), expected, rtol=1e-7, atol=1e-12)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "moment",
    ["mean(d where j == {})", "mean(x where d > {} / 10)", "mean(second(j) == {})"],
)
def test_the_steps_grow_with_the_moments_and_not_with_their_pairs(moment, monkeypatch):
    product = Grid.product
    calls = []

    def counted(grid, factors):
        calls.append(factors)
        return product(grid, factors)

    def steps(count):
        calls.clear()
        moments = {moment.format(k + 1): 0.05 for k in range(count)}
        model(blp.Survey("s", size=900, where="inside", moments=moments))
        return len(calls)

    monkeypatch.setattr(Grid, "product", counted)
    assert steps(4) < steps(12) <= 3 * steps(4)


def test_the_first_of_many_moments_that_follows_from_others_is_named():
    moments = {f"mean(d * (j == {k}))": 0.0 for k in range(1, 9)}
    moments["mean(d * (j == 2) - d * (j == 7))"] = 0.0
    moments["mean(d * (j == 9))"] = 0.0
    with pytest.raises(blp.InputError, match=r"(?s)j == 2.*j == 7.*follows from the moments"):
        model(blp.Survey("s", size=900, moments=moments))
