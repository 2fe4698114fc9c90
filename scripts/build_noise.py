"""Refit the noise of one transit to the real epochs and catalogue rows in $GAIASTATE_DATA.

    python scripts/build_noise.py

A quarter of the stars with light curves are left out, for benchmarks/validate_observe.py. Run this again
after scripts/build_calibration.py, on whose astrometric errors it builds.
"""

import gzip
import io
import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from astropy.io import votable
from scipy.special import ndtr
from scipy.stats import binom

from gaiastate.fits.star_sample import in_sample
from gaiastate.models.catalogue.scans import transit_weights
from gaiastate.models.noise.astrometry import ASTROMETRY_FILE, COLOUR_MAGS, PIVOT
from gaiastate.models.noise.photometry import (
    BANDS,
    COLOURS,
    MAG_PER_LOG_FLUX,
    MAGS,
    PERIOD_DAYS,
    PHOTOMETRY_FILE,
    SCORES,
    ZERO_POINTS,
    Photometry,
)
from gaiastate.products.provenance import shipped_calibration
from gaiastate.products.transits.predict import Predictor
from gaiastate.spacecraft import transit_id
from gaiastate.spacecraft.directions import Stars
from gaiastate.spacecraft.releases import RELEASES
from gaiastate.spacecraft.transits import find_transits

DATA = Path(os.environ.get("GAIASTATE_DATA", Path(__file__).parents[2] / "shared" / "data"))
FITTED_SHARE = 0.75
LEAST_EPOCHS, LEAST_ROWS = 200, 5  # beside a knot, for it to count as measured
UNUSUAL = 1e-3  # a period has its own rate of rejections if chance would give so many less often than this
# Fainter than this, the catalogue's scatter is cut short, since it drops the transits of least flux.
FAINTEST_SCATTER = {"g": 21, "bp": 20, "rp": 19}


def stars_of(path: str, fitted: bool) -> pd.DataFrame:
    """The rows of the fitted stars, or of the others."""
    table = pd.read_parquet(DATA / path)
    return table[in_sample(table["source_id"].to_numpy(), FITTED_SHARE) == fitted]


def real_epochs(fitted: bool) -> dict[str, pd.DataFrame]:
    """Each band's epochs that were not rejected: `source_id`, G as `g`, `colour`, `mag` and `error`."""
    lyrae, quasars = (
        stars_of(f"dr3_{name}.parquet", fitted) for name in ("rrlyrae/epochs_wide", "quasars/epochs")
    )
    lyrae = lyrae[lyrae["variability_flag_g_reject"] == "false"]
    error = MAG_PER_LOG_FLUX * lyrae["g_transit_flux_error"] / lyrae["g_transit_flux"]
    both = pd.concat([lyrae.assign(g_transit_mag_error=error), quasars], join="inner", ignore_index=True)
    g = both["g_transit_mag"]
    epochs = {"g": both[["source_id"]].assign(g=g, colour=np.nan, mag=g, error=both["g_transit_mag_error"])}

    table = stars_of("bp_rp/epochs.parquet", fitted)
    fluxes = table[["g_transit_flux", "bp_flux", "rp_flux"]]
    kept = ~table[[f"variability_flag_{band}_reject" for band in BANDS]].fillna(True).any(axis=1)
    table = table[kept & (fluxes > 0).all(axis=1)]
    g, bp, rp = (ZERO_POINTS - 2.5 * np.log10(fluxes.loc[table.index].to_numpy())).T
    for band, mag in (("bp", bp), ("rp", rp)):
        error = MAG_PER_LOG_FLUX * table[f"{band}_flux_error"] / table[f"{band}_flux"]
        epochs[band] = table[["source_id"]].assign(g=g, colour=bp - rp, mag=mag, error=error)
    return {band: table[table["error"] > 0] for band, table in epochs.items()}


def catalogue_rows() -> pd.DataFrame:
    """DR3's rows with a colour."""
    rows, more = (
        pd.read_parquet(DATA / "catalogue" / f"{name}.parquet") for name in ("dr3", "dr3_more_columns")
    )
    numbers = rows.join(more.filter(like="phot_")).select_dtypes("number").astype(float)
    return numbers.assign(selected=rows["kind"] == "selected").dropna(subset="bp_rp")


def nearest_knot(x: np.ndarray, knots: np.ndarray) -> np.ndarray:
    return np.searchsorted((knots[1:] + knots[:-1]) / 2, x)


def median_curve(x: np.ndarray, y: np.ndarray, knots: np.ndarray, least: int) -> np.ndarray:
    """The broken line from which y's median departure is zero beside each knot; NaN where points are few."""
    knot = nearest_knot(x, knots)
    used = np.bincount(knot, minlength=len(knots)) >= least
    members, line = [np.flatnonzero(knot == k) for k in np.flatnonzero(used)], np.zeros(used.sum())
    for _ in range(8):
        residual = y - np.interp(x, knots[used], line)
        line += [np.median(residual[own]) for own in members]
    return np.where(used, np.interp(knots, knots[used], line), np.nan)


def filled(values: np.ndarray, knots: np.ndarray = MAGS) -> np.ndarray:
    """A curve, with its nearest known values where it is NaN."""
    return np.interp(knots, knots[np.isfinite(values)], values[np.isfinite(values)])


def fit_band(band: str, epochs: pd.DataFrame, rows: pd.DataFrame) -> dict[str, np.ndarray]:
    """One band's tables.

    Brighter than the epochs, the error follows the catalogue's scatter. Fainter, it is constant in flux.
    """
    mag, y = epochs["mag"].to_numpy(float), np.log(epochs["error"].to_numpy(float))
    stated = median_curve(mag, y, MAGS, LEAST_EPOCHS)
    first, last = np.flatnonzero(np.isfinite(stated))[[0, -1]]

    # Red stars often vary, and so do those of the selected samples, which alone have the brightest stars.
    rows = rows[(rows["bp_rp"] < 1.5) & (~rows["selected"] | (rows["phot_g_mean_mag"] < 9.5))]
    transits = rows[f"phot_{band}_n_obs"] / (9 if band == "g" else 1)  # G's count is of CCDs
    scatter = np.log(
        MAG_PER_LOG_FLUX * np.sqrt(transits) / rows[f"phot_{band}_mean_flux_over_error"]
    ).dropna()
    scatter = median_curve(
        rows[f"phot_{band}_mean_mag"][scatter.index].to_numpy(), scatter.to_numpy(), MAGS, LEAST_ROWS
    )
    log_ratio = filled(np.where(FAINTEST_SCATTER[band] >= MAGS, scatter - stated, np.nan)).clip(0)
    stated[:first] = (filled(scatter) - log_ratio)[:first]
    stated[last:] = stated[last] + (MAGS[last:] - MAGS[last]) / MAG_PER_LOG_FLUX

    residual, knot = y - np.interp(mag, MAGS, stated), nearest_knot(mag, MAGS).clip(first, last)
    quantiles = np.array([np.quantile(residual[knot == k], ndtr(SCORES)) for k in range(first, last + 1)])
    return {
        "log_error": stated,
        "scatter": np.exp(log_ratio),
        "quantiles": quantiles[np.arange(len(MAGS)).clip(first, last) - first],
        "measured": MAGS[[first, last]],
    }


def real_rejections(fitted: bool) -> tuple[np.ndarray, np.ndarray]:
    """RR Lyrae detections' times at Gaia, and (2, detection) whether G is absent, or there but rejected."""
    table = stars_of("dr3_rrlyrae/epochs_wide.parquet", fitted)
    absent = table["g_transit_flux"].isna()
    rejected = ~absent & (table["variability_flag_g_reject"] == "true")
    return transit_id.decode(table["transit_id"].to_numpy()).t_gaia, np.array([absent, rejected])


def fit_rejections(t: np.ndarray, outcomes: np.ndarray) -> dict[str, np.ndarray]:
    """Each outcome has one rate, except in the periods that have far more of it."""
    period = (t // PERIOD_DAYS).astype(int)
    index = period - period.min()
    trials, rates = np.bincount(index), []
    for outcome in outcomes:
        count, usual = np.bincount(index, outcome), np.ones(len(trials), bool)
        for _ in range(3):
            rate = count[usual].sum() / trials[usual].sum()
            usual = binom.sf(count - 1, trials, rate) > UNUSUAL
        rates.append(np.append(np.where(usual, rate, count / (trials + 1)), outcome.mean()))
    absent, rejected = rates
    return {
        "first_period": period.min(),
        "rejections": np.column_stack([absent, np.minimum(rejected, 1 - absent)]),
    }


def fit_photometry(rows: pd.DataFrame) -> Photometry:
    epochs = real_epochs(fitted=True)
    bright = rows[(rows["phot_bp_mean_mag"] < 17) & rows["bp_rp"].between(-0.5, 5.5)]
    g_less_rp = (bright["phot_g_mean_mag"] - bright["phot_rp_mean_mag"]).to_numpy()
    bands = [fit_band(band, epochs[band], rows) for band in BANDS]
    return Photometry(
        g_less_rp=median_curve(bright["bp_rp"].to_numpy(), g_less_rp, COLOURS, LEAST_ROWS),
        **{name: np.array([band[name] for band in bands]) for name in bands[0]},
        **fit_rejections(*real_rejections(fitted=True)),
    )


def prerelease_transits() -> pd.DataFrame:
    """DR4's pre-release transits that ESA's solutions use, with the `weight` (mas⁻²) of their used CCDs."""
    text = gzip.decompress((DATA / "layouts" / "dr4_prerelease_epoch_astrometry.xml.gz").read_bytes())
    table = votable.parse_single_table(io.BytesIO(text), verify="ignore").to_table(use_names_over_ids=True)
    table = table[[bool(np.ma.filled(used, False).any()) for used in table["used_by_agis_al"]]]
    used, error, angle = (
        np.ma.filled(np.ma.stack(table[name]), 0)
        for name in ("used_by_agis_al", "centroid_pos_error_al", "scan_pos_angle")
    )
    transits = table["source_id", "ra0", "dec0", "g_mag", "parallax_factor_al"].to_pandas()
    transits["g_mag"] = transits.groupby("source_id")["g_mag"].transform("median")
    return transits.assign(
        t_gaia=transit_id.decode(np.asarray(table["transit_id"])).t_gaia,
        scan_angle=angle[np.arange(len(angle)), used.argmax(axis=1)],
        weight=(np.where(used, error, np.inf) ** -2.0).sum(axis=1),
    )


def fit_colours(rows: pd.DataFrame) -> np.ndarray:
    """`Astrometry.log_colour`, from rows with a good solution."""
    rows = rows[(rows["ruwe"] < 1.4) & (rows["phot_g_mean_mag"] < 20)]
    mag, colour = rows["phot_g_mean_mag"].to_numpy(), rows["bp_rp"].to_numpy()
    expected = Predictor().catalogue(rows["ra"], rows["dec"], mag=mag)["parallax_error"].value
    y, knot = np.log(rows["parallax_error"].to_numpy() / expected), nearest_knot(mag, COLOUR_MAGS)
    classes = ((knot == k) & np.isfinite(y) for k in range(len(COLOUR_MAGS)))
    return np.array([filled(median_curve(colour[own], y[own], COLOURS, 30), COLOURS) for own in classes])


def fit_prerelease(transits: pd.DataFrame) -> dict[str, np.ndarray]:
    """`line` and `scatter`. Each star's σ is that which gives its transits their real total weight."""
    terms, span, stars = shipped_calibration("dr3").relations.weight_terms, RELEASES["dr4"], []
    for _, real in transits.groupby("source_id"):
        ra, dec, mag = real[["ra0", "dec0", "g_mag"]].iloc[0]
        found = find_transits(Stars(ra, dec), span.start, span.end, margin=60)
        nearest = np.abs(np.subtract.outer(real["t_gaia"].to_numpy(), found.t_gaia)).argmin(axis=1)
        w = transit_weights(found, np.full(len(found.star), mag), terms)[nearest]
        stars.append((mag, np.log(w.sum() / real["weight"].sum()) / 2, np.log(w / real["weight"]).std() / 2))
    table = pd.DataFrame(stars, columns=["mag", "log_sigma", "scatter"])
    bright, classes = table[table["mag"] < 13], table.groupby(np.digitize(table["mag"], [13, 16])).mean()
    line = np.polyfit(bright["mag"] - PIVOT, bright["log_sigma"], 1)
    return {"line": line, "scatter": classes[["mag", "scatter"]].to_numpy().T}


def main() -> None:
    rows = catalogue_rows()
    np.savez_compressed(PHOTOMETRY_FILE, **fit_photometry(rows)._asdict())
    np.savez(ASTROMETRY_FILE, log_colour=fit_colours(rows), **fit_prerelease(prerelease_transits()))


if __name__ == "__main__":
    if not DATA.is_dir():
        sys.exit("no real Gaia data: set GAIASTATE_DATA")
    main()
