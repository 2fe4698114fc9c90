"""The rows of `gaia_source` that Gaia would publish for a simulated population.

They are drawn from the same model of a row as a `SelectionFunction` sums over. One seed is one draw of the
posterior and one realisation of the fields' effects, so a mock's stars share their errors as real ones do.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from astropy.table import Table

from gaiastate.errors import InputError, notice
from gaiastate.models.catalogue.cuts import COLUMNS, Interval
from gaiastate.models.catalogue.fields import field_realisation
from gaiastate.models.catalogue.generative import FIELDS
from gaiastate.models.catalogue.published_row import PARALLAX_NOISE
from gaiastate.models.catalogue.row import ASTROMETRY, N_DRAWS
from gaiastate.models.catalogue.scans import CORRELATIONS, ERRORS, errors_and_correlations, unit_covariance
from gaiastate.models.noise.photometry import photometry
from gaiastate.parallel import map_threads
from gaiastate.products.arguments import as_seed
from gaiastate.products.columns import labelled_table
from gaiastate.products.positions import Columns, Targets
from gaiastate.products.selection.row_setting import RowSetting
from gaiastate.products.transits.pieces import joined, same_columns

_STARS_PER_CHUNK = 2048  # each chunk has its own random stream, so another size gives other rows
_PARALLAX_FIRST = [2, 0, 1, 3, 4]
_SCATTER = sum(share * scatter**2 for share, scatter in PARALLAX_NOISE) ** 0.5  # over the stated error
_MEASURED = "as measured; NaN is null"
_DESCRIBED: dict[str, tuple[str | None, str]] = {
    **dict.fromkeys(
        ("ra", "dec"), ("deg", "ICRS at ref_epoch; as measured if there is a parallax, else true")
    ),
    "ref_epoch": ("yr", "of the position"),
    "parallax": ("mas", _MEASURED),
    **dict.fromkeys(("pmra", "pmdec"), ("mas / yr", _MEASURED)),
    **dict.fromkeys(("parallax_over_error", "ruwe"), (None, _MEASURED)),
    "visibility_periods_used": (None, "groups of transits that are over four days apart"),
    **{f"phot_{band}_mean_mag": ("mag", _MEASURED) for band in ("g", "bp", "rp")},
    **{f"phot_{band}_mean_flux_over_error": (None, _MEASURED) for band in ("g", "bp", "rp")},
    "bp_rp": ("mag", _MEASURED),
    **dict.fromkeys(("radial_velocity", "radial_velocity_error"), ("km / s", _MEASURED)),
    "has_xp_continuous": (None, "1 or 0; NaN if the release has no model of it"),
}
_ORDER = (
    *("ra", "dec", "parallax", "pmra", "pmdec", *ERRORS, "parallax_over_error", *CORRELATIONS),
    *("visibility_periods_used", "ruwe", "phot_g_mean_mag", "phot_bp_mean_mag", "phot_rp_mean_mag", "bp_rp"),
    *(f"phot_{band}_mean_flux_over_error" for band in ("g", "bp", "rp")),
    *("radial_velocity", "radial_velocity_error", "has_xp_continuous"),
)


def mock_catalogue(
    stars: Any,
    dec: Any = None,
    *,
    mag: Any = None,
    colour: Any = None,
    seed: int = 0,
    neighbours: Any = None,
    **options: Any,
) -> Table:
    """The rows of `gaia_source` that Gaia would publish for some true stars, under the archive's names.

    Args:
        stars, dec, mag: The stars and their true G, as for `predict`. A table's `parallax`, `pmra`, `pmdec`
            and `radial_velocity` are taken as true, and as zero where they are missing.
        colour: One true BP − RP, or one for each star; replaces a table's `bp_rp`. A star that has none is
            given the colour of a random published star like it.
        seed: The same stars and seed give the same rows.
        neighbours: The sources around the stars, as for `SelectionFunction`. The stars do not crowd one
            another unless they are given here too.
        options: Those of `Predictor`, such as `release`.

    Returns:
        A row for each star that is published. Its `source_id` is the star's, or else its place in the list.
    """
    parts, meta = mock_parts(stars, dec, mag=mag, colour=colour, seed=seed, neighbours=neighbours, **options)
    return mock_table(joined(parts), meta)


def mock_table(columns: Columns, meta: dict[str, Any]) -> Table:
    """Mock rows, with their units."""
    return labelled_table(columns, meta, _DESCRIBED)


def mock_parts(
    stars: Any, dec: Any = None, *, mag: Any, colour: Any, seed: int, neighbours: Any, **options: Any
) -> tuple[Iterator[Columns], dict[str, Any]]:
    """The columns of `mock_catalogue` in pieces, and their `meta`, which the first piece completes."""
    seed = as_seed(seed)
    rows = RowSetting(neighbours, **options)
    meta = rows.meta | {"seed": seed, "simulated": "these rows are a mock, not Gaia's"}
    if rows.model.unknown:
        meta["not_modelled"] = ", ".join(column for column in COLUMNS if column in rows.model.unknown)
    pieces = rows.targets(stars, dec, mag, _STARS_PER_CHUNK, meta, colour, velocity=True)
    return same_columns(map_threads(partial(_published_rows, rows, seed), _numbered(pieces))), meta


def _numbered(pieces: Iterator[Targets]) -> Iterator[tuple[int, Targets]]:
    stars = with_mag = 0
    for number, targets in enumerate(pieces):
        stars, with_mag = stars + len(targets.mag), with_mag + np.isfinite(targets.mag).sum()
        yield number, targets
    if stars and not with_mag:
        raise InputError("the stars have no G: give --mag (mag=), or a column phot_g_mean_mag")


def _published_rows(rows: RowSetting, seed: int, piece: tuple[int, Targets]) -> Columns:
    number, targets = piece
    model, rng, scans = rows.model, np.random.default_rng([seed, 1, number]), rows.setting.scans(targets)
    stars = rows.stars(targets, scans)._replace(parallax=targets.stars.parallax)
    if np.isnan(model.mean_probability(stars, {})).any():
        notice("some stars give no row because they have no G, or one that the model does not cover")
    fields = field_realisation(targets.stars.ra, targets.stars.dec, len(FIELDS), seed)
    row = model.draw_rows(stars, fields, seed % N_DRAWS, rng)
    in_solution = model.relations.chances(scans)[1][ASTROMETRY]
    covariance = unit_covariance(scans, in_solution, model.relations.weight_terms)
    row |= _astrometry(row, targets, covariance, rows.meta["ref_epoch"], rng)
    _, row["phot_bp_mean_mag"], row["phot_rp_mean_mag"] = np.where(
        np.isnan(row["bp_rp"]), np.nan, photometry().magnitudes(row["phot_g_mean_mag"], row["bp_rp"])
    )
    assert targets.velocity is not None
    noise = row["radial_velocity_error"] * rng.standard_normal(len(stars.mag))
    row["radial_velocity"] = np.nan_to_num(targets.velocity) + noise

    columns = {name: values for name, values in targets.labels.items() if name not in ("ra", "dec")}
    columns["ref_epoch"] = np.full(len(stars.mag), rows.meta["ref_epoch"], np.float32)
    columns |= {name: row[name].astype(float if name in ("ra", "dec") else np.float32) for name in _ORDER}
    # No real row shows the error of a radial velocity at a G where stars have none.
    modelled = COLUMNS.keys() - model.unknown - {"radial_velocity_error"}
    columns["extrapolated"] = rows.extrapolated(targets, stars, dict.fromkeys(modelled, Interval(0, 1)))
    return {name: values[row["published"]] for name, values in columns.items()}


def _astrometry(
    row: Columns, targets: Targets, covariance: np.ndarray, epoch: float, rng: np.random.Generator
) -> Columns:
    """The other four parameters, given the parallax that was drawn, and the correlations of all five.

    With the parallax first, the scores (measured − true) / error are L u, for the Cholesky factor L of their
    correlations. The first of the independent u is the parallax's own score, and the others scatter as much.
    """
    true, errors = targets.stars, np.column_stack([row[name] for name in ERRORS])
    solved = np.isfinite(errors[:, 2]) & np.isfinite(covariance[:, 0, 0])
    covariance = np.where(solved[:, None, None], covariance, np.eye(5))
    sd, correlations = errors_and_correlations(covariance)
    matrix = (covariance / sd[:, None] / sd[..., None])[:, _PARALLAX_FIRST][..., _PARALLAX_FIRST]
    u = _SCATTER * rng.standard_normal(errors.shape)
    u[:, 0] = (row["parallax"] - true.parallax) / errors[:, 2]
    scores = np.einsum("sij,sj->si", np.linalg.cholesky(matrix), u)[:, np.argsort(_PARALLAX_FIRST)]
    east, north, _, pmra, pmdec = (errors * scores).T
    ra, dec = true.places(epoch, np.nan_to_num(east), np.nan_to_num(north))
    found = {"ra": ra, "dec": dec, "pmra": true.pmra + pmra, "pmdec": true.pmdec + pmdec}
    return found | dict(zip(CORRELATIONS, np.where(solved, correlations.T, np.nan), strict=True))
