"""Rebuild the shipped calibrations and the map of source density, from the real rows in $GAIASTATE_DATA.

    python scripts/build_calibration.py

Run it whenever the shipped fit or attitude changes. DR2 has too few uncut rows for a model of the share, so
it takes DR3's, with regressions of its own for the other columns.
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
from gaiastate.models.catalogue.sky import DENSITY_FILE, DENSITY_STEP
from gaiastate.products.provenance import SHIPPED_CALIBRATIONS
from gaiastate.products.selection.calibrate import fit_rows, usable_rows, write_calibration
from gaiastate.products.transits.setting import Setting
from gaiastate.state.calibration import Calibration

DATA = Path(os.environ.get("GAIASTATE_DATA", Path(__file__).parents[2] / "shared" / "data")) / "catalogue"
# In BP − RP. Most of DR2's selected rows are nearby red dwarfs, which have twice an ordinary star's errors.
REDDEST = 2.0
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


def for_dr2(calibration: Calibration, rows: pd.DataFrame) -> Calibration:
    """A DR3 calibration, with the regressions that need no uncut sample fitted to these rows of DR2."""
    rows, scans = usable_rows(rows, Setting("dr2", calibration="none"), len(rows))
    attrs = {**calibration.attrs, "release": "dr2"}
    own = fit_relations(scans, rows)._replace(
        precise=calibration.relations.precise, clustering=calibration.relations.clustering
    )
    return calibration._replace(relations=own, attrs=attrs)


def main() -> str | None:
    """Write the three files."""
    np.save(DENSITY_FILE, density_map())
    calibration, trace = fit_rows(real_rows("dr3"), Setting(calibration="none"), "the real rows")
    print(dict(calibration.attrs))
    if not calibration.attrs["converged"]:
        return f"NOT CONVERGED, so nothing was written: {calibration.attrs['problems']}"
    calibration = calibration._replace(attrs={**calibration.attrs, **CREDIT})
    write_calibration(calibration, trace, SHIPPED_CALIBRATIONS["dr3"])
    write_calibration(for_dr2(calibration, real_rows("dr2")), None, SHIPPED_CALIBRATIONS["dr2"])
    return None


if __name__ == "__main__":
    sys.exit(main())
