"""Ids stay what they were, missing marks are missing, and no numeral is guessed."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from raw_data import DEMAND, fitted, sales, two_stage
from support import products

import mpecblp as blp

DATA = sales()


@pytest.mark.parametrize("column", ["t", "f"])
@pytest.mark.parametrize("mark", ["#N/A", ".a", "NaN", "NULL", "NA", "None", "-", "#REF!", "\\N"])
def test_a_mark_among_numbered_ids_is_missing(column, mark, tmp_path):
    holed = DATA.astype({column: object})
    holed.loc[[2, 9], column] = mark
    holed.to_csv(path := tmp_path / "d.csv", index=False)
    for source, place in ((path, "lines 4, 11"), (holed, "rows 2, 9")):
        with pytest.raises(blp.InputError, match=f"'{column}' of .* has no value in {place}"):
            fitted(source)
    with pytest.warns(blp.ModelWarning, match="Dropped 2"):
        assert fitted(path, missing="drop").data[column].dtype == np.int64


def test_among_words_only_na_and_none_are_ids():
    named = DATA.assign(f=DATA.f.map({0: "EU", 1: "NA", 2: "None"}))
    np.testing.assert_allclose(fitted(named).hhi(), fitted(DATA).hhi())
    for mark in ("#N/A", "nan", "NULL", ".b"):
        with pytest.raises(blp.InputError, match="'f' of .* has no value"):
            fitted(named.replace("None", mark))


SPELLINGS = {
    "beyond 2^53": [str(2**53 + k) for k in range(3)],
    "beyond 2^64": [str(2**64 + k) for k in range(3)],
    "trailing zero": ["1.1", "1.10", "1.2"],
    "exponent": ["1e3", "1000", "1"],
    "leading zero": ["007", "7", "07"],
    "thousands comma": ["1", "1,000", "2"],
    "thousands point": ["1", "1.000", "2"],
}


@pytest.mark.parametrize("kind", SPELLINGS)
def test_distinct_ids_stay_distinct(kind, tmp_path):
    named = DATA.assign(f=np.array(SPELLINGS[kind])[DATA.f])
    named.to_csv(tmp_path / "d.csv", index=False)
    named.to_excel(tmp_path / "d.xlsx", index=False)
    for source in (named, tmp_path / "d.csv", tmp_path / "d.xlsx"):
        np.testing.assert_allclose(fitted(source).hhi(), fitted(DATA).hhi())


def test_large_ids_beside_a_missing_one(tmp_path):
    large = DATA.assign(f=pd.array(2**60 + DATA.f.to_numpy()))
    large.loc[4, "f"] = None
    plain = pa.Table.from_pandas(large).replace_schema_metadata()
    pl.from_arrow(plain).write_parquet(tmp_path / "d.parquet")
    large.to_csv(tmp_path / "d.csv", index=False)
    for source in (large, plain, pl.from_arrow(plain), tmp_path / "d.parquet", tmp_path / "d.csv"):
        with pytest.warns(blp.ModelWarning, match="Dropped 1"):
            assert fitted(source, missing="drop").data["f"].nunique() == 3


def test_an_id_that_is_also_a_number_survives_in_the_data():
    fit = fitted(DATA.assign(t=2**53 + DATA.t), where="t > 0")
    assert fit.data["t"].nunique() == DATA.t.nunique()


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float32[pyarrow]"])
def test_single_precision_ids(dtype):
    fit = fitted(DATA.assign(t=(DATA.t + 0.1).astype(dtype)), where="t <= 7.1")
    assert list(fit.hhi().index) == [k + 0.1 for k in range(8)]
    with pytest.warns(blp.ModelWarning, match="distinct ids may have merged"):
        fit = fitted(DATA.assign(f=(123456792.0 + 8 * DATA.f).astype(dtype)))
    assert fit.data["f"].min() == 123456792


def in_thousandths(mark):
    """Whole numbers but for prices of three decimals, so that no number settles the mark."""
    whole = DATA.assign(q=(1e6 * DATA.s).round(), x=(99 * DATA.x).round(), w=(99 * DATA.w).round())
    whole = whole.astype(dict.fromkeys("qxw", int))[["t", "j", "f", "q", "x", "w", "p"]]
    written = whole.assign(p=[f"{p:.3f}".replace(".", mark) for p in whole.p])
    return written, two_stage(whole.assign(s=whole.q / 1e6, p=whole.p.round(3)))


SOLD = {"share": None, "quantity": "q", "market_size": 1e6}


@pytest.mark.parametrize(
    ("mark", "sep", "more"),
    [
        (",", ",", {}),
        (",", ";", {"t": lambda d: [f"2021.{t + 1:02}" for t in d.t]}),
        (",", ",", {"month": "2021.01"}),
        (",", ";", {"engine": "1.6"}),
        (",", "\t", {"engine": "1.6"}),
        (".", ";", {"j": lambda d: [f"{j},5" for j in d.j]}),
    ],
)
def test_ids_and_dates_do_not_settle_the_decimal_mark(mark, sep, more, tmp_path):
    written, right = in_thousandths(mark)
    written.assign(**more).to_csv(path := tmp_path / "d.csv", sep=sep, index=False)
    with pytest.raises(blp.InputError, match="line 2 could have a decimal mark or a thousands"):
        fitted(path, **SOLD)
    np.testing.assert_allclose(fitted(path, **SOLD, read={"decimal": mark}).params, right)


@pytest.mark.parametrize(
    ("mark", "sep", "more"), [(".", ",", {}), (",", ";", {"tax": "0,25"}), (".", ",", {"a": "0.5"})]
)
def test_what_does_settle_it(mark, sep, more, tmp_path):
    written, right = in_thousandths(mark)
    if more:
        written["q"] = [f"{q:,}".replace(",", ",."[mark == ","]) for q in written.q]
    written.assign(**more).to_csv(path := tmp_path / "d.csv", sep=sep, index=False)
    np.testing.assert_allclose(fitted(path, **SOLD).params, right)


@pytest.mark.parametrize(("sep", "mark"), [(",", "."), (";", ",")])
def test_a_long_file_is_checked_to_its_end(sep, mark, tmp_path):
    long = sales(markets=400)
    lines = long.to_csv(index=False, sep=sep, decimal=mark).splitlines()
    path = tmp_path / "d.csv"

    def model(at, line):
        path.write_text("\n".join([*lines[:at], line, *lines[at + 1 :]]))
        return blp.Model(products(path), DEMAND)

    fit = model(2000, f"\n{sep * 7}\n{lines[2000]}").fit()
    np.testing.assert_array_equal(fit.data[["s", "p"]], long[["s", "p"]])
    for line, message in (
        (lines[2000] + f"{sep}1", "Line 2001 .* has 9 cells"),
        (lines[2000].rpartition(sep)[0], "Line 2001 .* has 7 cells"),
        ("17", "Line 2001 .* has 1 cells"),
        (sep.join(["NA"] * 8), "no value in line 2001"),
        (lines[2000] + "x", "in line 2001 is not a number"),
    ):
        with pytest.raises(blp.InputError, match=message):
            model(2000, line)


def test_ids_that_grow_longer_down_a_file(tmp_path):
    long = sales(markets=80)
    names = [f"m{t}" if t < 70 else f"a much longer name, no. {t}" for t in long.t]
    long.assign(t=names, j=[f"product no. {j}" for j in long.j]).to_csv(path := tmp_path / "d.csv")
    fit = fitted(path)
    assert list(fit.data["t"]) == names
    np.testing.assert_allclose(fit.params, two_stage(long))


@pytest.mark.parametrize(
    ("stray", "message"), [("1.5", "mixes"), ("0.123", "mixes"), (".a", "no value")]
)
def test_digit_groups_are_checked_in_every_row(stray, message, tmp_path):
    long = sales(markets=80).assign(p=lambda d: (1000 * d.p).round(2))
    prices = long.p.map("{:,.2f}".format).str.translate(str.maketrans(".,", ",."))
    options = {"path_or_buf": tmp_path / "d.csv", "sep": ";", "decimal": ",", "index": False}
    long.assign(p=prices).to_csv(**options)
    np.testing.assert_array_equal(fitted(tmp_path / "d.csv").data["p"], long.p)
    long.assign(p=prices.mask(long.index == 400, stray)).to_csv(**options)
    with pytest.raises(blp.InputError, match=message):
        fitted(tmp_path / "d.csv")


def test_stray_quotes_hide_no_row(tmp_path):
    text = DATA.assign(note="12Q pizza", other="Q").to_csv(index=False)
    for written in (text.replace(",Q", ",a"), text.replace(",Q", ',6"')):
        (path := tmp_path / "d.csv").write_text(written.replace("Q", '"'))
        np.testing.assert_allclose(fitted(path).params, two_stage(DATA))


@pytest.mark.parametrize("suffix", ["csv", "dta"])
def test_a_guessed_code_page_is_mentioned(suffix, tmp_path):
    names = ["Škoda", "Łada", "Fiat"]
    garbled = [name.encode("cp1250").decode("latin-1") for name in names]
    named, path = DATA.assign(f=np.array(garbled)[DATA.f]), tmp_path / f"d.{suffix}"
    if suffix == "csv":
        named.to_csv(path, index=False, encoding="latin-1")
    else:
        named.to_stata(path, write_index=False, version=114)
    with pytest.warns(blp.ModelWarning, match="read as Windows-1252.*encoding"):
        fitted(path)
    assert set(fitted(path, read={"encoding": "cp1250"}).data["f"]) == set(names)
