"""Every kind of file gives the estimate of its numbers, or is refused by name."""

import csv
import datetime
import pickle
import sqlite3
import tarfile
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
import rdata
import scipy.io
from raw_data import fitted, sales, two_stage
from support import products

import mpecblp as blp

DATA = sales()


def zipped(path, **members):
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in members.items():
            archive.writestr(name, text)


def r_table(path, sep, quoting=csv.QUOTE_NONNUMERIC, **options):
    named = DATA.assign(j=[f"brand {j}" for j in DATA.j]) if quoting else DATA
    named = named.set_axis([str(k + 1) for k in DATA.index])
    named.to_csv(path, sep=sep, quoting=quoting, index_label=False, **options)


CSV = DATA.to_csv(index=False)
WRITERS = {
    "d.csv.zip": lambda path: DATA.to_csv(path, index=False),
    "d.dta.zip": lambda path: DATA.to_stata(path),
    "mac.zip": lambda path: zipped(path, **{"a/d.csv": CSV, "__MACOSX/._d": "", "README.txt": "a"}),
    "d.feather": lambda path: DATA.to_feather(path),
    "by_firm": lambda path: DATA.to_parquet(path, partition_cols=["f"]),
    "by_two.parquet": lambda path: DATA.to_parquet(path, partition_cols=["f", "j"]),
    "d.xpt": lambda path: pyreadstat.write_xport(DATA, path),
    "d.sav": lambda path: pyreadstat.write_sav(DATA, path),
    "d.zsav": lambda path: pyreadstat.write_sav(DATA, path, compress=True),
    "d.por": lambda path: pyreadstat.write_por(DATA, path),
    "d.rds": lambda path: rdata.write_rds(path, DATA),
    "d.RData": lambda path: rdata.write_rda(path, {"d": DATA, "other": DATA[["t"]], "n": 3}),
    "spaces.txt": lambda path: r_table(path, " "),
    "spaces and decimal commas.txt": lambda path: r_table(path, " ", decimal=","),
    "commas.txt": lambda path: r_table(path, ","),
    "bare.txt": lambda path: r_table(path, "\t", csv.QUOTE_MINIMAL),
    "aligned.txt": lambda path: path.write_text(DATA.to_string(float_format="%.15f", index=False)),
}


@pytest.mark.parametrize("name", WRITERS)
def test_formats_open(name, tmp_path):
    WRITERS[name](path := tmp_path / name)
    fit = fitted(path)
    np.testing.assert_allclose(fit.params, two_stage(DATA), rtol=1e-9)
    np.testing.assert_allclose(fit.hhi(), fitted(DATA).hhi(), rtol=1e-9)


def test_a_decimal_comma_is_not_taken_for_row_names(tmp_path):
    text = DATA.assign(p=DATA.p.map("{:.2f}".format).str.replace(".", ",")).to_csv(index_label="n")
    (path := tmp_path / "d.csv").write_bytes(text.replace('"', "").encode())
    with pytest.raises(blp.InputError, match="Line 2 .* has 10 cells and the header has 9"):
        fitted(path)


def test_one_file_of_an_archive_is_chosen_by_name(tmp_path):
    zipped(path := tmp_path / "all.zip", **{"sales.csv": CSV, "agents.csv": "t,d\n1,2\n"})
    with pytest.raises(blp.InputError, match="has the files sales.csv, agents.csv"):
        fitted(path)
    np.testing.assert_allclose(fitted(path, read={"sheet": "sales.csv"}).params, two_stage(DATA))


def test_partitions_keep_their_numbers_and_their_spelling(tmp_path):
    named = DATA.assign(f=DATA.f.map({0: "007", 1: "7", 2: "8"}), era=DATA.t // 7)
    named.to_parquet(tmp_path / "d", partition_cols=["era", "f"])
    fit = fitted(tmp_path / "d", blp.Demand("x + era + p", instruments="w"))
    np.testing.assert_allclose(fit.params, two_stage(named, ["x", "era"]))
    assert set(fit.data["f"]) == {"007", "7", "8"}


def test_spss_labels_and_declared_missing_values(tmp_path):
    holed = DATA.assign(x=DATA.x.mask(DATA.index == 3, -99))
    labels = {"f": {0: "Ford", 1: "Fiat", 2: "Audi"}}
    options = {"variable_value_labels": labels, "missing_ranges": {"x": [-99]}}
    pyreadstat.write_sav(holed, path := tmp_path / "d.sav", **options)
    with pytest.raises(blp.InputError, match="'x' of .* has no value in row 4"):
        fitted(path)
    assert set(fitted(path, where="t > 0").data["f"]) == {"Ford", "Fiat", "Audi"}


def test_labels_that_would_merge_ids_give_way_to_codes(tmp_path):
    DATA.to_stata(path := tmp_path / "d.dta", value_labels={"f": {0: "1"}})
    np.testing.assert_allclose(fitted(path).hhi(), fitted(DATA).hhi())


@pytest.mark.parametrize(("unit", "step"), [("ty", "YS"), ("tq", "QS"), ("tm", "MS"), ("td", "D")])
def test_stata_times_are_their_numbers(unit, step, tmp_path):
    dates = pd.date_range("1960-01-01", periods=20, freq=step)
    DATA.assign(t=dates[DATA.t]).to_stata(path := tmp_path / "d.dta", convert_dates={"t": unit})
    first = 1960 * (unit == "ty")
    fit = fitted(path, blp.Demand(f"x + I(t - {first}) + p", instruments="w"))
    np.testing.assert_allclose(fit.params, two_stage(DATA, ["x", "t"]))
    assert list(fit.hhi().index) == list(range(first, first + 20))


def in_sqlite(path):
    DATA.to_sql("sales", connection := sqlite3.connect(path))
    connection.close()


def in_tar(path):
    DATA.to_csv(inner := path.with_name("d.csv"))
    with tarfile.open(path, "w:gz") as archive:
        archive.add(inner, "d.csv")


OTHERS = {
    "d.mat": ("MATLAB", lambda path: scipy.io.savemat(path, {"p": DATA.p.to_numpy()})),
    "d.npy": ("NumPy", lambda path: np.save(path, DATA.to_numpy())),
    "d.npz": ("NumPy", lambda path: np.savez(path, p=DATA.p)),
    "d.pkl": ("pickle", lambda path: path.write_bytes(pickle.dumps(DATA))),
    "d.json": ("JSON", lambda path: DATA.to_json(path, orient="records")),
    "d.xls": ("HTML", lambda path: DATA.to_html(path)),
    "d.db": ("SQLite", in_sqlite),
    "d.tar.gz": ("tar archive", in_tar),
}


@pytest.mark.parametrize("name", OTHERS)
def test_other_formats_are_named(name, tmp_path):
    kind, write = OTHERS[name]
    write(path := tmp_path / name)
    with pytest.raises(blp.InputError, match=f"{name} is .*{kind}.* CSV"):
        blp.Model(products(path), blp.Demand("p"))


def test_a_folder_without_data(tmp_path):
    with pytest.raises(blp.InputError, match="folder without Parquet files"):
        fitted(tmp_path)


@pytest.mark.parametrize(
    "unused",
    [
        lambda: pl.struct("x", "p"),
        lambda: pl.concat_list("x", "p").list.to_array(2),
        lambda: pl.col("t").cast(pl.Int128),
        lambda: pl.concat_list(pl.col("t").cast(pl.Int128)),
    ],
)
def test_a_polars_column_that_numpy_cannot_hold(unused):
    frame = pl.from_pandas(DATA).with_columns(more=unused())
    np.testing.assert_allclose(fitted(frame).params, two_stage(DATA), rtol=1e-9)


def test_a_polars_id_keeps_all_of_128_bits():
    frame = pl.from_pandas(DATA).with_columns(t=pl.col("t").cast(pl.Int128) + 10**30)
    found = fitted(frame).hhi()
    assert [int(market) - 10**30 for market in found.index] == list(fitted(DATA).hhi().index)


def test_a_parquet_date_that_no_calendar_has(tmp_path):
    frame = pl.from_pandas(DATA).with_columns(until=pl.lit(99991231).cast(pl.Date))
    frame.write_parquet(tmp_path / "d.parquet")
    np.testing.assert_allclose(fitted(tmp_path / "d.parquet").params, two_stage(DATA), rtol=1e-9)


STATISTICAL = [
    ("d.xpt", pyreadstat.write_xport, "DATE9."),
    ("d.sav", pyreadstat.write_sav, "DATE11"),
]


@pytest.mark.parametrize(("name", "write", "as_date"), STATISTICAL)
def test_one_impossible_date_spares_the_other_dates(tmp_path, name, write, as_date):
    days = [datetime.date(2020, 1, 1) + datetime.timedelta(int(t)) for t in DATA.t]
    write(DATA.assign(t=days, until=1e13), tmp_path / name, variable_format={"until": as_date})
    fit = fitted(tmp_path / name)
    np.testing.assert_allclose(fit.params, two_stage(DATA), rtol=1e-9)
    assert {str(market) for market in fit.hhi().index} == set(map(str, days))


@pytest.mark.parametrize(("name", "write"), [each[:2] for each in STATISTICAL])
def test_sas_and_spss_text_falls_back_to_windows_1252(tmp_path, name, write):
    path = tmp_path / name

    def written(frame):
        write(frame, path)
        path.write_bytes(path.read_bytes().replace(b"NestlQQ", "Nestlé€".encode("cp1252")))
        return path

    unused = written(DATA.assign(brand="NestlQQ"))
    np.testing.assert_allclose(fitted(unused).params, two_stage(DATA), rtol=1e-9)
    with pytest.warns(blp.ModelWarning, match="read as Windows-1252"):
        fit = fitted(written(DATA.assign(t=[f"NestlQQ{t}" for t in DATA.t])))
    assert set(fit.hhi().index) == {f"Nestlé€{t}" for t in DATA.t}
