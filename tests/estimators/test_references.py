"""Published results, and results computed by other programs."""

import warnings

import numpy as np
import pytest
from support import CYIPOPT, METHODS, NEEDS_CYIPOPT, ROOT, model_from, nevo_model, quietly, shared

import mpecblp as blp
from mpecblp.spec.model_file import read_model_file

SIGMAS = ["sigma[1]", "sigma[prices]", "sigma[sugar]", "sigma[mushy]"]
# With its gradient tolerance at 1e-9, PyBLP 1.3.0 gives 6.12807958 in two steps. The often quoted
# 6.128078 comes from a first step that stopped sooner.
NEVO = {
    1: (
        4.56151416,
        (-62.7299, 14.8032),
        (0.55809, 3.31249, -0.00578, 0.09341),
        (588.325, 270.441),
        -3.618105,
    ),
    2: (
        6.12807958,
        (-60.3440, 13.7485),
        (0.54496, 3.06526, -0.00505, 0.07919),
        (545.036, 250.807),
        -3.622755,
    ),
}


def digits(found, expected, places):
    """Equal to the digits given, within one in the last."""
    np.testing.assert_allclose(found, expected, rtol=0, atol=10.0**-places)


@pytest.mark.parametrize("method", [*METHODS, blp.MPEC(form="agents"), blp.NFXP(inner="squarem")])
@pytest.mark.parametrize("steps", [1, 2])
def test_nevo(nevo, method, steps):
    objective, price, sigma, pi, elasticity = NEVO[steps]
    fit = nevo.fit(method=method, steps=steps)
    digits(fit.objective, objective, 7)
    digits([fit.params["beta[prices]"], fit.std_errors["beta[prices]"]], price, 4)
    digits(fit.params[SIGMAS], sigma, 5)
    digits([fit.params["pi[prices,income]"], fit.std_errors["pi[prices,income]"]], pi, 3)
    digits(fit.own_elasticities().mean(), elasticity, 6)
    notes = fit.diagnostics
    assert notes["share_residual"] < 1e-8
    assert notes["projected_gradient"] < 1e-4
    assert min(notes["hessian_eigenvalues"]) > 0
    assert notes["evaluations"] >= notes["iterations"] > 0


@pytest.mark.parametrize(
    ("steps", "expected"),
    [
        (1, (0.363866, 0.101552, 0.0342467, 0.0295852)),
        (2, (0.363083, 0.099257, 0.0334772, 0.0289079)),
    ],
)
def test_nevo_merger(nevo, steps, expected):
    fit = nevo.fit(method="nfxp", steps=steps)
    with pytest.warns(blp.ModelWarning, match=r"\d+ of 2,256 marginal costs are negative"):
        digits(fit.markups().mean(), expected[0], 6)
    data = fit.data
    with warnings.catch_warnings():  # at the first step's estimate, one market's prices jump
        warnings.filterwarnings("ignore", "Some prices do not continue .* 1 of 94 markets")
        after = fit.counterfactual(data.assign(firm_ids=data["firm_ids"].replace(2, 1)))
    digits((after.prices / data["prices"] - 1).mean(), expected[1], 6)
    digits([fit.consumer_surplus().mean(), after.consumer_surplus().mean()], expected[2:], 7)


def from_normal_starts(method, seeds):
    model = nevo_model()
    for seed in seeds:
        start = dict(
            zip(model.labels[1:], np.random.default_rng(seed).standard_normal(13), strict=True)
        )
        digits(model.fit(method=method, steps=1, start=start).objective, 4.561514, 6)


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["mpec", pytest.param("nfxp", marks=pytest.mark.slow)])
def test_nevo_from_fifty_standard_normal_starts(method):
    from_normal_starts(method, range(50))


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_nevo_from_many_more_starts(method):
    from_normal_starts(method, range(50, 350))


BY_CYIPOPT = pytest.param(blp.MPEC(solver="cyipopt"), marks=NEEDS_CYIPOPT)
BY_PYOMO = pytest.param(blp.MPEC(solver="pyomo"), marks=pytest.mark.slow)


@pytest.mark.parametrize("method", [*METHODS, BY_CYIPOPT, BY_PYOMO])
def test_knitro_solution_of_dube_fox_and_su(method):
    random = ["1", "x1", "x2", "x3", "price"]
    model = blp.Model(
        blp.Products(
            shared("dube_fox_su/products.csv"), market="market", share="share", price="price"
        ),
        blp.Demand("x1 + x2 + x3 + price", instruments="z*", random=random),
        blp.Agents(shared("dube_fox_su/draws.csv"), nodes="nu*"),
    )
    start = dict(zip(model.labels[5:], (0.668, 0.924, 0.706, 0.369, 1.108), strict=True))
    fit = model.fit(method=method, steps=1, start=start)
    digits(fit.objective, 21.35414784, 7)
    digits(fit.params[:5], (1.467515, 1.787969, 1.608473, 0.324782, -2.703285), 6)
    digits(fit.params[5:], (0.635832, 0.607418, 0.712873, 0.723808, 0.328170), 6)
    digits(fit.std_errors[:5], (0.3354, 0.2119, 0.2130, 0.1331, 0.1552), 4)
    digits(fit.std_errors[5:], (0.3266, 0.1207, 0.0641, 0.0519, 0.0735), 4)


@pytest.mark.parametrize("solver", [CYIPOPT, pytest.param("pyomo", marks=pytest.mark.slow)])
def test_nevo_by_the_other_solvers(nevo, solver):
    fit = nevo.fit(method=blp.MPEC(solver=solver), steps=1)
    digits(fit.objective, 4.561514, 6)
    digits(fit.std_errors["beta[prices]"], 14.8032, 4)
    assert fit.diagnostics["iterations"] > 0


@pytest.mark.parametrize("method", METHODS)
def test_automobiles(method):
    with pytest.warns(blp.ModelWarning, match="sum to 0.154"):
        model = model_from("blp_autos.toml")
    options = read_model_file(ROOT / "models/blp_autos.toml").tables["fit"]
    with pytest.warns(blp.ModelWarning, match="not a maximum of profit for 2 of 384 firms"):
        fit = model.fit(**options, method=method)
    digits(fit.diagnostics["step_objectives"], (537.4317, 497.3357), 4)
    digits(fit.params[:5], (-7.283541, 3.460204, -0.998941, 0.420729, 4.177528), 6)
    digits(fit.params[5:10], (2.025354, 6.100352, 3.955530, 0.253511, 1.908470), 6)
    digits(fit.params["pi[prices,I(1/income)]"], -44.84296, 5)
    digits(fit.std_errors["pi[prices,I(1/income)]"], 9.2171, 4)
    digits(fit.params[11:], (2.760270, 0.896967, 0.422811, -0.524881, -0.260678, 0.026604), 6)
    assert fit.diagnostics["costs_at_floor"] == 0


STATA = {"steps": 1, "covariance": "unadjusted", "dof_correction": True}
OPTIMAL = {"optimal_instruments": ["w1", "w2", "w3"], "optimal_refresh": True}


def stata_model(file, agents, **demand):
    z = [
        "w1",
        "w2",
        "w3",
        "I(w1^2)",
        "I(w2^2)",
        "I(w3^2)",
        "I(x1^2)",
        "x1:w1",
        "x1:w2",
        "x1:w3",
        "sum_others(x1)",
    ]
    products = blp.Products(
        shared(f"stata/{file}"), market="mkt", share="s", price="p", product="product"
    )
    return blp.Model(products, blp.Demand("x1 + p", instruments=z, **demand), agents)


@pytest.mark.parametrize("method", METHODS)
def test_vincent_without_demographics(method):
    model = stata_model("blp_nodemo.dta", blp.Agents(rule="halton", size=200), random="x1")
    fit = model.fit(method=method, **STATA)
    digits(fit.params, (1.86419, 2.411279, -2.040571, 0.7360524), 4)
    digits(fit.std_errors, (0.7104963, 0.6008964, 0.0488951, 0.4879043), 4)
    fit = model.fit(method=method, **STATA, **OPTIMAL)
    digits(fit.params, (2.133752, 2.210469, -2.05896, 0.9145327), 4)
    digits(fit.std_errors, (0.4518272, 0.3299087, 0.0450369, 0.1890028), 4)


@pytest.mark.parametrize("method", METHODS)
def test_vincent_with_demographics(method):
    agents = blp.Agents(shared("stata/demodata.dta"), rule="halton")
    model = stata_model(
        "blp_demo.dta", agents, random=["x1", "p"], demographics={"x1": ["d1", "d2"]}
    )
    with quietly():
        fit = model.fit(method=method, **STATA, **OPTIMAL)
    digits(fit.diagnostics["step_objectives"][0], 10.708931, 6)
    published = (1.562526, 2.144829, -1.938477, 0.9448503, 0.9726345, 0.9794679, 0.9406059)
    np.testing.assert_allclose(fit.params, published, rtol=0, atol=2e-4)
    digits(
        fit.std_errors,
        (0.4870916, 0.1669901, 0.1165748, 0.204845, 0.0751903, 0.0728124, 0.0740145),
        4,
    )
    elasticities = [
        (-3.1977628, 0.65508213, 0.07305337, 0.00991889),
        (1.1187173, -4.2095821, 0.0890736, 0.00896675),
        (1.029381, 0.73495422, -4.7211944, 0.00551456),
    ]
    digits(fit.elasticities(market=1).iloc[:3, :4], elasticities, 4)
