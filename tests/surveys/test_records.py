"""Records: simulated, turned into moments, and scored."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import products, quietly
from surveys.consumers import at_truth, cells, model, world

import mpecblp as blp
from mpecblp.cli import main

MOMENTS = ["cov(d, x)", "mean(d where inside)", "mean(second(inside))", "mean(x * second(x))"]


def drawn(size=4000, rho=None, second=True, **frame):
    return at_truth(rho).simulate_survey(blp.Survey("s", size=size, **frame), second=second)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("rho", "frame"),
    [
        (None, {"weight": "1 + second(p) * (d > 0)"}),
        (0.5, {"removes": "h"}),
        (0.5, {"where": "x > -1"}),
    ],
)
def test_simulated_records_follow_the_model(rho, frame):
    records = drawn(200_000, rho, **frame)
    assert list(records) == ["t", "nu1", "d", "j", "second"]  # neither the node nu0 nor the weight
    survey = blp.Survey("s", data=records, moments=MOMENTS, **frame)
    found = model(survey, rho=rho).evaluate(world(rho).truth).survey_moments()
    assert ((found["observed"] - found["model"]).abs() < 3.5 * found["std_error"]).all()


def test_records_give_the_statistics_that_pandas_does():
    records = drawn(where="inside", second=False)
    before, chosen = records.copy(), records.astype({"j": int}).merge(world().data)
    survey = blp.Survey(
        "s", data=records, where="inside", moments=["cov(d, x)", "mean(d where h == 'a')"]
    )
    found = model(survey).evaluate(world().truth).survey_moments()
    expected = chosen.d.cov(chosen.x, ddof=0), chosen.d[chosen.h == "a"].mean()
    assert_allclose(found["observed"], expected, rtol=1e-12)
    pd.testing.assert_frame_equal(records, before)
    given = blp.Survey("s", size=len(records), where="inside", moments=found["observed"]["s"])
    own = blp.Survey("s", data=chosen[["t", "d", "x", "h"]], where="inside", moments=survey.moments)
    for other in (given, own):
        assert_allclose(model(other).evaluate(world().truth).survey_moments(), found, rtol=1e-12)


def test_records_that_are_not_used_are_counted_and_others_refused():
    records = drawn(600)

    def built(data, **more):
        return model(blp.Survey("s", data=data, moments=MOMENTS[:1], **more))

    with pytest.warns(
        blp.ModelWarning, match=f"{(records.j == 'outside').sum()} of the 600 records"
    ):
        built(records, where="inside")
    with pytest.warns(blp.ModelWarning, match="markets that the model"):
        built(records.assign(t=records.t.mask(records.index == 0, 77)))
    with pytest.warns(blp.ModelWarning, match="not spread over the markets"):
        built(pd.concat([records, *[records[records.t == 0]] * 5]))
    for data, cause in (
        (
            records.assign(j=records.j.replace("outside", "nil")),
            "'nil'. If that means buying nothing",
        ),
        (records.assign(j=records.j.mask(records.index == 5)), "but is empty in row 5"),
        (records.assign(second=records.j), "taken away with the first"),
        (records.drop(columns="d"), "no column 'd'"),
        (records.drop(columns="j"), "needs the column 'j', or else 'x'"),
        (records.assign(d=records.d.mask(records.index == 5)), "no value in row 5"),
    ):
        with pytest.raises(blp.InputError, match=cause):
            built(data)


def test_markets_without_records_are_left_out_only_if_that_is_no_chance():
    c = cells()
    for records, sampled in ((drawn(400, markets=[2, 5]), c.t.isin([2, 5])), (drawn(12), c.t >= 0)):
        survey = blp.Survey("s", data=records, moments="mean(d * x)")
        found = model(survey).evaluate(world().truth).survey_moments()["model"].item()
        assert_allclose(found, np.average(c.d * c.x, weights=c.mass * sampled), rtol=1e-9)


@pytest.mark.thorough
def test_scores_are_pyblps():
    import pyblp

    pyblp.options.verbose = False
    own, points = world(), pyblp.Integration("product", 5)
    people = own.agent_data[["t", "d", "mass"]].groupby("t").head(4).assign(mass=0.25)
    agents = blp.Agents(people, weight="mass", rule="gauss_hermite", size=5)
    with quietly():
        first = model(agents=agents).fit(starts=1)
        records = first.simulate_survey(blp.Survey("s", size=300))
        fit = model(blp.Survey("s", data=records, optimal=True), agents=agents).fit(starts=1)
    data = own.data.rename(columns={"t": "market_ids", "s": "shares", "p": "prices"})
    nodes = pyblp.build_integration(points, 1)
    crossed = people.merge(
        pd.DataFrame({"nodes0": nodes.nodes[:, 0], "part": nodes.weights[:, 0]}), how="cross"
    )
    crossed = crossed.assign(market_ids=crossed.t, weights=crossed.mass * crossed.part)
    formulas = pyblp.Formulation("x + prices"), pyblp.Formulation("0 + x")
    problem = pyblp.Problem(
        formulas, data.assign(demand_instruments0=data.w), pyblp.Formulation("0 + d"), crossed
    )
    at = {"sigma": first.params["sigma[x]"], "pi": first.params["pi[x,d]"], "method": "1s"}
    with warnings.catch_warnings(action="ignore"):  # of too few instruments, which play no part
        results = problem.solve(**at, optimization=pyblp.Optimization("return"))
    places = own.data.assign(place=1 + own.data.groupby("t").cumcount()).set_index(["t", "j"])[
        "place"
    ]
    choices = [places.get((t, j), 0) for t, j in zip(records.t, records.j, strict=True)]
    rows = {
        "micro_ids": records.index,
        "market_ids": records.t,
        "choice_indices": choices,
        "d": records.d,
    }
    dataset = pyblp.MicroDataset("s", 300, lambda _, p, a: np.ones((a.size, 1 + p.size)))
    theirs = [x.mean() for x in results.compute_micro_scores(dataset, pd.DataFrame(rows), points)]
    assert_allclose(fit.survey_moments()["observed"], theirs, atol=1e-6)


@pytest.fixture(scope="module")
def optimal():
    records = drawn(3000, where="inside")
    return model(blp.Survey("s", data=records, where="inside", moments=MOMENTS[:1], optimal=True))


@pytest.mark.thorough
def test_scores_beat_a_chosen_moment_and_survive_saving(optimal, tmp_path):
    fit, other = optimal.fit(starts=1), optimal.fit(starts=1, method="nfxp")
    assert list(fit.survey_moments().loc["s"].index) == ["score of sigma[x]", "score of pi[x,d]"]
    assert_allclose(other.params, fit.params, atol=1e-5)
    chosen = blp.Survey("s", data=drawn(3000, where="inside"), where="inside", moments=MOMENTS[:1])
    assert (fit.std_errors < model(chosen).fit(starts=1).std_errors)[-2:].all()
    assert ((fit.params - pd.Series(world().truth)).abs() < 3 * fit.std_errors).all()
    fit.save(tmp_path / "fit")
    loaded = blp.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.survey_moments(), fit.survey_moments())
    tests = (each.distance_test("pi[x,d] == 0.6").statistic for each in (loaded, fit))
    assert_allclose(*tests, rtol=1e-7)


@pytest.mark.thorough
def test_a_model_file_names_its_records(tmp_path, capsys):
    own, records = world(), drawn(500)
    tables = {"p": own.data, "a": own.agent_data, "r": records.replace("outside", np.nan)}
    for name, table in tables.items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    (tmp_path / "m.toml").write_text(
        '[products]\ndata = "p.csv"\nmarket = "t"\nshare = "s"\nprice = "p"\nproduct = "j"\n'
        '[demand]\nlinear = "x + p"\ninstruments = "z*"\nrandom = "x"\ndemographics = {x = "d"}\n'
        '[agents]\ndata = "a.csv"\nweight = "mass"\nnodes = "nu0"\n[fit]\nstarts = 1\n'
        f'[[surveys]]\nname = "s"\ndata = "r.csv"\nmoments = {MOMENTS}\n'
    )
    assert main(["fit", str(tmp_path / "m.toml")]) == 0
    survey = blp.Survey("s", data=records, moments=MOMENTS)
    fit = blp.Model(products(own.data), own.demand, own.agents, surveys=[survey]).fit(starts=1)
    assert f"Objective = {fit.objective:.6f}" in capsys.readouterr().out
    assert main(["fit", str(tmp_path / "m.toml"), "--save", str(tmp_path / "r.csv")]) != 0
