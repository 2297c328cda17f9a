"""The concern of a rejected Hansen's J, which is given only where that test holds."""

import numpy as np
import pandas as pd
import pytest
from support import quietly

import mpecblp as blp


def concerns(invalid, strength=0.5, absorb=(), seed=0, **options):
    """By kind. `invalid` is how much of ξ is in the instrument v."""
    rng = np.random.default_rng(seed)
    t = np.repeat(np.arange(300), rng.integers(2, 4, 300))
    data = pd.DataFrame(rng.normal(size=(len(t), 12))).add_prefix("w")
    data["t"] = t
    data["region"] = t % 12
    xi = 0.3 * rng.normal(size=len(t))
    data["v"] = rng.normal(size=len(t)) + invalid * xi
    data["p"] = 3 + strength * data.w0 + 0.2 * xi + 0.3 * rng.normal(size=len(t))
    odds = np.exp(1 - data.p + xi)
    data["s"] = odds / (1 + odds.groupby(t).transform("sum"))
    products = blp.Products(data, market="t", share="s", price="p", cluster="region")
    with quietly():
        fit = blp.Model(products, blp.Demand("p", instruments=["w*", "v"], absorb=absorb)).fit(
            **options
        )
    return {concern.kind: concern for concern in fit.concerns}, fit.hansen_test()


def test_an_invalid_instrument_is_a_concern():
    assert concerns(0)[0] == {}
    found, test = concerns(2)
    assert list(found) == ["rejected_moments"]
    text = found["rejected_moments"]
    assert text.startswith(f"Rejected moments: Hansen's J is {test.statistic:.1f} with df = 12")
    assert "drop the doubtful instruments" in text


@pytest.mark.parametrize(
    ("restrictions", "kind"), [(None, "weak_instruments"), ("beta[1] == 1", None)]
)
def test_only_where_the_price_is_identified(restrictions, kind):
    found, test = concerns(2, strength=0.0, restrictions=restrictions)
    assert test.pvalue < 0.01
    assert ("rejected_moments" in found) == (kind is None)
    assert ("weak_instruments" in found) == (kind is not None)


def test_a_slack_restriction_hides_no_weakness():
    found, _ = concerns(0, strength=0.0, restrictions="beta[1] <= 100")
    assert "weak_instruments" in found


@pytest.mark.parametrize(
    "options", [{"bounds": {"beta[p]": (None, -1.5)}}, {"restrictions": "beta[p] <= -1.5"}]
)
def test_a_false_limit_is_rejected(options):
    assert "free what is fixed, bounded" in concerns(0, **options)[0]["rejected_moments"]


def test_few_clusters_have_a_cure():
    found, _ = concerns(0, covariance="clustered")
    assert list(found) == ["few_clusters"]
    assert "finer `cluster`" in found["few_clusters"]


def test_many_effects_alone_raise_no_alarm():
    results = [concerns(0, absorb="t", seed=seed) for seed in range(12)]
    assert sum(test.pvalue < 0.01 for _, test in results) >= 2
    assert not any(found for found, _ in results)


def test_moments_that_only_a_negative_variance_would_meet_are_rejected():
    """To first order, a variance v adds v·x²/2 to the log of a small share."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"t": np.arange(900) // 6, "x": rng.normal(size=900)})
    odds = np.exp(data.x - 6 - 0.1 * data.x**2 + 0.3 * rng.normal(size=900))
    data["s"] = odds / (1 + odds.groupby(data.t).transform("sum"))
    demand = blp.Demand("x", instruments=["I(x^2)", "sum_others(x)"], random="x")
    with quietly():
        fit = blp.Model(blp.Products(data, market="t", share="s"), demand).fit()
    assert fit.hansen_test().pvalue > 0.05
    assert [concern.kind for concern in fit.concerns] == ["rejected_moments", "at_zero"]
    assert "only a negative variance of sigma[x] would meet them" in fit.concerns[0]
    assert f"With it at zero, J is {int(fit.objective)}." in fit.concerns[0]
