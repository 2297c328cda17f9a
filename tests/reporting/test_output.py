import csv
import io
import json
import re
import shutil
import subprocess
import zipfile
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from support import ROOT, TRUTH, World, products, quietly

import mpecblp as blp

NASTY = "=a_b & <i>c</i> | 5% $x$ #{"


@pytest.fixture(scope="module")
def fit():
    world = World(markets=12)
    data = world.data.rename(columns={"x": NASTY}).assign(
        j=world.data.j.map(lambda j: f"{NASTY}{j}")
    )
    demand = blp.Demand(f"`{NASTY}` + p", instruments="z*", random=[NASTY, "p"])
    return blp.Model(products(data), demand, world.agents).fit()


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts, self.sources = set(), [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.texts.append(text)


@pytest.mark.thorough
def test_the_summary_shows_what_the_fit_holds(fit):
    row = next(line for line in str(fit).splitlines() if line.startswith("beta[p]")).split()[1:]
    z = fit.params["beta[p]"] / fit.std_errors["beta[p]"]
    expected = [
        fit.params["beta[p]"],
        fit.std_errors["beta[p]"],
        z,
        fit.pvalues["beta[p]"],
        *fit.conf_int().loc["beta[p]"],
    ]
    np.testing.assert_allclose(list(map(float, row)), expected, rtol=1e-3, atol=1e-3)
    assert "Hansen's J" in str(fit)
    assert f"beta[{NASTY}]" in Page(fit._repr_html_()).texts


def test_text_stays_text(fit):
    sheet = blp.table({NASTY: fit, "@again": fit})
    header, *rows = csv.reader(io.StringIO(sheet.to_csv()))
    assert header == ["", f"'{NASTY}", "'@again"]
    assert float(rows[0][1]) == fit.params.iloc[0] < 0
    assert {
        len(re.findall(r"(?<!\\)\|", line)) for line in sheet.to_markdown().splitlines()[:12]
    } == {4}
    assert "<i>" not in sheet.to_markdown()
    assert r"=a\_b \& \textless{}i\textgreater{}c" in sheet.to_latex()
    assert "i" not in Page(sheet._repr_html_()).tags


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
def test_the_latex_compiles(fit, tmp_path):
    body = (
        blp.table({NASTY: fit, "[2]": fit}).to_latex()
        + fit.summary().to_latex()
        + blp.table(fit.elasticities(0)).to_latex()
    )
    (tmp_path / "t.tex").write_text(
        f"\\documentclass{{article}}\\begin{{document}}\n{body}\\end{{document}}"
    )
    assert (
        subprocess.run(
            ["pdflatex", "-halt-on-error", "t.tex"], cwd=tmp_path, capture_output=True
        ).returncode
        == 0
    )


@pytest.mark.thorough
def test_the_report_is_self_contained(fit, tmp_path):
    fit.report(tmp_path / "report.html")
    page = Page((tmp_path / "report.html").read_text())
    assert [source[:22] for source in page.sources] == ["data:image/png;base64,"] * 3
    assert not page.tags & {"i", "script", "link"}
    assert f"beta[{NASTY}]" in page.texts


def rich_fit():
    """A fit that uses most of what a saved file must hold."""
    truth = TRUTH | {"pi[x,d]": 0.4, "rho": 0.4, "gamma[1]": 0.3, "gamma[w]": 0.5}
    world = World(
        truth,
        blp.Supply("w", instruments="x", costs="log"),
        markets=14,
        nest="h",
        demographics={"x": "d"},
    )
    data = world.data.assign(
        t=pd.to_datetime(world.data.t, unit="D"), j=world.data.j.map("{:03}".format)
    )
    data.iloc[3, data.columns.get_loc("z2")] = np.nan
    agents = blp.Agents(
        world.agent_data.assign(t=pd.to_datetime(world.agent_data.t, unit="D")),
        weight="mass",
        nodes="nu*",
    )
    demand = blp.Demand("x + p + C(f)", absorb="h", **world.settings)
    with quietly():
        model = blp.Model(
            products(data, missing="drop", ownership={0: {1: 0.1}}), demand, agents, world.supply
        )
        start = {k: v for k, v in truth.items() if k != "beta[1]"}
        return model.fit(
            steps=1, start=start, optimal_instruments=["w", "v"], restrictions="sigma[p] == 0.3"
        )


def figures(fit):
    with quietly():
        after = fit.counterfactual(fit.data.assign(w=fit.data.w + 0.1), merge=[2, 3])
        parts = (
            fit.params,
            fit.std_errors,
            fit.xi,
            fit.own_elasticities(),
            fit.costs(),
            after.prices,
            after.consumer_surplus(),
        )
        return np.concatenate(
            [
                *parts,
                [
                    fit.objective,
                    fit.hansen_test().statistic,
                    fit.distance_test("rho == 0.41").statistic,
                ],
            ]
        )


@pytest.mark.thorough
def test_a_saved_fit_comes_back_whole(tmp_path):
    fit = rich_fit()
    fit.save(tmp_path / "first.blp")
    blp.load(tmp_path / "first.blp").save(tmp_path / "second.blp")
    loaded = blp.load(tmp_path / "second.blp")
    np.testing.assert_allclose(figures(loaded), figures(fit), rtol=1e-9, atol=1e-9)
    assert str(loaded) == str(fit)
    assert loaded.diagnostics == fit.diagnostics
    pd.testing.assert_frame_equal(loaded.data, fit.data)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["first.blp", "second.blp"]


@pytest.mark.thorough
def test_every_released_format_opens():
    fixtures = ROOT / "tests" / "fixtures"
    expected = json.loads((fixtures / "fit-v1.json").read_text())
    np.testing.assert_allclose(
        figures(blp.load(fixtures / "fit-v1.blp")), expected, rtol=1e-6, atol=1e-6
    )


def test_damaged_and_newer_files(fit, tmp_path):
    fit.save(path := tmp_path / "fit.blp")
    whole = path.read_bytes()
    flipped = bytearray(whole)
    flipped[len(whole) // 2] ^= 0xFF
    for content in (whole[:-200], bytes(flipped), b"", b"not a fit"):
        path.write_bytes(content)
        with pytest.raises(blp.InputError, match="damaged"):
            blp.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("manifest.json", '{"format": "mpecblp-fit", "version": 99}')
    with pytest.raises(blp.InputError, match="version 99.*Upgrade"):
        blp.load(path)


def test_a_failed_write_leaves_the_old_file(fit, tmp_path, monkeypatch):
    (path := tmp_path / "fit.blp").write_text("old")

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(blp.InputError, match="No space left"):
        fit.save(path)
    assert [item.read_text() for item in tmp_path.iterdir()] == ["old"]
