"""`init` must write a sensible model, which `fit` then runs."""

import ntpath
import os
import tomllib

import numpy as np
import pytest
from raw_data import sales, two_stage
from support import quietly, shared

import mpecblp as blp
from mpecblp.cli import main
from mpecblp.spec.model_file import read_model_file


def guessed(data, tmp_path):
    out = tmp_path / "m.toml"
    assert main(["init", str(data), "--out", str(out)]) == 0
    tables = tomllib.loads(out.read_text(encoding="utf-8"))
    return tables["products"] | tables["demand"], read_model_file(out)


CARS = "price + domestic + horsepower + fuel + width + height + weight"
EXPECTED = {
    "dube_fox_su/products.csv": {"linear": "price + x1 + x2 + x3", "instruments": ["z*"]},
    "stata/blp_demo.dta": {"market": "mkt", "linear": "p + x1", "instruments": ["w*"]},
    "stata/blp_nodemo.dta": {"share": "s", "product": "product", "linear": "p + x1"},
    "european_cars/cars1.dta": {
        "market": ["country", "year"],
        "product": "co",
        "quantity": "qu",
        "market_size": "pop",
        "linear": CARS,
    },
    "mixtape/products.csv": {
        "quantity": "servings_sold",
        "linear": "price_per_serving + mushy",
        "instruments": ["price_instrument"],
    },
}


@pytest.mark.parametrize("name", EXPECTED)
def test_published_data(name, tmp_path):
    found, file = guessed(shared(name), tmp_path)
    assert {key: found[key] for key in EXPECTED[name]} == EXPECTED[name]
    model = blp.Model(*file.parts())
    with quietly():  # plain logit leaves the demand for cars too inelastic
        assert model.fit().params[f"beta[{found['price']}]"] < 0


def test_ids_and_outcomes_are_no_regressors(tmp_path):
    data = sales()
    raw = data.assign(
        year=1990 + data.t,
        brand=data.j // 2,
        co=data.j,
        qu=data.s * 500,
        pop=500,
        euros=data.p * (2 + data.t),
        twice=2 * data.x + 1,
    )
    raw.drop(columns=["t", "j", "s"]).to_csv(path := tmp_path / "d.csv", index=False)
    found, file = guessed(path, tmp_path)
    assert (found["market"], found["product"], found["linear"]) == ("year", "co", "p + x")
    np.testing.assert_allclose(blp.Model(*file.parts()).fit().params, two_stage(data)[[0, 2, 1]])


def test_the_lines_for_random_tastes_give_the_price_one_sign(tmp_path):
    sales().to_csv(tmp_path / "d.csv", index=False)
    guessed(tmp_path / "d.csv", tmp_path)
    text = (tmp_path / "m.toml").read_text(encoding="utf-8")
    for key in ("random", "distributions"):
        text = text.replace(f"# {key} =", f"{key} =")
    (tmp_path / "m.toml").write_text(text, encoding="utf-8")
    demand = read_model_file(tmp_path / "m.toml").build("demand")
    assert dict(demand.distributions) == {"p": "-lognormal"}


def test_an_id_that_repeats_in_a_market_is_no_product(tmp_path):
    sales().drop(columns="j").rename(columns={"f": "brand"}).to_csv(tmp_path / "d.csv", index=False)
    assert "product" not in guessed(tmp_path / "d.csv", tmp_path)[0]


def test_data_on_another_drive_are_named_in_whole(tmp_path, monkeypatch):
    sales().to_csv(tmp_path / "sales.csv", index=False)
    with monkeypatch.context() as patch:
        patch.setattr(os.path, "relpath", lambda *_, real=ntpath.relpath: real("S:/a", "C:/b"))
        assert main(["init", str(tmp_path / "sales.csv"), "--out", str(tmp_path / "m.toml")]) == 0
    tables = tomllib.loads((tmp_path / "m.toml").read_text("utf-8"))
    assert tables["products"]["data"] == (tmp_path / "sales.csv").as_posix()
