"""When Gaia scanned a star, and how likely each transit was to be published (Section 5 of the paper)."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from gaiastate.errors import InputError, notice
from gaiastate.parallel import map_threads
from gaiastate.products.columns import labelled_table
from gaiastate.products.positions import Columns, Targets, read_targets
from gaiastate.products.provenance import averaged_covariates
from gaiastate.products.selection.neighbours import neighbours_record, read_neighbours
from gaiastate.products.transits.errors import TransitNoise
from gaiastate.products.transits.pieces import joined, same_columns
from gaiastate.products.transits.setting import Setting
from gaiastate.products.transits.tables import (
    catalogue_calibration,
    catalogue_columns,
    count_columns,
    distribution_columns,
    transit_columns,
)
from gaiastate.products.transits.timeline import Timeline
from gaiastate.spacecraft.scan_windows import scan_windows

_STARS_PER_CHUNK, _STARS_PER_CHUNK_OF_DRAWS = 4096, 512
_VARYING_STARS_PER_CHUNK = 32  # with a light curve, each transit has draws of a share of its own
_SURE_OF_A_SPECTRUM = 15.0  # G
_NO_SPECTRA = (
    "the sample spectroscopy counts G-band detections, in the spectrometer's rows and times. It does not "
    "count spectra: no spectrum is taken beyond G_RVS = 16.2, and DR3 has few radial velocities beyond G = 15"
)


def predict(
    stars: Any,
    dec: Any = None,
    *,
    mag: Any = None,
    draws: bool = False,
    gaia_position: bool = False,
    light_curve: Any = None,
    start: Any = None,
    end: Any = None,
    only: Any = None,
    errors: bool = False,
    colour: Any = None,
    **options: Any,
) -> Table:
    """Every crossing of Gaia's focal plane by some stars, with the probability that each gave a detection.

    Args:
        stars: A SkyCoord, or a list of them; a table, a row of one, a file or a `StarList`; text such as
            "22h54m51.68s -51d11m44.19s"; or right ascensions, as degrees, angles or sexagesimal text.
        dec: The declinations, if `stars` holds right ascensions.
        mag: One G magnitude, or one for each star. By default, the table's `phot_g_mean_mag`.
        draws: Add `p_draw`, the joint posterior draws. Draw i is the same state of Gaia in every call.
        gaia_position: Add `gaia_x`, `gaia_y` and `gaia_z`, Gaia's barycentric ICRS position in au.
        light_curve: A G that changes: a function of an array of `t_bary`, or a table or file with a time and
            a `mag`, which is interpolated. The function also gets `source_id`, or another column of the
            transits' geometry, if it has a parameter of that name; the table may have a `source_id` or a
            `name`. Where the curve gives no G, `mag` applies. This adds the column `mag`.
        start, end: Keep the transits with start <= `t_bary` < end. Each is a date, a `Time`, a JD, an MJD or
            a `t_bary`.
        only: Keep the transits for which a function, called as `light_curve` is, returns true; or those
            in the windows of a table or file with `start` and `end`.
        errors: Add the median errors `g_error`, `bp_error`, `rp_error` (mag) and `al_error` (mas);
            `p_usable`, the chance of an epoch whose G is not rejected; and `errors_extrapolated`.
        colour: For the errors: one BP − RP, or one for each star. By default, the table's `bp_rp`.
        options: Those of `Predictor`, such as `release` and `run`.

    Returns:
        A row for each crossing, by star and then by time. Its `meta` says what was applied.
    """
    in_time = {"light_curve": light_curve, "start": start, "end": end, "only": only}
    added = {"draws": draws, "gaia_position": gaia_position, "errors": errors}
    return Predictor(**options).transits(stars, dec, mag=mag, colour=colour, **added, **in_time)


class Predictor:
    """A pointing, a fit and gap lists, loaded once. The methods take stars as `predict` does.

    Args:
        release: dr2, dr3, dr4 or mission. By default the run's, or dr3.
        run: A run folder whose fit, and attitude if it has one, replace the shipped ones.
        model: Which of the run's fits to use: a built-in model's, or the name of your own. By default the
            best of the built-in ones. If it has covariates, the stars must be a list with a column for each.
        geometry: The fields' places across scan: "measured", or "nominal" as in ESA's forecast tool.
        sample: Also apply ESA's gap list for "astrometry", "photometry" or "spectroscopy". DR2 takes the
            photometry list by default, unless the fit is of DR2 itself.
        gaps: A further gap list, a file or a table.
        pointing: "inferred" (the shipped attitude), "commanded" or a pointing file. By default a run's own;
            otherwise the inferred attitude, or with the nominal geometry the commanded law.
        calibration: What makes the probabilities those of an ordinary star: "shipped", "none" or a file from
            `calibrate`. By default the shipped fit has the shipped one, and a run's fit has none.

    Attributes:
        meta: What is applied, as recorded in every table.
    """

    def __init__(
        self,
        *,
        release: str | None = None,
        run: str | Path | None = None,
        model: str | None = None,
        geometry: str = "measured",
        sample: str | None = None,
        gaps: Any = None,
        pointing: str | Path | None = None,
        calibration: str | Path | None = None,
    ) -> None:
        self._setting = Setting(release, run, model, geometry, sample, gaps, pointing, calibration)
        self.meta = self._setting.meta

    def transits(
        self,
        stars: Any,
        dec: Any = None,
        *,
        mag: Any = None,
        draws: bool = False,
        gaia_position: bool = False,
        errors: bool = False,
        colour: Any = None,
        **in_time: Any,
    ) -> Table:
        """The table of `predict`.

        Args:
            stars, dec, mag, draws, gaia_position, errors, colour: As for `predict`.
            in_time: `light_curve`, `start`, `end` and `only`, as for `predict`.
        """
        added = {"gaia_position": gaia_position, "errors": errors, "colour": colour}
        return _whole(*self._parts("transits", stars, dec, mag, draws, **added, **in_time))

    def counts(
        self,
        stars: Any,
        dec: Any = None,
        *,
        mag: Any = None,
        at_least: int = 5,
        draws: bool = False,
        **in_time: Any,
    ) -> Table:
        """A row for each star: its number of detections, and the probability of `at_least` so many.

        Args:
            stars, dec, mag: The stars and their G, as for `predict`.
            draws: Add `p_at_least_draw`, joint draws whose means over stars keep their shared errors.
            in_time: `light_curve`, and `start`, `end` and `only` to count some transits, as for `predict`.
        """
        return _whole(*self._parts("counts", stars, dec, mag, draws, at_least, **in_time))

    def catalogue(
        self, stars: Any, dec: Any = None, *, mag: Any = None, draws: bool = False, neighbours: Any = None
    ) -> Table:
        """A row for each star: what its row of `gaia_source` should hold, and the chance that it has one.

        Args:
            stars, dec, mag: The stars and their G, as for `predict`.
            draws: Add `p_published_draw` and `p_parallax_draw`, which are joint as in `counts`.
            neighbours: The rows of `gaia_source` around the stars, as a file or a table; position and G
                suffice. They measure the crowding where the added column `has_neighbours` is true.
        """
        return _whole(*self._parts("catalogue", stars, dec, mag, draws, neighbours=neighbours))

    def distribution(self, stars: Any, dec: Any = None, *, mag: Any = None, **in_time: Any) -> Table:
        """A row for each star and number of detections n: P(N = n), and P(N >= n) with its interval.

        Args:
            stars, dec, mag: The stars and their G, as for `predict`.
            in_time: `light_curve`, `start`, `end` and `only`, as for `counts`.
        """
        return _whole(*self._parts("distribution", stars, dec, mag, **in_time))

    def chunks(
        self,
        stars: Any,
        dec: Any = None,
        *,
        mag: Any = None,
        table: str = "transits",
        draws: bool = False,
        at_least: int = 5,
        gaia_position: bool = False,
        errors: bool = False,
        colour: Any = None,
        neighbours: Any = None,
        **in_time: Any,
    ) -> Iterator[Table]:
        """The table "transits", "counts", "distribution" or "catalogue", in pieces of whole stars.

        Args:
            stars, dec, mag: The stars and their G, as for `predict`.
            table: Which of those four.
            draws, at_least, gaia_position, errors, colour, neighbours, in_time: As for the method of the
                table's name.

        Returns:
            An iterator of Astropy tables, for `write_table`.
        """
        parts, meta = self._parts(
            table, stars, dec, mag, draws, at_least, gaia_position, errors, colour, neighbours, **in_time
        )
        return (labelled_table(columns, meta) for columns in parts)

    def _parts(
        self,
        table: str,
        stars: Any,
        dec: Any,
        mag: Any,
        draws: bool = False,
        at_least: int = 5,
        gaia_position: bool = False,
        errors: bool = False,
        colour: Any = None,
        neighbours: Any = None,
        **in_time: Any,
    ) -> tuple[Iterator[Columns], dict[str, Any]]:
        setting = self._setting
        timeline = Timeline(setting.release, **in_time)
        noise = TransitNoise(setting) if errors else None
        makers: dict[str, Callable[[Targets], Columns]] = {
            "transits": lambda targets: transit_columns(
                setting, targets, timeline, draws, gaia_position, noise
            ),
            "counts": lambda targets: count_columns(setting, targets, timeline, at_least, draws),
            "distribution": lambda targets: distribution_columns(setting, targets, timeline),
            "catalogue": lambda targets: catalogue_columns(setting, targets, calibration, draws, neighbours),
        }
        if table not in makers:
            raise InputError(f"unknown table {table!r}; choose from {', '.join(makers)}")
        if not isinstance(at_least, int | np.integer) or not 0 <= at_least <= 100_000:
            raise InputError(f"at_least must be a whole number from 0 to 100000, not {at_least!r}")
        if errors and table != "transits":
            raise InputError(f"errors are of single transits, so the table {table} has none")
        if colour is not None and not errors:
            raise InputError("a colour serves only the errors of transits; add errors=True")
        if neighbours is not None and table != "catalogue":
            raise InputError(
                f"neighbours serve catalogue rows and selection functions, not the table {table}"
            )
        size = _STARS_PER_CHUNK
        if draws or table != "transits":
            size = _VARYING_STARS_PER_CHUNK if timeline.varies else _STARS_PER_CHUNK_OF_DRAWS
        scan_windows(setting.pointing)  # once, not in every thread
        meta = self.meta | timeline.meta | (noise.meta if noise else {})  # the reader adds to it
        if table == "catalogue":
            if timeline.meta:
                name = next(iter(timeline.meta))
                raise InputError(f"a catalogue row is of one G and a whole release; leave out {name}")
            calibration = catalogue_calibration(setting)
            neighbours = read_neighbours(neighbours)
            meta |= setting.catalogue_meta | neighbours_record(neighbours)
        if setting.covariates:
            meta["covariates"] = f"{', '.join(setting.covariates)}: each star's own"
        targets = read_targets(
            stars, dec, mag, setting.release.ref_epoch, size, meta, setting.covariates, errors, colour
        )
        return same_columns(map_threads(makers[table], self._noted(targets))), meta

    def _noted(self, pieces: Iterator[Targets]) -> Iterator[Targets]:
        """The same stars, with a notice if their transits could be mistaken for spectra."""
        due = self._setting.spectroscopy
        for targets in pieces:
            if due and (targets.mag > _SURE_OF_A_SPECTRUM).any():
                due = False
                notice(_NO_SPECTRA)
            yield targets


def averaging_predictor(**options: Any) -> Predictor:
    """A `Predictor` for places rather than stars. It averages over the fit's covariates, and says so."""
    predictor = Predictor(**options)
    predictor.meta |= averaged_covariates(predictor._setting.state)
    predictor._setting.covariates = ()
    return predictor


def _whole(parts: Iterator[Columns], meta: dict[str, Any]) -> Table:
    return labelled_table(joined(parts), meta)
