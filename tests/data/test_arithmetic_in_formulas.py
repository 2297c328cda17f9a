"""Text that looks like arithmetic is read as arithmetic, or the user is told how it was read."""

import numpy as np
import pandas as pd
import pytest
from data.misread import heard, model, panel
from numpy.testing import assert_allclose

import mpecblp as blp
from mpecblp.data.formulas import expand_formula, expand_list
from mpecblp.data.readers import read_table

DATA = panel().assign(g=lambda data: np.where(data["j"] < 3, "a", "b"), one="same")
TABLE = read_table(DATA, "data")


@pytest.mark.parametrize(
    "entry", ["1/w", "-p", "x - w", "1 - x", "x*x", "-p/w", "-log(p)", "1/(1 + w)", "(x*w)**2"]
)
def test_an_entry_that_a_formula_would_lose_is_arithmetic(entry):
    (term,) = expand_list([entry], TABLE)
    assert term.label == f"I({entry})"
    assert_allclose(term.values(TABLE), DATA.eval(entry))


@pytest.mark.parametrize(
    ("entry", "labels", "advice"),
    [
        ("p/w", ["p", "p:w"], r"I\(p / w\)"),
        ("x*w", ["x", "w", "x:w"], "x:w"),
        ("w - 1", ["w"], r"I\(w - 1\)"),
        ("1 + p", ["p"], 'List "1" by itself'),
        ("(x + w)^2", ["x", "x:w", "w"], "a power crosses the terms"),
        ("x:x", ["x"], r"I\(x \* x\)"),
        ("x + w - v", ["x", "w"], "v plays no part"),
        ("one", [], "gives no term"),
    ],
)
def test_an_entry_with_two_readings_keeps_the_formula_and_says_so(entry, labels, advice):
    with pytest.warns(blp.ModelWarning, match=advice):
        assert [term.label for term in expand_list([entry], TABLE, constant=True)] == labels


@pytest.mark.parametrize(
    "formula",
    ["x + p/w", "x + 1/w", "log(p) - log(w)", "-p + x", "x + x*x", "p + (x - w)^2", "(w - 1):x"],
)
def test_a_formula_says_where_it_is_no_arithmetic(formula):
    with pytest.warns(blp.ModelWarning, match=r"is read as a formula.*write I\("):
        expand_formula(formula, TABLE)


@pytest.mark.parametrize(
    ("formula", "count"),
    [
        ("x*w", 4),
        ("x*w - x:w", 3),
        ("(x + w + v)**2", 7),
        ("g/x", 4),
        ("C(firm)/x - 1", 8),
        ("x - 1", 1),
        ("0 + x + I(p/w)", 2),
        ("x %in% g", 4),
    ],
)
def test_formulas_that_are_meant_as_such_pass_in_silence(formula, count):
    assert len(expand_formula(formula, TABLE)) == count


@pytest.mark.parametrize("formula", ["2*x", "x/100", "p*(1 + w)", "(x + 1)^2", "x^2", "0.5:x"])
def test_arithmetic_with_numbers_is_refused_with_its_cure(formula):
    with pytest.raises(blp.InputError, match=r"I\("):
        expand_formula(formula, TABLE)


def test_such_entries_pass_in_silence():
    entries = ["0 + v", "x + w", "x:w", "g*x", "g - 1"]
    assert all(expand_list([entry], TABLE) for entry in entries)
    assert len(expand_list(["x", "w", "x*w"], TABLE)) == 5
    assert model(DATA, instruments=["w", "x*w"]).labels == ["beta[1]", "beta[x]", "beta[p]"]


def test_arithmetic_serves_demographics_and_distributions():
    people = blp.Agents(pd.DataFrame({"income": [1.0, 2, 4]}), rule="gauss_hermite", size=3)

    def built(inverse, negative):
        tastes = {"random": [negative], "distributions": {negative: "lognormal"}}
        tastes["demographics"] = {"x": inverse}
        return model(DATA, "x", people, instruments=["w", "v", "gh_quadratic(x)"], **tastes)

    plain, spelled = built("1/income", "-p"), built("I(1/income)", "I(-p)")
    assert plain.labels == spelled.labels
    at = {"sigma[I(-p)]": 0.3, "pi[I(-p),1]": 0.2, "pi[x,I(1/income)]": 0.5}
    assert plain.evaluate(at).objective == spelled.evaluate(at).objective


def test_a_category_may_be_a_condition_or_a_part_of_an_id():
    data = DATA.assign(large=DATA["x"] > 0, code=DATA["g"] + DATA["j"].astype(str))
    expected = model(data, "p + C(large) + g").fit().params
    found = model(data, "p + C(x > 0) + C(left(code, 1))").fit().params
    assert_allclose(found, expected)
    assert_allclose(model(data, "0 + p + C(x > 0)").fit().xi, model(data, "p + large").fit().xi)
    with pytest.raises(blp.InputError, match="C takes one column, a condition"):
        model(data, "p + C(x + w)")


def test_a_sum_of_ids_is_no_list_of_effects():
    _, said = heard(lambda: model(DATA, absorb="j + t"))
    assert "For an effect of each, give ['j', 't']" in said[0]
    assert model(DATA, absorb="100 * firm + t").labels == ["beta[x]", "beta[p]"]
