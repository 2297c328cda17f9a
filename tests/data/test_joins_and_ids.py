"""Raw files: without a market or a header, in two parts, or with ids of several columns."""

import json

import numpy as np
import pandas as pd
import pytest
from data.misread import ROLES, model, panel
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import mpecblp as blp
from mpecblp.cli import main

DATA = panel(12)
SIZES = pd.DataFrame({"t": range(12), "buyers": 1500.5 + 100 * np.arange(12)})
SALES = DATA.assign(units=DATA["s"] * SIZES["buyers"].to_numpy()[DATA["t"]]).drop(columns="s")
FROM_UNITS = {"share": None, "quantity": "units", "market_size": "buyers"}


@pytest.fixture(scope="module")
def plain():
    return model(DATA).fit()


def results(fit, tmp_path):
    """Numbers from much of what a fit does, also after it was saved."""
    fit.save(tmp_path / "fit.blp")
    fit.report(tmp_path / "fit.html")
    numbers = []
    for each in (fit, blp.load(tmp_path / "fit.blp")):
        after = each.counterfactual(each.data.iloc[::-1], merge=[0, 1], costs=each.costs())
        after.report(tmp_path / "merger.html")
        left = each.counterfactual(remove="firm == 3").summary().overall.iloc[:, 0]
        parts = each.params, each.median_elasticities(), each.consumer_surplus(), after.prices, left
        numbers += [np.ravel(part) for part in parts]
    return np.concatenate(numbers)


@pytest.mark.thorough
def test_without_a_market_all_rows_are_one(tmp_path):
    data = panel(1, 40)
    expected = results(model(data).fit(), tmp_path)
    fit = model(data.drop(columns="t"), roles={"market": (), "where": "j >= 0"}).fit()
    assert_allclose(results(fit, tmp_path), expected)
    assert fit.elasticities().shape == (40, 40)


def test_a_forgotten_market_is_noticed():
    roles = {"market": (), "product": None}
    with pytest.warns(blp.ModelWarning, match="one market, although the column 't' has 12 values"):
        model(DATA.eval("s = s / 100"), roles=roles)
    with pytest.raises(blp.InputError, match="of several markets, give `market`"):
        model(DATA.drop(columns="t"), roles=roles)


@pytest.mark.thorough
def test_a_product_id_of_several_columns(plain, tmp_path):
    data = DATA.assign(carrier=np.array(list("ABCD"))[DATA["j"] // 2], stops=DATA["j"] % 2)
    several = {"product": ["carrier", "stops"]}
    fit = model(data.drop(columns="j"), roles=several).fit()
    assert_allclose(results(fit, tmp_path), results(plain, tmp_path))
    assert fit.elasticities(0).loc[("B", 1), ("A", 0)] == plain.elasticities(0).loc[3, 0]
    lagged = {"instruments": ["w", "hausman(w)", "lag(v)"]}
    expected = model(data, roles={"period": "t"}, **lagged).fit().params
    assert_allclose(model(data, roles=several | {"period": "t"}, **lagged).fit().params, expected)

    people = pd.DataFrame({"i": range(3)})
    pairs = data[["j", "carrier", "stops"]].drop_duplicates().merge(people, how="cross")
    pairs["km"] = np.random.default_rng(0).random(len(pairs))
    tastes = {
        "agents": blp.Agents(people, agent="i", by_product=pairs),
        "demographics": {"1": "km"},
    }
    fits = [model(data, roles=x, **tastes).evaluate({"pi[1,km]": 1}) for x in (several, {})]
    assert_allclose(fits[0].delta, fits[1].delta)
    with pytest.raises(blp.InputError, match="name a product in one column"):
        fits[0].simulate_survey(blp.Survey("s", size=10))
    with pytest.raises(blp.InputError, match=r"Product \(A, 0\) appears more than once"):
        model(data.assign(stops=0), roles=several)


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_a_file_without_a_header(plain, tmp_path, suffix):
    path = tmp_path / f"sales{suffix}"
    write = DATA.to_csv if suffix == ".csv" else DATA.to_excel
    names = {"names": list(DATA.columns)}
    write(path, index=False, header=False)
    assert_allclose(model(path, roles={"read": names}).fit().params, plain.params)
    fit = model(path, roles={"read": names}).fit()
    fit.data.to_csv(tmp_path / "changed.csv", index=False)
    for changed in (path, tmp_path / "changed.csv"):
        assert_allclose(fit.counterfactual(changed).prices, DATA["p"])
    with pytest.raises(blp.InputError, match="seems to have no header line"):
        model(path)
    with pytest.raises(blp.InputError, match="`names` lists 2 columns, and .* has 9"):
        model(path, roles={"read": {"names": ["t", "s"]}})
    write(path, index=False, header=list("abcdefghi"))
    assert_allclose(model(path, roles={"read": names | {"header": 1}}).fit().params, plain.params)
    with pytest.warns(blp.ModelWarning, match="looks like a header"), pytest.raises(blp.InputError):
        model(path, roles={"read": names})


def test_init_asks_for_the_names(tmp_path, capsys):
    DATA.to_csv(tmp_path / "sales.csv", index=False, header=False)
    assert main(["init", str(tmp_path / "sales.csv"), "--out", "-"]) == 0
    text = capsys.readouterr().out
    assert "from 96 rows" in text
    assert "no header line" in text
    assert 'read = { names = ["column1", ' in text


@pytest.mark.thorough
def test_columns_from_other_files(plain, tmp_path):
    SALES.drop(columns="firm").to_csv(tmp_path / "sales.csv", index=False)
    SIZES.iloc[::-1].to_csv(tmp_path / "sizes.csv", index=False, sep=";", decimal=",")
    owners = DATA[["j", "t", "firm"]].astype({"j": str})
    before = owners.copy()
    joins = [{"data": tmp_path / "sizes.csv", "on": "t"}, {"data": owners, "on": ["t", "j"]}]
    fit = model(tmp_path / "sales.csv", roles=FROM_UNITS | {"join": joins}).fit()
    merged = model(SALES.merge(SIZES), roles=FROM_UNITS).fit()
    assert_allclose(results(fit, tmp_path), results(merged, tmp_path))
    again = fit.counterfactual(tmp_path / "sales.csv", merge=[0, 1])
    assert_allclose(again.prices, plain.counterfactual(merge=[0, 1]).prices)
    assert_frame_equal(owners, before)


@pytest.mark.parametrize(
    ("sizes", "error"),
    [
        (SIZES.drop(index=11), "no row for t 11, which `join` needs for rows 88, 89"),
        (SIZES.iloc[[*range(12), 11]], "has t 11 more than once"),
        (SIZES.replace({2600.5: "many"}), "'buyers' of the table of `join`, 'many' in row 11"),
    ],
)
def test_each_kept_row_needs_one_match(sizes, error):
    roles = FROM_UNITS | {"join": {"data": sizes, "on": "t"}, "missing": "drop"}
    with pytest.raises(blp.InputError, match=error):
        model(SALES, roles=roles)
    expected = model(DATA.query("t < 11")).fit().params
    assert_allclose(model(SALES, roles=roles | {"where": "t < 11"}).fit().params, expected)


def test_a_key_with_value_labels_matches_labels_or_codes(plain, tmp_path):
    labels = {t: f"city {t}" for t in range(12)}
    SALES.to_stata(tmp_path / "sales.dta", write_index=False, value_labels={"t": labels})
    for sizes in (SIZES, SIZES.assign(t=labels.values())):
        roles = FROM_UNITS | {"join": {"data": sizes, "on": "t"}}
        assert_allclose(model(tmp_path / "sales.dta", roles=roles).fit().params, plain.params)


def test_a_missing_value_is_traced_to_the_second_table():
    join = {"data": SIZES.replace({2600.5: np.nan}), "on": "t"}
    with pytest.raises(blp.InputError, match="from the table of `join`, has no value in rows 88"):
        model(SALES, roles=FROM_UNITS | {"join": join})


def test_a_column_of_both_tables_is_refused_if_it_is_used():
    roles = FROM_UNITS | {"join": {"data": SIZES.assign(xi=0, x=1), "on": "t"}}
    assert model(SALES, "p", roles=roles).labels == ["beta[1]", "beta[p]"]
    with pytest.raises(blp.InputError, match="product data and the table of `join` are called 'x'"):
        model(SALES, roles=roles)


def test_a_model_file_joins_a_file_beside_it(plain, tmp_path, capsys):
    SALES.to_csv(tmp_path / "sales.csv", index=False)
    SIZES.to_csv(tmp_path / "sizes.csv", index=False, header=False)
    roles = {name: value for name, value in (ROLES | FROM_UNITS).items() if value}
    lines = ["[products]", 'data = "sales.csv"', *(f'{k} = "{v}"' for k, v in roles.items())]
    lines += ['join = { data = "sizes.csv", on = "t", read = { names = ["t", "buyers"] } }']
    lines += ["[demand]", 'linear = "x + p"', 'instruments = ["w", "v"]']
    (tmp_path / "m.toml").write_text("\n".join(lines))
    assert main(["fit", str(tmp_path / "m.toml"), "--json"]) == 0
    assert_allclose(list(json.loads(capsys.readouterr().out)["params"].values()), plain.params)
    assert main(["fit", str(tmp_path / "m.toml"), "--table", str(tmp_path / "sizes.csv")]) == 2
