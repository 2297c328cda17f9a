"""`^` is a power inside any function, whatever brackets stand round its operands."""

import numpy as np
import pytest
from raw_data import sales
from support import products

import mpecblp as blp
from mpecblp.api import loading
from mpecblp.data.formulas import expand_list
from mpecblp.data.readers import read_table

DATA = sales()
x, w = DATA.x, DATA.w


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("I((x+w)^2)", (x + w) ** 2),
        ("I((x * w)^2)", (x * w) ** 2),
        ("I((-x)^2)", x**2),
        ("I(2^(x - w))", 2 ** (x - w)),
        ("log((`x` / w)^2)", np.log((x / w) ** 2)),
        ("I((x - 1)^2):I(x - 1^2)", (x - 1) ** 3),
        ("I((w^2)^3)", w**6),
        ("I(x + w^2)", x + w**2),
    ],
)
def test_values_and_labels(text, expected):
    table = read_table(DATA, "the data")
    (term,) = expand_list([text], table)
    np.testing.assert_allclose(term.values(table), expected)
    assert term.label == text.replace("`", "")


def test_a_version_1_fit_keeps_the_term_that_it_estimated(tmp_path, monkeypatch):
    fit = blp.Model(products(DATA), blp.Demand("I(x + w ^ 2) + p", instruments="w")).fit()
    fit.save(tmp_path / "fit")
    content = loading.read_archive(tmp_path / "fit")[1]
    content["demand"]["linear"] = "I((x+w)^2) + p"
    monkeypatch.setattr(loading, "read_archive", lambda _: (1, content))
    with pytest.warns(blp.ModelWarning, match=r"read I\(\(x\+w\)\^2\) \+ p as I\(x \+ w \^ 2\)"):
        loaded = blp.load(tmp_path / "fit")
    np.testing.assert_allclose(*(f.own_elasticities(wrt="x") for f in (fit, loaded)))
