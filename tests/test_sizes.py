"""Every size has a limit, and what memory cannot hold is refused before it is built."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from support import products, quietly

import mpecblp as blp
from mpecblp import memory
from mpecblp.cli import main
from mpecblp.experiments.dynamic import PUBLISHED
from mpecblp.kernels import library
from mpecblp.kernels.by_numpy import ByNumPy
from mpecblp.kernels.choice import Runner
from mpecblp.kernels.tape import Step, Tape, Value

FREE = 70_000_000  # bytes
HUGE = 10**12
TRUTH = {"beta[1]": 1, "beta[x]": 1, "beta[p]": -3, "sigma[x]": 0.5}
DEMAND = blp.Demand("x + p", instruments=["w", "I(w^2)", "I(x^2)"], random="x")
NODES = blp.Agents(rule="gauss_hermite", size=3)
SURVEY = {"moments": {"mean(x)": 0.5}}


def panel(markets, size):
    rng = np.random.default_rng(0)
    row = np.arange(markets * size)
    data = pd.DataFrame({"t": row // size, "j": row % size, "f": row % 4, "row": row})
    data["x"] = rng.normal(size=len(row))
    data["w"] = rng.random(len(row))
    data["p"] = 1 + data["w"] + 0.3 * rng.random(len(row))
    with quietly():
        return blp.simulate(products(data), DEMAND, NODES, params=TRUTH, xi_sd=0.05)


def evaluated(data, **roles):
    with quietly():
        return blp.Model(products(data, **roles), DEMAND, NODES).evaluate(TRUTH)


@pytest.fixture(scope="module")
def wide():
    return panel(1, 4000)


@pytest.fixture(scope="module")
def long():
    return panel(600, 6)


@pytest.fixture
def refused(monkeypatch):
    """Check that a call is refused, and before it has taken what is free."""
    monkeypatch.setattr(memory, "available_memory", lambda: FREE)

    def check(call, message):
        tracemalloc.start()
        try:
            with quietly(), pytest.raises(blp.InputError, match=message):
                call()
            assert tracemalloc.get_traced_memory()[1] < FREE
        finally:
            tracemalloc.stop()

    return check


@pytest.mark.parametrize(
    ("measure", "message"),
    [
        ("elasticities", "A table of 4,000 products by as many"),
        ("diversion_ratios", "A table of 4,000 products by as many"),
        ("long_run_diversion_ratios", "A table of 4,000 products by as many"),
        ("median_elasticities", "each pair of 4,000 products"),
        ("median_diversion_ratios", "each pair of 4,000 products"),
        ("pass_through", "Pass-through among 4,000 products"),
    ],
)
def test_tables_of_products_by_products(wide, refused, measure, message):
    refused(getattr(evaluated(wide), measure), message)


def test_products_that_are_each_in_one_market(long, refused):
    refused(evaluated(long, product="row").median_elasticities, "each pair of 3,600 products")


def test_very_many_firms(wide, long, refused):
    refused(evaluated(wide, firm="row").costs, "4,000 firms in a market")
    weighted = products(long, firm="row", ownership={1: {2: 0.5}})
    refused(lambda: blp.Model(weighted, DEMAND, NODES), "`ownership` among 3,600 firms")


def test_draws_and_records(wide, long, refused):
    fit = evaluated(long)
    refused(lambda: fit.importance_sampling(10**6), "1,000,000 agents in each of 600 markets")
    refused(lambda: fit.simulate_survey(blp.Survey("s", size=10**8, **SURVEY)), "100,000,000 rec")
    few = blp.Survey("s", size=10, **SURVEY)
    refused(lambda: evaluated(wide).simulate_survey(few, second=True), "second choices among 4,000")
    model = blp.Model(products(long), DEMAND, NODES)
    refused(lambda: model.sample(draws=10**7, chains=1000), "1,000 chains of 10,000,000 draws")


@pytest.mark.thorough
def test_the_bootstrap(long, refused):
    with quietly():
        fit = blp.Model(products(long), DEMAND, NODES).fit(starts=1, steps=1)
    refused(lambda: fit.bootstrap(lambda f: f.own_elasticities(), draws=10**6), "1,000,000 draws")
    merger = fit.counterfactual(merge=[1, 2])
    refused(lambda: merger.summary(draws=HUGE), "`draws` must be at most 1,000,000")


@pytest.mark.parametrize("shape", ["wide", "long"])
def test_simulating_with_many_agents(shape, request, refused):
    parts = products(request.getfixturevalue(shape)), DEMAND, blp.Agents(rule="sobol", size=2**15)
    refused(lambda: blp.simulate(*parts, params=TRUTH), "Simulating .* agents in all")


@pytest.mark.parametrize(
    ("sizes", "message"),
    [
        ({"markets": HUGE, "periods": 5}, "`markets` must be at most 1,000,000"),
        ({"markets": 5, "periods": HUGE}, "`periods` must be at most 1,000,000"),
        ({"markets": 10**5, "periods": 1000}, "100,000 markets for 1,000 periods"),
    ],
)
def test_simulating_dynamic_demand(refused, sizes, message):
    refused(lambda: blp.simulate_dynamic(PUBLISHED, discount=0.9, **sizes), message)


def test_fitting_dynamic_demand(refused):
    data = blp.simulate_dynamic(PUBLISHED, discount=0.9, markets=20, periods=50)
    sales = blp.Products(data, market="market", share="share", price="price", product="product")
    refused(blp.DynamicModel(sales, discount=0.9, period="period").fit, "with 2,000 rows")


def test_levels_of_nests():
    with pytest.raises(blp.InputError, match="31 levels, and the limit is 30"):
        blp.Demand("p", nest=[f"level{k}" for k in range(31)])


@pytest.mark.thorough
@pytest.mark.parametrize(("count", "message"), [(60, "of 1,832 parameters"), (160, "than 12,000")])
def test_many_correlated_tastes(long, refused, count, message):
    names = [f"x{k}" for k in range(count)]
    more = pd.DataFrame(np.random.default_rng(0).normal(size=(60, count)), columns=names)
    sales = products(long[:60].join(more))
    demand = blp.Demand("p", instruments="w", random=names, correlated=True)
    refused(lambda: blp.Model(sales, demand, blp.Agents(size=8)).evaluate({}), message)


def test_a_file_is_refused_before_it_is_read(tmp_path, refused):
    with open(tmp_path / "sales.csv", "wb") as file:
        file.truncate(FREE)
    refused(lambda: blp.Model(products(tmp_path / "sales.csv"), DEMAND), "Reading .*sales.csv")


@pytest.mark.parametrize(
    ("study", "settings", "message"),
    [
        ("vincent", [f"draws={HUGE}"], "`draws` must be at most 1,000,000"),
        ("dfs-size", ["starts=1000", "replications=1000"], "the limit is 100,000"),
        ("dfs-tolerance", ["markets=1000000"], "Simulating 1,000,000 markets"),
    ],
)
def test_a_studys_settings(tmp_path, monkeypatch, capsys, study, settings, message):
    monkeypatch.setattr(memory, "available_memory", lambda: FREE)
    changes = [f"--set={setting}" for setting in settings]
    assert main(["experiment", study, "--quick", "--out", str(tmp_path), *changes]) == 2
    assert message in capsys.readouterr().err


COLUMN = Value(0, (2, 1), True)
ROW = Value(1, (1, 3), True)
SUM, POWER, PRODUCT = (Value(register, (2, 3), True) for register in (2, 3, 4))
STEPS = (
    Step("add", (COLUMN, ROW), SUM),
    Step("exp", (SUM,), POWER),
    Step("multiply", (SUM, POWER), PRODUCT),
)
TAPE = Tape((COLUMN, ROW), (), STEPS, (PRODUCT,), (2, 3), 3, ())


def test_the_estimate_for_a_tape_is_what_numpy_takes():
    run = ByNumPy(TAPE)
    inputs = [np.zeros((2, 500, 1)), np.zeros((2, 1, 600))]
    tracemalloc.start()
    run(inputs, 2, [500, 600])
    taken = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 8 * run._peak(2, {2: 500, 3: 600}) == pytest.approx(taken, rel=0.05)


@pytest.mark.parametrize("kernels", ["numpy", pytest.param("native", marks=pytest.mark.thorough)])
def test_any_graph_is_stopped_before_it_takes_too_much(kernels, monkeypatch, tmp_path):
    if kernels == "native" and library.compiler() is None:
        pytest.skip("there is no C compiler")
    monkeypatch.setenv("MPECBLP_CACHE", str(tmp_path))
    monkeypatch.setattr(memory, "available_memory", lambda: FREE)
    inputs = [np.zeros((1, 4000, 1)), np.zeros((1, 1, 4000))]
    with pytest.raises(MemoryError, match=r"0\.07 GB is free"):
        Runner(TAPE, kernels).run(inputs, 1, [4000, 4000])


def test_the_command_says_in_one_line_that_memory_ran_out(tmp_path, monkeypatch, capsys):
    def exhausted(*_, **__):
        raise MemoryError("Unable to allocate 9 TiB")

    monkeypatch.setattr("mpecblp.cli.commands.read_model_file", exhausted)
    assert main(["fit", str(tmp_path / "m.toml")]) == 2
    assert capsys.readouterr().err == "error: Memory ran out. Unable to allocate 9 TiB\n"
