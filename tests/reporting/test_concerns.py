"""What a fit says is wrong with it, and what its tables say beside the numbers."""

import html
import json
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from support import TRUTH, World, products, quietly

import mpecblp as blp
from mpecblp.cli import main


def concerns_of(call):
    """They must be the warnings too, and stand under the table."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        fit = call()
    assert [str(warning.message) for warning in said] == fit.concerns
    assert all(f"Concern: {concern}" in str(fit) for concern in fit.concerns)
    return " ".join(fit.concerns)


def logit(alpha, markets=100):
    rng, n = np.random.default_rng(0), markets * 12
    d = pd.DataFrame({"t": np.arange(n) // 12, "j": np.arange(n) % 12, "w": rng.random(n)})
    d = d.assign(f=d.j % 4, p=2 + d.w)
    e = np.exp(-3 + alpha * (d.p - 2) + 0.2 * rng.normal(size=n))
    return d.assign(p=d.p + 0.1 * rng.normal(size=n), s=e / (1 + e.groupby(d.t).transform("sum")))


def linear(data, **more):
    return blp.Model(products(data, **more), blp.Demand("p", instruments=["w", "I(w^2)"]))


@pytest.mark.thorough
def test_sound_fits_have_none(nevo_fit):
    assert nevo_fit.concerns == []
    assert concerns_of(lambda: linear(logit(-2)).fit(covariance="clustered")) == ""
    truth = dict(list(TRUTH.items())[:4]) | {"gamma[1]": 1, "gamma[w]": 1}
    world = World(
        truth, blp.Supply("w", instruments="x"), random="x", instruments=["z0", "z2", "z3"]
    )
    assert concerns_of(world.model().fit) == ""


@pytest.mark.thorough
def test_demand_that_slopes_up():
    text = concerns_of(linear(logit(0.5)).fit)
    assert "slopes up for 100.0% of the agents" in text
    assert "lognormal" not in text
    assert "slopes up" in concerns_of(linear(logit(0.5)).fit_likelihood)
    world = World(TRUTH | {"sigma[p]": 1.5})
    text, agents = concerns_of(world.model().fit), world.agent_data
    rising = np.average(agents.nu1 > 1, weights=agents.mass)  # about Φ(−1), which is 16%
    stated = float(re.search(r"slopes up for ([\d.]+)% of the agents", text)[1])
    assert stated == pytest.approx(100 * rising, abs=1)
    assert '"-lognormal"' in text


@pytest.mark.thorough
def test_negative_costs_in_every_output(tmp_path, capsys):
    data = logit(-0.2)
    assert "1,200 of 1,200 implied marginal costs are negative" in concerns_of(linear(data).fit)
    data.to_csv(tmp_path / "d.csv", index=False)
    names = 'market = "t"\nshare = "s"\nprice = "p"\nfirm = "f"'
    demand = 'linear = "p"\ninstruments = "w"'
    (tmp_path / "m.toml").write_text(f'[products]\ndata = "d.csv"\n{names}\n[demand]\n{demand}')
    files = ["--report", str(tmp_path / "r.html"), "--save", str(tmp_path / "fit")]
    assert main(["fit", str(tmp_path / "m.toml"), "--json", *files]) == 0
    (concern,) = json.loads(capsys.readouterr().out)["concerns"]
    assert html.escape(concern) in (tmp_path / "r.html").read_text()
    assert blp.load(tmp_path / "fit").concerns == [concern]
    assert concern in str(blp.table(blp.load(tmp_path / "fit")))


def test_few_or_uneven_clusters():
    few = concerns_of(lambda: linear(logit(-2), cluster="j").fit(covariance="clustered"))
    assert "only 12 clusters" in few
    data = logit(-2).assign(c=lambda d: d.t.clip(upper=50))
    uneven = concerns_of(lambda: linear(data, cluster="c").fit(covariance="clustered"))
    assert "51 clusters so uneven that they count as 4" in uneven


@pytest.mark.thorough
def test_a_rival_optimum_with_its_objective_and_elasticity():
    z = ["sum_own_firm(1, hpwt, space)", "sum_rivals(hpwt, space)"]
    names = {"market": "market_ids", "share": "shares", "price": "prices", "firm": "firm_ids"}
    model = blp.Model(
        blp.Products("example:blp_products", where="market_ids >= 1986", **names),
        blp.Demand("prices + hpwt + air + mpd + space", instruments=z, random="prices"),
        blp.Agents(rule="gauss_hermite"),
        blp.Supply("hpwt + air + space", instruments=z),
    )
    with quietly():
        rival = model.fit(method="nfxp", steps=1, starts=1)
    text = concerns_of(lambda: model.fit(method="nfxp", steps=1))
    assert f"rival optimum tells another story: objective {rival.objective:.6g}" in text
    assert f"mean own elasticity {rival.own_elasticities().mean():.3g}" in text


@pytest.fixture(scope="module")
def lognormal():
    truth = TRUTH | {"beta[p]": 0.3, "pi[p,d]": 0.2}
    return World(truth, distributions={"p": "-lognormal"}, demographics={"p": "d"})


def test_the_implied_mean_of_a_lognormal_and_its_error(lognormal):
    fit, agents = lognormal.model().fit(start=lognormal.truth), lognormal.agent_data

    def mean(b):
        index = b["beta[p]"] + b["sigma[p]"] ** 2 / 2 + b["pi[p,d]"] * agents.d
        return -np.average(np.exp(index), weights=agents.mass)

    steps = 1e-6 * np.eye(len(fit.params))
    slope = np.array([mean(fit.params + h) - mean(fit.params - h) for h in steps]) / 2e-6
    expected = mean(fit.params), np.sqrt(slope @ fit.cov.to_numpy() @ slope)
    rows = {line.split(",")[0]: line.split(",") for line in fit.summary().to_csv().splitlines()}
    np.testing.assert_allclose(np.array(rows["mean[p]"][1:3], dtype=float), expected, rtol=1e-6)
    assert rows["beta[p]"][-1] == rows["sigma[p]"][-1] == "lognormal: in logs"
    assert rows["beta[x]"][-1] == ""
    assert "lognormal" in str(fit.taste_covariance())


@pytest.mark.thorough
def test_every_table_marks_lognormal_rows_and_lists_what_is_instrumented(lognormal):
    model = lognormal.model()
    with quietly():
        fit = model.fit(start=lognormal.truth)
        nested = blp.Demand("x + p", instruments="z*", nest="h")
        other = blp.Model(products(lognormal.data), nested).fit()
        tables = [fit.summary(), blp.table([fit, other])]
        tables += [model.fit_likelihood(method="nfxp", start=lognormal.truth).summary()]
        tables += [model.sample(draws=20, chains=1, start=lognormal.truth).summary()]
    for table in tables:
        for text in (str(table), table.to_latex(), table.to_markdown(), table._repr_html_()):
            assert all(part in text for part in ("in logs", "implied mean", "Endogenous"))
    assert [row[0] for row in tables[1].rows].count("beta[p]") == 2  # a log and a level
    assert tables[1].footer[-1][:3] == ["Endogenous", "p", "p, log within-nest share"]


def test_instruments_that_say_nothing_of_the_price():
    rng, n = np.random.default_rng(0), 500
    data = pd.DataFrame({"t": np.arange(n) // 5, "p": rng.uniform(1, 3, n)})
    data[["a", "b", "c"]] = rng.normal(size=(n, 3))
    data["s"] = np.exp(-2 * data.p + 0.1 * rng.normal(size=n)) / 2
    products = blp.Products(data, market="t", share="s", price="p")
    with pytest.warns(blp.ModelWarning, match="Weak instruments"):
        fit = blp.Model(products, blp.Demand("p", instruments=["a", "b", "c"])).fit()
    assert f"F is {fit.first_stage().F.iloc[0]:.2f}" in fit.concerns[0]
