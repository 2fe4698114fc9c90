"""Rebuild the shipped calibrations and the map of source density, from the real rows in $GAIASTATE_DATA.

    python scripts/build_calibration.py

Run it whenever the shipped fit or attitude changes. DR2 has too few uncut rows for a model of the share, so
it takes DR3's, with relations of its own for the counts and the errors.
"""

import os
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from astropy import units
from astropy_healpix import HEALPix

from gaiastate.errors import InputWarning
from gaiastate.fits.catalogue.relations import fit_relations
from gaiastate.inputs.readers.catalogue_rows import read_rows
from gaiastate.models.catalogue.published_row import BP_FLUX, G_FLUX, RP_FLUX
from gaiastate.models.catalogue.regression import WITH_NEIGHBOURS
from gaiastate.models.catalogue.sky import DENSITY_FILE, DENSITY_STEP
from gaiastate.products.provenance import SHIPPED_CALIBRATIONS
from gaiastate.products.selection.calibrate import fit_rows, usable_rows, write_calibration
from gaiastate.products.selection.whole_rows import fit_whole_rows, with_fields
from gaiastate.products.transits.setting import Setting
from gaiastate.state.calibration import SHARES_TRACE, Calibration

DATA = Path(os.environ.get("GAIASTATE_DATA", Path(__file__).parents[2] / "shared" / "data")) / "catalogue"
# In BP − RP. Most of DR2's selected rows are nearby red dwarfs, which have twice an ordinary star's errors.
REDDEST = 2.0
LOCAL_DENSITIES = [10, 30, 100, 200, 300, 450]  # rows with a parallax for each square arcminute
BRIGHT = 11.0  # the uncut samples have too few stars brighter than this
# Samples that were selected on place or motion, and so hold ordinary stars; and one that holds variables.
ORDINARY, VARIABLE = ("m67", "ngc188", "ngc6791_field", "ngc6819_field"), ("ay20_allsky",)
CREDIT = {"credit": "ESA/Gaia/DPAC"}


def density_map() -> np.ndarray:
    """Log density at every whole degree of dec and ra, interpolated between the HEALPix pixels' counts."""
    counts, pixels = pd.read_parquet(DATA / "dr3_density.parquet"), HEALPix(32, order="nested")
    values = np.log10(counts.sort_values("healpix")["to_g19"].to_numpy() / pixels.pixel_area.to_value("deg2"))
    ra, dec = np.meshgrid(np.arange(361) % 360, np.arange(-90, 91))
    smooth = pixels.interpolate_bilinear_lonlat(ra * units.deg, dec * units.deg, values)
    return np.rint(smooth / DENSITY_STEP).astype(np.uint8)


def real_rows(release: str) -> pd.DataFrame:
    """All rows in random order, with their `field` and `kind`, and `cut` where the cuts are unknown."""
    tables = [rows := pd.read_parquet(DATA / f"{release}.parquet")]
    if release == "dr2":
        ordinary = (rows["kind"] == "random") | (rows["bp_rp"] <= REDDEST)
        tables = [rows[ordinary], pd.read_parquet(DATA / "dr2_inner_plane.parquet")]
    samples = (sample for rows in tables for sample in rows.groupby(["field", "kind"]))
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        parts = [read_rows(rows, release).assign(field=field, kind=kind) for (field, kind), rows in samples]
    rows = pd.concat(parts, ignore_index=True).sample(frac=1, random_state=0)
    return rows.assign(cut=rows["kind"] == "selected")


def whole_rows() -> pd.DataFrame:
    """DR3's rows for the regressions of a whole row, in random order, with their sample's `name` and `kind`.

    A value is blank where the way in which its sample was selected could bias it.
    """
    first = pd.read_parquet(DATA / "dr3.parquet").join(
        pd.read_parquet(DATA / "dr3_more_columns.parquet").drop(columns=["source_id", "field"])
    )
    fields, spectra, globulars = (
        pd.read_parquet(DATA / f"{name}.parquet") for name in ("dr3_fields", "dr3_rv_xp", "edr3_globulars")
    )
    globulars = globulars.sample(frac=1, random_state=0).assign(kind="globular", parallax=0.0)
    crowded = np.digitize(globulars["local_density_per_arcmin2"], LOCAL_DENSITIES)
    globulars = globulars.assign(field="globular " + globulars["field"]).groupby(["field", crowded]).head(250)
    spectra = spectra[~spectra["field"].isin(fields["field"]) & (spectra["field"] != "ra45_dec0")]
    tables = first, fields, spectra, globulars
    samples = (sample for rows in tables for sample in rows.groupby(["field", "kind"]))
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        parts = [
            _unbiased(rows.dropna(subset="phot_g_mean_mag"), name, kind) for (name, kind), rows in samples
        ]
    rows = pd.concat(parts, ignore_index=True)
    rows = rows.iloc[np.argsort(rows["cut"].to_numpy(), kind="stable")].drop_duplicates("source_id")
    return rows.sample(frac=1, random_state=0).reset_index(drop=True)


def _unbiased(table: pd.DataFrame, name: str, kind: str) -> pd.DataFrame:
    """One sample. One with unknown cuts serves for spectra, bright stars and red stars' errors."""
    cut = kind in ("selected", "members")
    rows = with_fields(read_rows(table, "dr3")).assign(name=name, kind=kind, cut=cut or kind == "globular")
    rows = rows.join(table.filter(["source_id", "local_density_per_arcmin2"]).reset_index(drop=True))
    if kind == "globular":
        return rows.assign(has_parallax=np.nan, needs_parallax=True)
    if cut:
        faint = rows["phot_g_mean_mag"] > BRIGHT
        rows.loc[
            faint | (kind == "members"), ["has_parallax", "has_colour", "ruwe", "visibility_periods_used"]
        ] = np.nan
        rows.loc[faint & ~(rows["bp_rp"] > 3) & (name not in ORDINARY), "parallax_error"] = np.nan
        rows.loc[(faint | (name in VARIABLE)) & (name not in ORDINARY), [G_FLUX, BP_FLUX, RP_FLUX]] = np.nan
        rows = rows[rows["bp_rp"].notna() | (rows["has_colour"] == 0)]
    return rows


def for_dr2(calibration: Calibration, rows: pd.DataFrame) -> Calibration:
    """A DR3 calibration, with the relations that need no uncut sample fitted to these rows of DR2."""
    rows, scans = usable_rows(rows, Setting("dr2", calibration="none"), len(rows))
    attrs = {**calibration.attrs, "release": "dr2"}
    own = fit_relations(scans, rows)._replace(
        precise=calibration.relations.precise, clustering=calibration.relations.clustering
    )
    return calibration._replace(
        relations=own, attrs=attrs, regressions=calibration.row_model("dr2").regressions
    )


def with_dr2s_fluxes(calibration: Calibration, rows: pd.DataFrame, draws: int | None = None) -> Calibration:
    """From `for_dr2`, with the errors of the fluxes refitted. DR2's rows were selected on all else."""
    fluxes = [G_FLUX, BP_FLUX, RP_FLUX]
    others = ["has_parallax", "has_rv", "parallax_error", "radial_velocity_error", "visibility_periods_used"]
    rows = pd.concat(with_fields(sample) for _, sample in rows.dropna(subset=fluxes).groupby("field"))
    rows = rows.assign(**dict.fromkeys([*others, "has_colour"], np.nan)).sample(frac=1, random_state=0)
    kept = {
        key: fitted
        for key, fitted in calibration.regressions.items()
        if key not in [name + WITH_NEIGHBOURS for name in fluxes]
    }
    setting = Setting("dr2", calibration="none")
    return for_anywhere(
        fit_whole_rows(calibration._replace(regressions=kept), rows, setting, draws, 0, True)[0]
    )


def for_anywhere(calibration: Calibration) -> Calibration:
    """Without the effects of the fitted fields, so that every place is predicted as a held-out one is."""
    regressions = {
        key: fitted._replace(own_fields=fitted.own_fields[:0], own_effects=fitted.own_effects[:, :0])
        for key, fitted in calibration.regressions.items()
    }
    return calibration._replace(regressions=regressions)


def main() -> str | None:
    """Write the three files."""
    np.save(DENSITY_FILE, density_map())
    setting, dr2 = Setting(calibration="none"), real_rows("dr2")
    calibration, trace = fit_rows(real_rows("dr3"), setting, "the real rows")
    calibration, traces = fit_whole_rows(calibration, whole_rows(), setting, None, 0)
    calibration = for_anywhere(calibration._replace(attrs={**calibration.attrs, **CREDIT}))
    older = with_dr2s_fluxes(for_dr2(calibration, dr2), dr2)
    print(dict(calibration.attrs))
    if not older.attrs["converged"]:
        return f"NOT CONVERGED, so nothing was written: {older.attrs['problems']}"
    write_calibration(calibration, {SHARES_TRACE: trace} | traces, SHIPPED_CALIBRATIONS["dr3"])
    write_calibration(older, {}, SHIPPED_CALIBRATIONS["dr2"])
    return None


if __name__ == "__main__":
    sys.exit(main())
