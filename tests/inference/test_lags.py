"""Standard errors and tests under moments in innovations and in differences."""

import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from support import quietly

import mpecblp as blp
from mpecblp.reporting.archive import read_archive

NAMES = {"market": ["city", "year"], "period": "year", "share": "s", "price": "p", "product": "j"}
KINDS = ["unadjusted", "robust", "clustered"]
DIFFERENCED = blp.Demand(
    "0 + p", instruments=["1", "w", "lag(w)", "lag(v, 2)"], moments="differenced"
)


def panel(seed, cities=20, years=8, phi=0.5, holes=0.1):
    """Logit with a price coefficient of −1, six products a city, and some rows missing."""
    rng = np.random.default_rng(seed)
    series = 6 * cities

    def persistent(coefficient, spread):
        rows = [spread * rng.normal(size=series) / np.sqrt(1 - coefficient**2)]
        for _ in range(years - 1):
            rows.append(coefficient * rows[-1] + spread * rng.normal(size=series))
        return np.ravel(rows)

    year, place = np.divmod(np.arange(years * series), series)
    data = pd.DataFrame({"year": year, "series": place, "city": place // 6, "j": place % 6})
    data["xi"] = persistent(phi, 0.15)
    data["w"] = persistent(0.7, 0.4)
    data["v"] = 0.5 * data.xi + 0.02 * rng.normal(size=len(data))
    data["p"] = 4 + data.w + data.v
    data = data[rng.random(len(data)) >= holes].reset_index(drop=True)
    odds = np.exp(2 - data.p + data.xi)
    data["s"] = odds / (1 + odds.groupby([data.year, data.city]).transform("sum"))
    data["delta"] = np.log(odds)
    return data


def lagged(data, column, periods=1):
    by_key = data.set_index(["series", "year"])[column]
    return by_key.reindex(zip(data.series, data.year - periods, strict=True)).to_numpy()


def fitted(data, demand, cluster=None, **options):
    products = blp.Products(data, cluster=cluster, **NAMES)
    return blp.Model(products, demand).fit(method="nfxp", starts=1, **options)


def innovations(lag="lag(p)", **more):
    return blp.Demand(
        "p", instruments=["w", "lag(w)", lag, "lag(s)"], moments="innovations", **more
    )


def test_innovations_are_two_stage_least_squares_on_the_rows_with_a_lag():
    data = panel(0)
    fit = fitted(data, innovations(), steps=1, covariance="unadjusted", dof_correction=True)
    constant, price, phi = fit.params
    before = {name: lagged(data, name) for name in ("w", "p", "s", "delta")}
    rows = np.isfinite(before["p"])
    ones = np.ones(len(data))
    z = np.column_stack([ones, data.w, before["w"], before["p"], before["s"]])[rows]
    xi_before = before["delta"] - constant - price * before["p"]
    e = (data.delta - constant - price * data.p - phi * xi_before).to_numpy()[rows]
    slopes = np.column_stack([(1 - phi) * ones, data.p - phi * before["p"], xi_before])[rows]
    predicted = z @ np.linalg.lstsq(z, slopes)[0]
    np.testing.assert_allclose(predicted.T @ e, 0, atol=1e-6)
    cov = e @ e / (rows.sum() - 3) * np.linalg.inv(predicted.T @ predicted)
    np.testing.assert_allclose(fit.cov, cov, rtol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_nothing_depends_on_the_origin_of_a_lag(kind):
    data = panel(1)
    found = []
    for lag in ("lag(p)", "lag(I(p + 500))"):
        fit = fitted(data, innovations(lag), covariance=kind, weighting=kind)
        assert fit.concerns == []
        tests = fit.hansen_test(), fit.robust_test("phi[xi] == 0.5")
        strengths = *fit.identification()["F"], *fit.first_stage()["F"]
        found.append([*fit.params, *fit.std_errors, *strengths, *(x.statistic for x in tests)])
    np.testing.assert_allclose(*found, rtol=1e-4)


@pytest.mark.parametrize("kind", ["unadjusted", "clustered"])
def test_rows_without_a_moment_change_nothing(kind):
    data = panel(2)
    lone = panel(3, cities=40).query("year == 3").eval("city = city + 100")
    found = []
    for frame in (data, pd.concat([data, lone], ignore_index=True)):
        fit = fitted(frame, innovations(), covariance=kind, steps=1, dof_correction=True)
        found.append([*fit.params, *fit.std_errors, *fit.identification()["F"]])
    np.testing.assert_allclose(*found, rtol=1e-6 if kind == "unadjusted" else 1e-3)


def differenced_parts(data, fit):
    """In the rows with two lags: z, the differenced innovation, and its slopes."""
    price, phi = fit.params
    data = data.assign(xi=data.delta - price * data.p)
    change = {name: data[name] - lagged(data, name) for name in ("xi", "p")}
    earlier = {name: lagged(data, name) - lagged(data, name, 2) for name in ("xi", "p")}
    rows = np.isfinite(earlier["xi"])
    z = np.column_stack([np.ones(len(data)), data.w, lagged(data, "w"), lagged(data, "v", 2)])
    slopes = np.column_stack([change["p"] - phi * earlier["p"], earlier["xi"]])
    e = (change["xi"] - phi * earlier["xi"]).to_numpy()
    return data[rows], z[rows], e[rows], slopes[rows]


def test_differences_are_clustered_by_series_by_default():
    data = panel(4)
    fit = fitted(data, DIFFERENCED, steps=1, center=False)
    kept, z, e, slopes = differenced_parts(data, fit)
    predicted = z @ np.linalg.lstsq(z, slopes)[0]
    sums = pd.DataFrame(predicted * e[:, None]).groupby(kept.series.to_numpy()).sum().to_numpy()
    bread = np.linalg.inv(predicted.T @ predicted)
    np.testing.assert_allclose(fit.cov, bread @ sums.T @ sums @ bread, rtol=1e-6)
    default = fitted(data, DIFFERENCED)
    declared = fitted(data, DIFFERENCED, "series", covariance="clustered", weighting="clustered")
    np.testing.assert_allclose(default.cov, declared.cov, rtol=1e-6)
    np.testing.assert_allclose(default.objective, declared.objective, rtol=1e-6)
    assert default.concerns == declared.concerns == []


def test_unadjusted_differences_have_the_covariance_of_arellano_and_bond():
    data = panel(5, cities=10, years=30)
    fit = fitted(data, DIFFERENCED, steps=1, covariance="unadjusted")
    kept, z, _, slopes = differenced_parts(data, fit)
    series = kept.series.to_numpy()
    year = kept.year.to_numpy()
    neighbours = (series[:, None] == series) & (np.abs(year[:, None] - year) == 1)
    predicted = z @ np.linalg.lstsq(z, slopes)[0]
    bread = np.linalg.solve(predicted.T @ predicted, predicted.T)
    ratio = fit.cov.to_numpy() / (bread @ (2 * np.eye(len(z)) - neighbours) @ bread.T)
    np.testing.assert_allclose(ratio, ratio[0, 0], rtol=1e-6)
    assert ratio[0, 0] == pytest.approx(0.15**2, rel=0.1)


@pytest.mark.thorough
@pytest.mark.parametrize(("cities", "years"), [(20, 8), (1, 200)])
def test_the_errors_of_differences_match_the_spread_of_the_estimates(cities, years):
    with quietly():
        fits = [
            fitted(panel(seed, cities, years, phi=0.3, holes=0.02), DIFFERENCED)
            for seed in range(80)
        ]
    ratios = np.median([f.std_errors for f in fits], 0) / np.std([f.params for f in fits], 0)
    np.testing.assert_allclose(ratios, 1, atol=0.2)
    assert sum(fit.hansen_test().pvalue < 0.05 for fit in fits) <= 10


@pytest.mark.parametrize(
    ("demand", "cities", "kind", "cure"),
    [
        (DIFFERENCED, 20, "clustered", "keeps each series together"),
        (DIFFERENCED, 2, "robust", "too few series"),
        (innovations(more_moments={"levels": ["w"]}), 20, "unadjusted", 'covariance="robust"'),
    ],
)
def test_serial_correlation_that_is_left_out_is_a_concern(demand, cities, kind, cure):
    with quietly():
        fit = fitted(panel(6, cities), demand, covariance=kind)
    (concern,) = (each for each in fit.concerns if each.kind == "serial_correlation")
    assert cure in concern


def test_the_iia_test_refuses_instruments_of_innovations():
    with pytest.raises(blp.InputError, match="moments in innovations"):
        fitted(panel(0), innovations()).iia_test()


def test_a_saved_fit_has_its_moments_in_the_released_basis(tmp_path):
    data = panel(7)
    fit = fitted(data, DIFFERENCED)
    fit.save(tmp_path / "fit")
    _, z, e, _ = differenced_parts(data, fit)
    whole = np.column_stack([np.ones(len(data)), data.w, lagged(data, "w"), lagged(data, "v", 2)])
    whole[np.isnan(whole[:, 2]), 2:] = 0  # a second lag is the lag of the first
    whole = np.nan_to_num(whole)
    expected = np.linalg.solve(np.linalg.cholesky(whole.T @ whole), z.T @ e)
    stored = read_archive(tmp_path / "fit")[1]["estimate"]["moments"]
    np.testing.assert_allclose(stored, expected, atol=1e-9)
    loaded = blp.load(tmp_path / "fit")
    np.testing.assert_allclose(loaded.weighting_matrix, fit.weighting_matrix, rtol=1e-8)
    np.testing.assert_allclose(loaded.identification(), fit.identification(), rtol=1e-8)


def test_an_older_file_of_differences_asks_for_a_new_fit(tmp_path):
    fitted(panel(7), DIFFERENCED).save(tmp_path / "new")
    with zipfile.ZipFile(tmp_path / "new") as new, zipfile.ZipFile(tmp_path / "old", "w") as old:
        for name in new.namelist():
            part = new.read(name)
            if name == "manifest.json":
                part = json.dumps(json.loads(part) | {"version": 5})
            old.writestr(name, part)
    with pytest.warns(blp.ModelWarning, match="Fit the model again"):
        blp.load(tmp_path / "old")
