import healpy
import numpy as np
import pytest
import xarray as xr
from scipy.special import ndtr
from typer.testing import CliRunner

import gaiastate
from gaiastate.cli.app import app
from gaiastate.products.selection import emulator

WHERE, MAGS = "parallax IS NOT NULL AND ruwe < 1.4", [17, 20.75, 21.25]


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    path = tmp_path_factory.mktemp("grid") / "grid.nc"
    gaiastate.export(None, path, "selection", where=WHERE, nside=4, mags=MAGS)
    return xr.load_dataset(path)


def test_a_pixel_is_the_mean_of_calls_inside_it(grid):
    assert 64 * grid.sizes["healpix"] > emulator.MOST_ANCHORS
    assert (grid.attrs["where"], grid.attrs["format_version"]) == (WHERE, 1)
    pixels = np.arange(3, 192, 12)
    ra, dec = healpy.pix2ang(32, (64 * pixels[:, None] + np.arange(64)).ravel(), nest=True, lonlat=True)
    for mag in MAGS[:2]:
        table = gaiastate.SelectionFunction(WHERE)(ra, dec, mag=mag, draws=True)
        own, draws = grid.sel(healpix=pixels, mag=mag), table["p_selected_draw"].reshape(16, 64, -1).mean(1)
        assert own["p_selected"].values == pytest.approx(
            table["p_selected"].reshape(16, 64).mean(1), abs=0.01
        )
        width = np.ptp(np.quantile(draws, [0.05, 0.95], axis=1), axis=0)
        assert np.mean((own["p_selected_high"] - own["p_selected_low"]) / width) == pytest.approx(1, abs=0.2)
    assert not grid["p_selected_high"].sel(mag=21.25).any()


def test_realisations_from_the_file_have_its_mean_and_interval(grid):
    own, rng = grid.sel(mag=20.75), np.random.default_rng(0)
    y = rng.normal(size=(grid.attrs["n_nodes"], own.sizes["field_mode"], 500))
    z = rng.normal(size=(own.sizes["shared_mode"], 500))
    fields = np.einsum("pk,pc,pckd->pd", own["field_loading"], own["node_weight"], y[own["node"]])
    p = ndtr(own["probit"].values[:, None] + fields + own["shared_loading"].values @ z)
    assert np.abs(p.mean(axis=1) - own["p_selected"]).max() < 0.02
    assert np.abs(np.quantile(p, 0.05, axis=1) - own["p_selected_low"]).mean() < 0.01


def test_healpy_reads_the_commands_file(grid, tmp_path):
    words = ["export", "--format", "selection", "--where", WHERE, "--nside", "1", "--mags", "20.5:21:0.25"]
    done = CliRunner().invoke(app, [*words, "-o", str(tmp_path / "grid.fits")])
    assert done.exit_code == 0, done.output
    found, header = healpy.read_map(tmp_path / "grid.fits", field=1, nest=True, h=True)
    assert (dict(header)["mags"], dict(header)["where"]) == ("20.5,20.75,21", WHERE)
    assert found == pytest.approx(grid["p_selected"].sel(mag=20.75).values.reshape(12, 16).mean(1), abs=0.06)


@pytest.mark.parametrize(
    ("name", "kind", "options", "message"),
    [
        ("a.csv", "selection", {}, "must end in .nc"),
        ("a.nc", "selection", {"nside": 3}, "power of two"),
        ("a.nc", "selection", {"nside": 256}, "15 magnitudes at most"),
        ("a.nc", "selection", {"mags": [19, 18]}, "rising"),
        ("a.nc", "selection", {"start": 1700}, "takes no start"),
        ("a.nc", "selection", {"where": "parallax > 1"}, "true parallax"),
        ("a.nc", "netcdf", {"where": WHERE}, "takes no where"),
        ("", "selection", {}, "is a folder"),
    ],
)
def test_a_refusal_writes_nothing(tmp_path, name, kind, options, message):
    with pytest.raises(gaiastate.InputError, match=message):
        gaiastate.export(None, tmp_path / name, kind, **options)
    assert not list(tmp_path.iterdir())
