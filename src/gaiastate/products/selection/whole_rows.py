"""From rows of `gaia_source` to a calibration's regressions of what a published row holds."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from gaiastate.models.catalogue.crowding import crowding
from gaiastate.models.catalogue.generative import RowModel
from gaiastate.models.catalogue.neighbours import Neighbours
from gaiastate.models.catalogue.scans import Scans
from gaiastate.models.catalogue.sky import circle_around, covers, patch_of, source_density
from gaiastate.models.catalogue.summary import Stars as RowStars
from gaiastate.models.catalogue.summary import Summary
from gaiastate.products.positions import Targets
from gaiastate.products.transits.setting import Setting
from gaiastate.spacecraft.directions import Stars
from gaiastate.state.calibration import Calibration

if TYPE_CHECKING:
    from gaiastate.fits.catalogue.regressions import Sample

_WIDEST_FIELD = 2.0  # degrees of radius
_MOST_ROWS, _ROWS_AT_A_TIME = 250_000, 4096


def with_fields(rows: pd.DataFrame) -> pd.DataFrame:
    """One sample's rows, with each one's `field`: the whole of a compact sample, or else a patch."""
    ra, dec = rows["ra"].to_numpy(), rows["dec"].to_numpy()
    *middle, radius = circle_around(ra, dec)
    own = -1 - round(middle[0]) % 360 - 360 * round(middle[1] + 90)  # samples at one place are one field
    return rows.assign(field=own if radius < _WIDEST_FIELD else patch_of(ra, dec))


def fit_whole_rows(
    calibration: Calibration,
    rows: pd.DataFrame,
    setting: Setting,
    draws: int | None,
    seed: int,
    loosen: bool = False,
) -> tuple[Calibration, dict[str, xr.DataTree]]:
    """The calibration with its regressions updated, and their traces.

    Args:
        rows: From `with_fields`, in random order.
        loosen: As for `fit_regressions`.
    """
    from gaiastate.fits.catalogue.fit import verdict
    from gaiastate.fits.catalogue.regressions import fit_regressions

    model = RowModel(setting.release.name, *calibration[:2], calibration.regressions, calibration.n_rows)
    regressions, sampled = fit_regressions(model, sample_of(rows, setting, model), draws, seed, loosen)
    attrs = {
        **calibration.attrs,
        **verdict({key: one.checks for key, one in sampled.items()}, calibration.attrs),
    }
    attrs["regressions_fitted"] = ", ".join(sampled) or "none"
    return calibration._replace(regressions=regressions, attrs=attrs), {
        key: one.trace for key, one in sampled.items()
    }


def sample_of(rows: pd.DataFrame, setting: Setting, model: RowModel, most: int = _MOST_ROWS) -> "Sample":
    """At most so many rows whose transits all have a probability, as stars of their published G and colour.

    Their neighbours are the rows of the samples that were not selected on having a parallax.
    """
    from gaiastate.fits.catalogue.regressions import Sample, evenly

    def place(table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return table["ra"].to_numpy(), table["dec"].to_numpy(), table["phot_g_mean_mag"].to_numpy()

    complete = rows["has_parallax"].notna() & ~np.asarray(rows.get("cut", False))
    neighbours = Neighbours(*place(rows[complete])) if complete.any() else None
    rows = rows.assign(complete=complete)[covers(rows["phot_g_mean_mag"])]
    rows = rows[evenly(rows, source_density(*place(rows)[:2]), most)]
    pieces = (rows[first : first + _ROWS_AT_A_TIME] for first in range(0, len(rows), _ROWS_AT_A_TIME))
    parts = [model.summarise(scans_of(piece, setting)) for piece in pieces]
    summary, (ra, dec, mag) = Summary._make(map(np.concatenate, zip(*parts, strict=True))), place(rows)
    alone = RowStars(
        summary, crowding(ra, dec, mag), mag, rows["bp_rp"].to_numpy(), rows["parallax"].to_numpy()
    )
    measured = crowding(ra, dec, mag, neighbours)
    among = alone._replace(crowding=measured._replace(covered=measured.covered & rows["complete"].to_numpy()))
    return Sample(rows, alone, among).select(summary.transits[:, 0] > 0)


def scans_of(rows: pd.DataFrame, setting: Setting) -> Scans:
    """The transits of the stars that have these rows."""
    astrometry = (rows[column].to_numpy() for column in ("ra", "dec", "parallax", "pmra", "pmdec"))
    stars = Stars(*astrometry, ref_epoch=setting.release.ref_epoch)  # type: ignore[misc]
    return setting.scans(Targets({}, stars, rows["phot_g_mean_mag"].to_numpy(), np.zeros((len(rows), 4))))
