"""A counterfactual names columns that the model does not use."""

import numpy as np
import pandas as pd
import pytest
from conduct.logit_industry import TIERS, fitted, sales
from numpy.testing import assert_allclose

import mpecblp as blp

WHOLE = sales().query("t < 3")
WHOLE = WHOLE.assign(tax=0.1 * (WHOLE["j"] % 2), early=WHOLE["t"] < 2, zone=["007", "7"] * 12)
UNUSED = ["store", "tax", "early", "zone"]
OPTIONS = [
    {"observed_conduct": TIERS, "integrate": [("A", "north")]},
    {"observed_conduct": {"retailer": "zone"}, "integrate": [("A", "007")]},
    {"unit_tax": "tax", "where": "early == 1"},
    {"remove": "store == 'north' and tax > 0"},
    {"cost_factor": pd.Series([0.9, 1.0], pd.Index(["north", "south"], name="store"))},
]


@pytest.fixture(scope="module", params=["frame", "csv", "parquet", "loaded"])
def fit(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("unused") / f"sales.{request.param}"
    if request.param in ("csv", "parquet"):
        getattr(WHOLE, f"to_{request.param}")(path, index=False)
        return fitted(data=path)
    if request.param == "frame":
        return fitted(data=WHOLE)
    fitted(data=WHOLE).save(path, columns=UNUSED)
    return blp.load(path)


@pytest.mark.parametrize("options", OPTIONS)
def test_changed_data_may_leave_them_to_the_fit(fit, options):
    def changed(data):
        return data.query("j != 6").iloc[::-1].assign(x=0.2)

    data = changed(fit.data)
    columns = list(data)
    expected = fitted(data=WHOLE).counterfactual(changed(WHOLE), **options).prices
    assert_allclose(fit.counterfactual(data, **options).prices, expected, rtol=1e-8)
    assert list(data) == columns


def test_a_loaded_fit_gives_out_what_was_saved_on_request(tmp_path):
    fit = fitted(data=WHOLE)
    fit.save(tmp_path / "fit", columns=UNUSED)
    loaded = blp.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.data[UNUSED], WHOLE[UNUSED], check_dtype=False)
    one_store = loaded.counterfactual(loaded.data.assign(store="north"), observed_conduct=TIERS)
    one_retailer = fit.counterfactual(observed_conduct=TIERS, conduct={"retailer": True})
    assert_allclose(one_store.prices, one_retailer.prices)


def test_an_entrant_needs_a_value_of_its_own_and_a_used_column_is_never_borrowed():
    fit = fitted(data=WHOLE)
    entrant = fit.data.iloc[:1].assign(j=99, q=np.nan)
    entered = pd.concat([fit.data, entrant], ignore_index=True)
    with pytest.raises(blp.InputError, match=r"'store' of the changed data has no value in row 24"):
        fit.counterfactual(entered, costs=3.0, observed_conduct=TIERS)
    with pytest.raises(blp.InputError, match="no column 'x'"):
        fit.counterfactual(fit.data.drop(columns="x"), remove="x > 1")
