import numpy as np
import pandas as pd
import pytest
from astropy import units
from astropy.table import Table
from scipy import stats

import gaiastate
from gaiastate import InputError, InputWarning, observe, predict
from gaiastate.products.epochs import observe as module
from gaiastate.products.epochs.solution import Abscissae, solve
from gaiastate.spacecraft import orbit, transit_id
from gaiastate.spacecraft.directions import MAS, Stars, local_triad, unit_vectors
from tests.commands import command as command

PARAMETERS = ("parallax", "pmra", "pmdec")
ONE = {"mag": 14, "colour": 1}


@pytest.fixture(scope="module")
def stars(sky):
    rng = np.random.default_rng(0)
    motion = dict(zip(PARAMETERS, rng.uniform(1, 30, (3, 300)), strict=True))
    return pd.DataFrame({"ra": sky[0], "dec": sky[1], "phot_g_mean_mag": 17.0, "bp_rp": 1.0} | motion)


@pytest.fixture(scope="module")
def mock(stars):
    return observe(stars, seed=3)


def same(first, second):
    return first.colnames == second.colnames and first.to_pandas().equals(second.to_pandas())


def test_solutions_have_unit_pulls_and_the_catalogues_errors(stars, mock):
    expected, sources = gaiastate.Predictor().catalogue(stars), mock.sources.to_pandas()
    for name in PARAMETERS:
        pulls = (sources[name] - stars[name]) / sources[f"{name}_error"]
        assert stats.kstest(pulls.dropna(), "norm").pvalue > 0.001
        assert (sources[f"{name}_error"] / expected[f"{name}_error"].value).median() == pytest.approx(
            1, abs=0.06
        )
    assert sources["ruwe"].mean() == pytest.approx(1, abs=0.01)
    assert sources["matched_transits"].sum() == len(mock.epochs)


def test_faint_stars_errors_allow_for_the_transits_that_they_lose(stars):
    errors = observe(stars, mag=20.7).sources["parallax_error"].value
    expected = gaiastate.Predictor().catalogue(stars, mag=20.7)["parallax_error"].value
    assert np.nanmedian(errors / expected) == pytest.approx(1, abs=0.12)


def test_abscissae_are_the_stars_direction_from_gaia_along_the_scan():
    star = {"ra": [40.0], "dec": [-35.0], "parallax": [300.0], "pmra": [900.0], "pmdec": [-500.0]}
    epochs, sources = observe(Table(star | {"ref_epoch": [2000.0]}), release="dr4", **ONE)
    t = epochs["obs_time_tcb"].value / 86400e9
    years = 10 + (t + epochs["obs_time_bary_corr"].value / 86400e9) / 365.25
    east, north, _ = local_triad(40, -35)
    moved = years[:, None] * (900 * east - 500 * north) - 300 * orbit.position(t)
    angle = np.radians(epochs["scan_pos_angle"].value)
    expected = moved @ east * np.sin(angle) + moved @ north * np.cos(angle)
    assert epochs["centroid_pos_al"].value == pytest.approx(expected, abs=0.3)
    fitted = unit_vectors(sources["ra"][0], sources["dec"][0]) / MAS
    assert [fitted @ east, fitted @ north] == pytest.approx([900 * 17.5, -500 * 17.5], abs=0.1)


def test_the_solution_of_the_means_is_that_of_all_the_ccds():
    rng, n = np.random.default_rng(0), 40
    angle, factor, years = rng.uniform(-3, 3, n), rng.uniform(-1, 1, n), np.linspace(-1.4, 1.4, n)
    error = rng.uniform(0.1, 0.3, n)
    x = np.sin(9 * years)[:, None] + 3 * error[:, None] * rng.standard_normal((n, 9))
    design = np.array([np.sin(angle), np.cos(angle), factor, years * np.sin(angle), years * np.cos(angle)]).T
    whitened = np.repeat(design / (3 * error[:, None]), 9, axis=0)
    best, chi2, *_ = np.linalg.lstsq(whitened, (x / (3 * error[:, None])).ravel())
    z = stats.norm.ppf(stats.chi2.cdf((x.var(axis=1) / error**2).sum(), 8 * n))
    data = Abscissae(np.zeros(n, int), x.mean(axis=1), error, angle, factor, years, np.full(n, 9))
    found = solve(data, Stars([10, 20], 0), 9, np.array([z, 0]))
    ruwe = np.sqrt(chi2[0] / (9 * n - 5))
    assert [found[name][0] for name in (*PARAMETERS, "ruwe")] == pytest.approx([*best[2:], ruwe], rel=1e-4)
    formal = np.linalg.inv(whitened.T @ whitened)[2, 2] ** 0.5
    assert found["parallax_error"][0] == pytest.approx(formal * ruwe, rel=1e-4)
    assert np.isnan([found[name][1] for name in ("ra", "parallax_error", "ruwe")]).all()


def test_an_offset_is_projected_on_the_scan_and_leaves_the_noise_alone(tmp_path):
    def circle(t):
        return 2e-3 * np.cos(t / 20) * units.arcsec, 2 * np.sin(t / 20)

    plain, moved = observe(10, 20, **ONE), observe(10, 20, offset=circle, **ONE)
    t, angle = plain.epochs["obs_time_tcb"].value / 86400e9, np.radians(plain.epochs["scan_pos_angle"].value)
    shift = (moved.epochs["centroid_pos_al"] - plain.epochs["centroid_pos_al"]).value
    assert shift == pytest.approx(2 * np.sin(angle + t / 20), abs=0.002)
    assert plain.sources["ruwe"][0] < 1.2 < 5 < moved.sources["ruwe"][0]
    grid = np.arange(1600, 2800, 0.2)
    Table([grid, *circle(grid)], names=["t_bary", "east", "north"]).write(tmp_path / "orbit.ecsv")
    from_file = observe(10, 20, offset=tmp_path / "orbit.ecsv", **ONE).epochs["centroid_pos_al"]
    assert from_file.value == pytest.approx(moved.epochs["centroid_pos_al"].value, abs=1e-3)


def test_all_stars_share_the_seeds_draw_of_gaias_state():
    for seed, release in ((7, "dr3"), (108, "dr4")):
        options = {"mag": [20.2] * 400, "release": release}
        chances = predict(10, 20, mag=20.2, release=release, calibration="none", draws=True)
        epochs = observe(10, 20, colour=1, seed=seed, calibration="none", **options).epochs
        t = transit_id.decode(epochs["transit_id"].value).t_gaia
        seen = np.bincount(np.searchsorted(chances["t_gaia"].value, t - 1e-4), minlength=len(chances))
        likelihood = stats.binom.logpmf(seen[:, None], 400, chances["p_draw"].value).sum(axis=0)
        assert likelihood.argmax() == seed % 100


def test_faint_stars_have_the_predicted_counts_over_seeds(stars):
    faint = stars[:100].assign(phot_g_mean_mag=20.75)
    counts = np.array([observe(faint, seed=seed).sources["matched_transits"] for seed in range(12)])
    expected = gaiastate.Predictor().counts(faint)
    z = (counts - expected["n_mean"].value) / expected["n_sd"].value
    assert z.mean() == pytest.approx(0, abs=0.2)
    assert z.std() == pytest.approx(1, abs=0.15)


def test_photometry_has_the_predicted_errors_and_usable_epochs(stars, mock):
    epochs, expected = mock.epochs.to_pandas(), predict(stars, errors=True)
    assert (~epochs["variability_flag_g_reject"]).sum() == pytest.approx(expected["p_usable"].sum(), rel=0.02)
    for band, prefix in (("g", "g_transit"), ("bp", "bp"), ("rp", "rp")):
        error = 1.0857 * epochs[f"{prefix}_flux_error"] / epochs[f"{prefix}_flux"]
        assert error.median() == pytest.approx(expected[f"{band}_error"][0], rel=0.03)
    assert (epochs["bp_mag"] - epochs["rp_mag"]).median() == pytest.approx(1, abs=0.01)
    pulls = (
        (epochs["g_transit_mag"] - 17) * epochs["g_transit_flux"] / epochs["g_transit_flux_error"] / 1.0857
    )
    assert stats.median_abs_deviation(pulls.dropna(), scale="normal") == pytest.approx(1.05, abs=0.07)


def test_a_light_curve_sets_the_magnitudes_and_the_detections(stars, mock):
    assert same(observe(stars, seed=3, light_curve=lambda t: 17).epochs, mock.epochs)

    def fading(t, source_id):
        return np.where(t < 2200, 14 + source_id / 100, np.inf)

    epochs = observe(stars, light_curve=fading).epochs.to_pandas()
    assert 2190 < epochs["g_transit_time"].max() < 2200.001
    assert (epochs["g_transit_mag"] - 14 - epochs["source_id"] / 100).abs().median() < 0.003


def test_the_seed_alone_fixes_the_result(stars, mock, monkeypatch):
    monkeypatch.setattr(module, "_STARS_PER_CHUNK", 70)
    monkeypatch.setenv("GAIASTATE_THREADS", "1")
    assert all(map(same, observe(stars, seed=3), mock))
    assert not np.isin(observe(stars[:5], seed=4).sources["parallax"], mock.sources["parallax"]).any()
    twins = observe(10, 20, mag=[15, 15], colour=1).sources
    assert twins["parallax"][0] != twins["parallax"][1]


@pytest.mark.parametrize("ending", ["parquet", "csv", "fits"])
def test_the_commands_files_go_through_prepare(stars, mock, command, ending):
    stars[:40].to_csv("stars.csv", index=False)
    words = ["-i", "stars.csv", "-o", f"mock.{ending}", "--solutions", "fits.ecsv", "--seed", 3]
    status, out, _ = command("observe", *words)
    expected = mock.epochs[mock.epochs["source_id"] <= 40]
    assert (status, f"{len(expected):,} epochs of 40 stars" in out) == (0, True)
    assert Table.read("fits.ecsv")["parallax"].value == pytest.approx(mock.sources["parallax"][:40].value)
    result = gaiastate.prepare(f"mock.{ending}", "run", sources="fits.ecsv")
    assert (result["release"], result.get("simulated", False)) == ("dr3", ending != "csv")
    assert pd.read_parquet("run/flags.parquet")["detected"].sum() == pytest.approx(len(expected), abs=5)


def test_stars_that_cannot_be_observed_are_told_apart():
    with pytest.warns(InputWarning, match="n_unknown"):
        epochs, sources = observe(10, 20, mag=[np.nan, 25, 5], colour=1)
    epochs.sort("g_transit_mag")
    assert set(epochs["source_id"]) == {3}
    assert (sources["n_unknown"] > 0).tolist() == [True, False, False]
    assert sources["errors_extrapolated"].tolist() == [False, False, True]
    assert observe(10, 20, mag=25, colour=1).epochs.colnames == epochs.colnames


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"mag": None}, "no G"),
        ({"seed": -1}, "seed"),
        ({"offset": lambda t: t}, "two arrays"),
        ({"offset": lambda t: (t * np.nan, 0)}, "not finite"),
        ({"offset": (1, 2)}, "a function of t_bary"),
        ({"offset": {"time": [2000.0], "east": [1.0]}}, "no north column"),
        ({"offset": {"t_bary": [2000.0] * 2, "east": [1.0, 2], "north": [0.0, 0]}}, "two offsets"),
    ],
)
def test_bad_arguments_are_refused(options, words):
    with pytest.raises(InputError, match=words):
        observe(10, 20, **ONE | options)


def test_the_command_spares_its_inputs(command, tmp_path):
    (tmp_path / "orbit.csv").write_text(text := "time,east,north\n1600,0,0\n2800,1,1\n")
    given = ("observe", 10, -20, "--mag", 15, "--offset", "orbit.csv", "-o", "mock.csv")
    for name, words in (
        ("orbit.csv", "also an input"),
        ("mock.csv", "two outputs"),
        ("a.txt", "no format"),
        ("orbit.csv/a.csv", "cannot write"),
    ):
        status, _, error = command(*given, "--solutions", name)
        assert (status, words in error) == (1, True)
    assert [path.name for path in tmp_path.iterdir()] == ["orbit.csv"]
    assert command(*given)[0] == 0
    assert (tmp_path / "orbit.csv").read_text() == text
