"""Files as people keep them must give the estimates of the clean frame, or a clear error."""

import gzip

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from support import World, products

import mpecblp as blp

DEMAND = blp.Demand("`taille (cm²)` + p", instruments=["w", "v"], absorb="j")


@pytest.fixture(scope="module")
def data():
    frame = World(markets=8).data[["t", "j", "f", "s", "p", "x", "w", "v"]]
    return (
        frame.rename(columns={"x": "taille (cm²)"})
        .reset_index(drop=True)
        .assign(p=lambda d: 1000 * d.p)
    )


def estimates(source, **more):
    return blp.Model(products(source, **more), DEMAND).fit().params


def text(data, **options):
    return data.to_csv(index=False, lineterminator="\n", **options)


def grouped(data, mark, group):
    prices = data["p"].map("{:,.13f}".format).str.translate(str.maketrans(".,", mark + group))
    return text(data.assign(p=prices), sep=";", decimal=mark)


FORMS = {
    "clean": lambda d: text(d).encode(),
    "byte-order mark": lambda d: text(d).encode("utf-8-sig"),
    "UTF-16, tabs": lambda d: text(d, sep="\t").encode("utf-16"),
    "UTF-16 without a mark": lambda d: text(d).encode("utf-16-be"),
    "Windows": lambda d: text(d).replace("\n", "\r\n").encode("cp1252"),
    "old Mac": lambda d: text(d).replace("\n", "\r").encode(),
    "decimal commas": lambda d: text(d, sep=";", decimal=",").encode(),
    "quoted decimal commas": lambda d: text(d, decimal=",").encode(),
    "thousands points": lambda d: grouped(d, ",", ".").encode(),
    "thousands spaces": lambda d: grouped(d, ",", "\xa0").encode(),
    "thousands commas": lambda d: grouped(d, ".", ",").encode(),
    "header in capitals": lambda d: text(d.rename(columns=lambda c: f" {c.upper()} ")).encode(),
    "spaces after commas": lambda d: text(d).replace(",", ", ").encode(),
    "empty rows": lambda d: text(d).replace("\n", "\n\n,,,,,,,\n", 9).encode(),
    "title": lambda d: ("Sales, 2019\nSource: a scanner panel,,,,,,,\n\n" + text(d)).encode(),
    "sep line": lambda d: ("sep=;\n" + text(d, sep=";")).encode(),
    "trailing delimiters": lambda d: text(d).replace("\n", ",\n").encode(),
    "index column": lambda d: d.to_csv().encode(),
    "percent": lambda d: text(d.assign(s=(100 * d.s).map("{!r}%".format))).encode(),
    "line break in a cell": lambda d: text(d.assign(note="one\ntwo")).encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_text_files(data, form, tmp_path):
    (path := tmp_path / "data.csv").write_bytes(FORMS[form](data))
    np.testing.assert_allclose(estimates(path), estimates(data), rtol=1e-10)


def test_numbers_are_read_exactly(data, tmp_path):
    (path := tmp_path / "data.csv.gz").write_bytes(gzip.compress(text(data).encode()))
    np.testing.assert_array_equal(blp.Model(products(path), DEMAND).fit().data["s"], data["s"])


@pytest.mark.thorough
def test_other_containers(data, tmp_path):
    data.to_parquet(tmp_path / "data.parquet")
    with pd.ExcelWriter(tmp_path / "data.xlsx") as writer:
        pd.DataFrame({"About": ["Scanner data", "2019"]}).to_excel(writer, sheet_name="Notes")
        data.to_excel(writer, sheet_name="Sales", startrow=3, startcol=1, index=False)
        writer.sheets["Sales"]["A1"] = "Sales by market"
    sources = [
        tmp_path / "data.parquet",
        tmp_path / "data.xlsx",
        pl.from_pandas(data),
        pl.from_pandas(data).lazy(),
    ]
    for source in (
        *sources,
        pa.Table.from_pandas(data),
        data.to_dict("list"),
        data.set_index(["t", "j"]),
        data.convert_dtypes(),
    ):
        np.testing.assert_allclose(estimates(source), estimates(data), rtol=1e-10)


def test_stata_labels_and_single_precision(tmp_path):
    frame = World(markets=8).data[["t", "j", "f", "s", "p", "x", "w", "v"]].astype("float32")
    frame = frame.assign(j=frame.j.astype("int8"), t=frame.t + np.float32(0.1))
    labels = {"j": {k: f"brand {k}" for k in range(14)}}
    frame.to_stata(path := tmp_path / "data.dta", write_index=False, value_labels=labels)
    demand = blp.Demand("x + j + p", instruments=["w", "v"])
    fit = blp.Model(products(path), demand).fit()
    np.testing.assert_allclose(
        fit.params, blp.Model(products(frame), demand).fit().params, rtol=1e-12
    )
    assert fit.elasticities(market=1.1).index[0].startswith("brand ")
    frame.iloc[4, frame.columns.get_loc("x")] = np.nan
    frame.to_stata(path, write_index=False)
    with pytest.raises(blp.InputError, match=r"'x' of .*data.dta has no value in row 5"):
        blp.Model(products(path), demand)


def test_ids_keep_their_identity(tmp_path):
    world = World(markets=6)
    spelling = dict(enumerate(["007", "7", "NA", "1", "None", "1e3"]))
    world.data.assign(t=world.data.t.map(spelling)).to_csv(tmp_path / "products.csv", index=False)
    world.agent_data.assign(t=world.agent_data.t.map(spelling | {3: "1.0", 1: " 7 "})).to_csv(
        tmp_path / "agents.csv", index=False
    )
    agents = blp.Agents(tmp_path / "agents.csv", weight="mass", nodes="nu*")
    fit = blp.Model(products(tmp_path / "products.csv"), world.demand, agents).evaluate(world.truth)
    np.testing.assert_allclose(fit.xi, world.data["xi"], atol=1e-10)
    assert set(fit.hhi().index) == set(spelling.values())
    assert len(fit.elasticities("007")) == (world.data.t == 0).sum()


@pytest.mark.parametrize("token", ["", ".", ".a", "NA", "#N/A", " "])
def test_missing_values_are_named_and_dropped_only_on_request(data, token, tmp_path):
    holed = data.astype({"w": object})
    holed.loc[[3, 10], "w"] = token
    (path := tmp_path / "data.csv").write_text(text(holed))
    with pytest.raises(
        blp.InputError, match=r"'w' of .*data.csv has no value in lines 5, 12.*drop"
    ):
        estimates(path)
    with pytest.warns(blp.ModelWarning, match=r"Dropped 2 of \d+ rows"):
        fit = blp.Model(products(path, missing="drop"), DEMAND).fit()
    outside = 1 - data.groupby("t")["s"].transform("sum")
    pd.testing.assert_series_equal(
        fit.delta,
        np.log(data["s"] / outside).drop([3, 10]),
        check_names=False,
        check_index_type=False,
    )


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (
            lambda t: t.replace("\n", ",9\n", 3).replace(",9\n", "\n", 2),
            "Line 3 .* has 9 cells and the header has 8",
        ),
        (lambda t: t + "1,2,3\n", "has 3 cells"),
        (lambda t: t.replace("\n", '\n"', 1), "quote|cells"),
        (lambda t: t.replace(",w,", ",p,", 1), "2 columns .* are called 'p'"),
        (lambda t: t.splitlines()[0], "no rows"),
        (lambda t: "", "no rows"),
        (lambda t: t.replace("\n", "\x00\n"), "not a text file"),
    ],
)
def test_broken_files(data, spoil, message, tmp_path):
    (path := tmp_path / "data.csv").write_text(spoil(text(data)))
    with pytest.raises(blp.InputError, match=message):
        estimates(path)


def test_a_stray_entry_is_not_taken_for_a_category(data):
    spoiled = data.astype({"w": object, "taille (cm²)": object})
    spoiled.loc[6, "taille (cm²)"] = "12 cm"
    with pytest.raises(blp.InputError, match="'12 cm' in row 6 is not a number"):
        estimates(spoiled)


def test_an_ambiguous_mark_is_not_guessed(data):
    rounded = data.assign(p=data.p.round())
    written = rounded.assign(p=rounded.p.map("{:,.0f}".format))
    with pytest.raises(blp.InputError, match="decimal mark or a thousands mark"):
        estimates(written)
    np.testing.assert_allclose(estimates(written, read={"decimal": "."}), estimates(rounded))


def test_a_note_below_the_data_is_reported(data, tmp_path):
    (path := tmp_path / "data.csv").write_text(text(data) + "\nSource: a scanner panel\n")
    with pytest.warns(blp.ModelWarning, match="note below the data"):
        np.testing.assert_allclose(estimates(path), estimates(data))


@pytest.mark.parametrize("name", ["a.dta", "a.xlsx", "a.parquet", "a.csv.gz"])
def test_damaged_binary_files(name, tmp_path):
    (path := tmp_path / name).write_bytes(
        {"a.xlsx": b"PK\x03\x04", "a.parquet": b"PAR1"}.get(name, b"") + b"\x07" * 99
    )
    with pytest.raises(blp.InputError, match="Cannot read"):
        estimates(path)


def test_merged_cells_and_accountants_negatives(data, tmp_path):
    written = data.assign(
        **{"taille (cm²)": data["taille (cm²)"].map(lambda x: f"({-x!r})" if x < 0 else x)}
    )
    written.set_index(["t", "j"]).sort_index().to_excel(path := tmp_path / "data.xlsx")
    np.testing.assert_allclose(estimates(path), estimates(data), rtol=1e-10)


def test_a_stray_byte_in_utf8(data, tmp_path):
    (path := tmp_path / "data.csv").write_bytes(text(data.assign(note="é")).encode() + b"\xe9")
    with pytest.raises(blp.InputError, match=f"stray byte on line {len(data) + 2}"):
        estimates(path)
