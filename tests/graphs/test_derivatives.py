"""The matrix-form derivatives against CasADi's automatic differentiation and interpreter."""

from dataclasses import dataclass

import casadi as ca
import numpy as np
import pytest

from mpecblp.economics.bertrand import Bertrand
from mpecblp.economics.economy import Direct, Economy, Integral, Level
from mpecblp.economics.logit import Logit
from mpecblp.economics.moments import Cost, UtilityTimesCost
from mpecblp.economics.nested_logit import NestedLogit
from mpecblp.economics.remainders import Removal
from mpecblp.economics.surveyed import Second, Surveyed
from mpecblp.graphs import lowering
from mpecblp.graphs.cells import Cell
from mpecblp.markets.agent_form import AgentForm
from mpecblp.markets.logit_form import LogitForm
from mpecblp.markets.product_form import ProductForm

T, J, I, F, M = 2, 6, 9, 3, 4


@dataclass(frozen=True)
class Earnings(Integral):
    """Curved in every leaf."""

    def integrand(self, market):
        return market.choice.probabilities * market.markup * Cell(market.input("income", "1I"))


def economy(direction, kinds, priced, unknowns=("delta",), outcomes=(), **more):
    own = tuple(k for k, kind in enumerate(kinds) if kind == "rho")
    choice = NestedLogit((Level(("h",), "rho"),)) if own else Logit()
    nests = ((2, own),) if own else ()
    return Economy(
        direction, kinds, priced, choice, Bertrand(), nests, unknowns, (Direct(), *outcomes), **more
    )


PLAIN = economy((0, 1, 1, 2), ("normal",) * 3, (False, True, False))
SINGLE = economy((0,), ("normal",), (False,))
LOGNORMAL = economy((0, 1, 1, 1), ("normal", "-lognormal"), (False, True))
NESTED = economy((0, 1, 2, 3), ("normal", "lognormal", "rho", "rho"), (False,) * 4)
EVERYTHING = ("delta", "markup", "elasticity")
SUPPLY = economy(
    (0, 1, 2, 2), ("slope", "normal", "-lognormal"), (True, False, True), EVERYTHING, [Cost(True)]
)
NESTED_SUPPLY = economy(
    (0, 1, 2),
    ("slope", "normal", "rho"),
    (True, True, False),
    EVERYTHING,
    [Cost(False), Earnings()],
)
BOUNDED = economy((0, 0, 1, 2), ("logit-normal", "lognormal", "normal"), (False,) * 3)
PAIRED = economy(
    (0, 1, 2, 3, 4),
    ("slope", "logit-normal", "paired", "paired", "rho"),
    (True, False, True, False, False),
    ("delta", "markup"),
    [Cost(True), UtilityTimesCost(Cost(True))],
    pairs=((2,), (3,)),
    availability=True,
)


def surveyed(removal, between=False):
    """One outcome of each kind."""
    second = Second("s", removal, "JI", "JI" if between else "1I", between)
    return [Surveyed("a", "JI", second), Surveyed("b", "1I", second, True), Surveyed("c", "1I")]


SURVEYED = [
    economy((0, 1), ("normal", last), (False,) * 2, outcomes=surveyed(*how))
    for last, how in [
        ("normal", [Removal(0)]),
        ("normal", [Removal(), True]),
        ("rho", [Removal(0)]),
        ("rho", [Removal(), True]),
    ]
]
LOGIT_SUPPLY = economy((0,), ("slope",), (True,), EVERYTHING[:2], [Cost(False)])
CASES = [(form, s) for form in (LogitForm, AgentForm) for s in (PLAIN, SINGLE, LOGNORMAL, BOUNDED)]
CASES += [
    (ProductForm, s)
    for s in (PLAIN, NESTED, SUPPLY, NESTED_SUPPLY, LOGIT_SUPPLY, PAIRED, *SURVEYED)
]


def random_values(form, J=J, I=I):
    s, rng = form.economy, np.random.default_rng(0)
    kinds, P, K = np.array(s.kinds), len(s.direction), len(s.kinds)
    n = J if form.axis == "J" else I
    varies = ~np.isin(kinds, ["rho", "slope"])
    nests = np.eye(2)[np.tile(np.arange(J) % 2, (T, 1))]
    x_rho = np.zeros((T, J, K))
    x_rho[..., kinds == "rho"] = nests if (kinds == "rho").sum() == 2 else 1.0
    firms = np.eye(F)[rng.integers(F, size=(T, J))]
    values = {
        "theta": rng.uniform(0.2, 0.7, (P, 1)),
        "draws": np.where(varies[list(s.direction), None], rng.normal(size=(T, P, I)), 1.0),
        "weights": rng.uniform(0.05, 0.2, (T, 1, I)),
        "x": rng.normal(size=(T, J, K)) * varies,
        "x_slope": rng.normal(size=(T, J, K)) * s.priced,
        "x_rho0": x_rho,
        "nests0": nests,
        "income": rng.normal(size=(T, 1, I)),
        "firms": firms,
        "profit_weights": firms @ np.where(np.eye(F), 1, rng.uniform(size=(F, F))),
        "share": rng.uniform(0.02, 0.1, (T, J, 1)),
        "outside_share": np.full((T, 1, 1), 0.3),
        "price": rng.uniform(0.5, 2, (T, J, 1)),
        "cost_floor": np.full((T, J, 1), 0.7),
    }
    for a, name in enumerate(form.unknowns):
        values[name] = rng.uniform(size=(T, n, 1))
        values[f"multiplier{a}"] = rng.normal(size=(T, n, 1))
        values[f"tangent{a}"] = rng.normal(size=(T, n, P))
    for e in range(len(s.outcomes)):
        values[f"pull{e}"] = rng.normal(size=(T, J, 1))
        values[f"z{e}"] = rng.normal(size=(T, J, M))
    between = any(getattr(o, "second", None) and o.second.between for o in s.outcomes)
    by_pair = "pair0", "pair1", "a", "sinside", "safter", *["soutside"] * between
    values |= {name: rng.normal(size=(T, 1, I)) for name in ("soutside", "b", "c")}
    values |= {name: rng.normal(size=(T, J, I)) for name in by_pair}
    values["sbetween"] = rng.normal(size=(T, J, J))
    values["groups0"] = np.eye(4)[np.tile(np.arange(J) % 4, (T, 1))]  # within the nests
    values["log_available"] = rng.choice([0.0, 0.0, -0.7, -1e7], (T, J, I))
    values["log_available"][..., 0] = 0.0
    return values


def automatic(form, values):
    """Jacobians of the equations and outcomes, and the Lagrangian's Hessian, in market 0."""
    graph = form.resized({"J": J, "I": I, "F": F, "G0": 4})
    blocks, outcomes = range(len(form.unknowns)), range(len(form.economy.outcomes))
    c = ca.vertcat(*(graph.residual(a).mx for a in blocks))
    r = ca.vertcat(*(graph.outcome(e).mx for e in outcomes))
    lagrangian = ca.dot(c, ca.vertcat(*(graph.multiplier(a).mx for a in blocks)))
    lagrangian += ca.dot(r, ca.vertcat(*(graph.pull(e).mx for e in outcomes)))
    x = ca.vertcat(*(graph.inputs[name].mx for name in (*form.unknowns, "theta")))
    outputs = [ca.jacobian(c, x), ca.jacobian(r, x), ca.hessian(lagrangian, x)[0]]
    function = ca.Function("ad", [m.mx for m in graph.inputs.values()], outputs)
    arguments = [values[name] if name == "theta" else values[name][0] for name in graph.inputs]
    return [result.full() for result in function.call(arguments)]


@pytest.mark.parametrize(("kind", "structure"), CASES)
def test_derivatives_agree_with_automatic_differentiation(kind, structure):
    form = kind(structure)
    values = random_values(form)
    jacobian, outcome, hessian = automatic(form, values)
    n = J if form.axis == "J" else I
    spans = [slice(a * n, a * n + n) for a in range(len(form.unknowns))]
    theta = slice(spans[-1].stop, None)

    def check(matrix, expected, square=False):
        found = 0.0 if matrix is None else form.run(values, matrix)[0][0]
        if square and np.shape(found) == (n, 1):
            found = np.diag(found[:, 0])
        np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-10)

    for a, rows in enumerate(spans):
        check(form.jacobian_theta(a), jacobian[rows, theta])
        check(form.hessian_theta(a), hessian[rows, theta])
        for b, columns in enumerate(spans):
            block = form.own_jacobian(a) if a == b else form.jacobian(a, b) if b < a else None
            check(block, jacobian[rows, columns], square=True)
            if b <= a:
                check(form.hessian(a, b), hessian[rows, columns], square=True)
    check(form.hessian_corner(), hessian[theta, theta])
    P = len(structure.direction)
    tangent = np.vstack([*(values[f"tangent{a}"][0] for a in range(len(spans))), np.eye(P)])
    log_term = 0  # zero along true solutions, but these tangents are random
    for logarithm in form.logarithms():
        weights, by_y, by_theta = (m[0] for m in form.run(values, *logarithm))
        along = by_y @ tangent[:n] + by_theta
        log_term += along.T @ (weights * along)
    check(form.reduced_hessian(), tangent.T @ hessian @ tangent + log_term)
    for a, rows in enumerate(spans):
        check(form.hessian_along(a), hessian[rows] @ tangent)
    for e, rows in enumerate(np.split(outcome, len(outcome) // J)):
        for b, columns in enumerate(spans):
            check(form.sum_jacobian(e, b), values[f"z{e}"][0].T @ rows[:, columns])
        check(form.sum_jacobian_theta(e), values[f"z{e}"][0].T @ rows[:, theta])
        check(form.outcome_tangent(e), rows @ tangent)


@pytest.mark.thorough
@pytest.mark.parametrize(("kind", "structure"), CASES)
def test_lowered_graphs_agree_with_the_interpreter(kind, structure, monkeypatch):
    form = kind(structure)
    values = random_values(form)
    nodes = [form.residual(0), form.damping(), form.own_jacobian(0), form.hessian(0, 0)]
    nodes += [form.hessian_theta(0), form.reduced_hessian(), form.outcome_gradient(0)]
    expected = form.interpret(values, nodes)
    before = {name: value.copy() for name, value in values.items()}
    monkeypatch.setattr(form, "interpret", None)  # every node must have been lowered
    for matrix, reference in zip(nodes, expected, strict=True):
        found = np.broadcast_to(form.run(values, matrix)[0], reference.shape)
        np.testing.assert_allclose(found, reference, rtol=1e-11, atol=1e-11)
    for name, value in before.items():
        np.testing.assert_array_equal(values[name], value)


def test_a_node_without_a_kernel_falls_back_to_the_interpreter(monkeypatch):
    lowered, other = LogitForm(PLAIN), LogitForm(PLAIN)
    values = random_values(lowered)
    expected = lowered.run(dict(values), lowered.shares())[0]
    monkeypatch.delitem(lowering._ELEMENTWISE, ca.OP_EXP)
    np.testing.assert_allclose(other.run(values, other.shares())[0], expected, rtol=1e-13)
    assert "probabilities" not in values  # which only a lowered plan keeps


@pytest.mark.parametrize(("kind", "structure"), [(LogitForm, PLAIN), (ProductForm, NESTED)])
def test_huge_utilities_do_not_overflow(kind, structure):
    form = kind(structure)
    values = random_values(form)
    values["delta"] += 5000
    inside = form.run(values, form.shares())[0].sum(axis=(1, 2))
    np.testing.assert_allclose(inside, values["weights"].sum(axis=(1, 2)), rtol=1e-10)
