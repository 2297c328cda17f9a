"""What is asked of a solver is done, or refused."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import gdp, mpec
from support import CYIPOPT, World, quietly

import mpecblp as blp

ROUTES = ["ipopt", CYIPOPT, "pyomo"]


@pytest.fixture(scope="module")
def model():
    world = World(
        {"beta[1]": -1, "beta[x]": 1, "beta[p]": -1.5, "sigma[x]": 1}, markets=6, random="x"
    )
    return blp.Model(
        blp.Products(world.data, market="t", share="s", price="p", product="j"),
        world.demand,
        blp.Agents(rule="gauss_hermite", size=3),
    )


@pytest.fixture(scope="module")
def solved(model):
    model.from_pyomo(program := model.to_pyomo(), solve=True)
    return program


@pytest.fixture
def m(solved):
    return solved.clone()


def same(one, other):
    np.testing.assert_allclose(one.params, other.params, atol=1e-6)
    np.testing.assert_allclose(one.std_errors, other.std_errors, atol=1e-6)


def first(component):
    return next(iter(component.values()))


def pair(m):
    m.y = pyo.Var([1, 2], bounds=(0, 1), initialize=0.5)
    return m.y


def sos(m):
    m.mine = pyo.SOSConstraint(var=pair(m), sos=1)


def logical(m):
    m.a = pyo.BooleanVar()
    m.mine = pyo.LogicalConstraint(expr=~m.a)


def disjunction(m):
    m.mine = gdp.Disjunction(expr=[[y == 0] for y in pair(m).values()])


def complementarity(m):
    m.mine = mpec.Complementarity(expr=mpec.complements(pair(m)[1] >= 0, m.y[2] >= 0))


def slackened(m):
    m.slack = pyo.Var(initialize=0)
    first(m.shares).set_value(first(m.shares).body + m.slack == 1)


@pytest.mark.parametrize("solve", [True, False])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (sos, "mine is a special ordered set"),
        (logical, "mine is a logical constraint"),
        (disjunction, "mine is a disjunction"),
        (complementarity, "mine is a complementarity"),
        (slackened, r"shares\[.*has been changed"),
        (lambda m: first(m.moments).deactivate(), r"moments\[.*no longer an active equation"),
        (lambda m: first(m.shares).set_value(first(m.shares).body <= 1), "no longer an active"),
        (lambda m: m.del_component("choices"), "choices has been removed"),
        (lambda m: m.objective.deactivate(), "no active objective"),
        (lambda m: m.objective.set_sense(pyo.maximize), "maximises"),
        (lambda m: m.objective.set_value(m.objective.expr + m.theta["beta[x]"] ** 2), "changed"),
        (lambda m: m.objective.set_value(m.objective.expr + pair(m)[1]), "changed"),
        (lambda m: m.objective.set_value(0), "changed"),
    ],
)
def test_what_is_no_longer_the_gmm_program_is_refused(model, m, change, message, solve):
    change(m)
    with pytest.raises(blp.InputError, match=message):
        model.from_pyomo(m, solve=solve)


@pytest.mark.parametrize("rough", [lambda b: pyo.Expr_if(b <= 0, b, 0), pyo.floor])
def test_jumps_are_refused(model, m, rough):
    m.named = pyo.Expression(expr=rough(m.theta["beta[p]"]))
    m.mine = pyo.Constraint(expr=2 * m.named >= -2)
    with pytest.raises(blp.InputError, match="mine uses (Expr_if|floor)"):
        model.from_pyomo(m, solve=True)


@pytest.mark.thorough
def test_a_binary_variable(model, m):
    m.y = pyo.Var(domain=pyo.Binary)
    m.mine = pyo.Constraint(expr=m.theta["beta[p]"] == -1 - m.y)
    with pytest.raises(blp.InputError, match="cannot keep y to whole numbers"):
        model.from_pyomo(m, solve=True)
    with pytest.raises(blp.InputError, match="y has no value"):
        model.from_pyomo(m)
    m.y.domain = pyo.UnitInterval
    model.from_pyomo(m, solve=True)
    m.y.domain = pyo.Binary  # as a solver that relaxes it would leave it
    with pytest.raises(blp.ConvergenceError, match="is not in Binary"):
        model.from_pyomo(m)
    m.y.fix(1)
    native = model.fit(steps=1, fixed={"beta[p]": -2})
    same(model.from_pyomo(m, solve=True), native)
    m.y.unfix()  # as a solver for whole numbers would leave it
    same(model.from_pyomo(m), native)


def test_harmless_changes_are_taken(model, m):
    m.objective.deactivate()
    m.reversed = pyo.Objective(expr=3 - 2 * m.objective.expr, sense=pyo.maximize)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT)
    m.dual[first(m.shares)] = 1.0
    m.unused = pyo.Var(domain=pyo.Binary)
    sos(m)
    m.mine.deactivate()
    m.gap = pyo.Expression(expr=m.theta["beta[x]"] ** 2 + m.theta["beta[p]"])
    m.closed = pyo.Constraint(expr=m.gap == 0)
    native = model.fit(steps=1, restrictions="beta[x]^2 + beta[p] == 0")
    same(model.from_pyomo(m, solve=True), native)
    assert m.dual.active


def test_a_bound_on_an_added_variable_restricts_the_errors(model, m):
    m.total = pyo.Var(bounds=(0, None))
    m.mine = pyo.Constraint(expr=m.total == m.theta["beta[x]"] + m.theta["beta[p]"])
    fit = model.from_pyomo(m, solve=True)
    same(fit, model.fit(steps=1, restrictions="beta[x] + beta[p] >= 0"))
    assert fit.restrictions["binding"].to_dict() == {"mine": True, "bound on total": True}


def test_fixing_mean_utility_is_a_restriction(model, m):
    other, target = m.clone(), first(m.delta).value - 0.01
    first(m.delta).fix(target)
    other.mine = pyo.Constraint(expr=first(other.delta) == target)
    same(model.from_pyomo(m, solve=True), model.from_pyomo(other, solve=True))
    assert first(m.delta).value == target


@pytest.mark.thorough
def test_a_fixed_parameter_can_be_moved_or_freed(model):
    m = model.to_pyomo(fixed={"beta[p]": -1})
    m.theta["beta[p]"].fix(-2)
    same(model.from_pyomo(m, solve=True), model.fit(steps=1, fixed={"beta[p]": -2}))
    m.mine = pyo.Constraint(expr=m.theta["beta[p]"] >= -1.9)
    with pytest.raises((blp.InputError, blp.ConvergenceError), match="infeasible|mine does not"):
        model.from_pyomo(m, solve=True)
    m.theta["beta[p]"].unfix()
    same(model.from_pyomo(m, solve=True), model.fit(steps=1))


def test_a_solution_that_predates_a_change_is_not_verified(model, m):
    m.theta["beta[p]"].setlb(-1)
    with pytest.raises(blp.ConvergenceError, match="outside its bounds"):
        model.from_pyomo(m)
    with quietly():
        model.from_pyomo(m, solve=True)
    m.theta["beta[p]"].setlb(None)
    m.mine = pyo.Constraint(expr=m.theta["beta[p]"] <= -1)  # it binds, and holds nothing back
    with pytest.raises(blp.ConvergenceError, match="gradient is not zero"):
        model.from_pyomo(m)


@pytest.mark.parametrize("solver", ROUTES)
def test_options_mean_the_same_on_every_route(model, solver, capfd):
    def fit(**options):
        return model.fit(steps=1, starts=1, method=blp.MPEC(solver=solver, options=options))

    same(fit(max_wall_time=600, max_iter=1e3, max_soc=2.0), model.fit(steps=1, method="nfxp"))
    assert capfd.readouterr().out == ""
    with pytest.raises(blp.ConvergenceError, match="(?i)wall.?time"):
        fit(max_wall_time=1e-9)
    with pytest.warns(blp.ModelWarning, match="ignores ma57_pivtol"):
        fit(linear_solver="mumps", ma57_pivtol=1e-4)
    for options, message in [
        ({"max_iter": 2.5}, "whole number"),
        ({"tol": "1e-8"}, "must be a number"),
        ({"ipopt.tol": 1e-8}, "Call it tol"),
        ({"option_file_name": "absent.opt"}, "no such file"),
        ({"linear_solver": "ma57"}, "could not load the linear solver"),
    ]:
        with pytest.raises(blp.InputError, match=message):
            fit(**options)


def test_pyomo_says_that_it_has_no_form(model):
    with pytest.warns(blp.ModelWarning, match="ignores `form`"):
        model.fit(steps=1, method=blp.MPEC(solver="pyomo", form="agents"))
