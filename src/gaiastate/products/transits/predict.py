"""When Gaia scanned a star, and how likely each transit was to be published (Section 5 of the paper)."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from gaiastate.errors import InputError, notice
from gaiastate.models.catalogue.row import predict_rows
from gaiastate.models.catalogue.scans import Scans
from gaiastate.models.flags import Flags
from gaiastate.parallel import map_threads
from gaiastate.products.columns import labelled_table
from gaiastate.products.positions import Columns, Targets, read_targets
from gaiastate.products.provenance import averaged_covariates
from gaiastate.products.transits.chances import DETECTION_LIMIT, Subjects
from gaiastate.products.transits.counts import Tails, count_distribution, count_summary, count_tails
from gaiastate.products.transits.setting import Setting
from gaiastate.spacecraft import orbit
from gaiastate.spacecraft.focal_plane import on_ccd
from gaiastate.spacecraft.scan_windows import scan_windows
from gaiastate.state.calibration import Calibration, covers

_STARS_PER_CHUNK, _STARS_PER_CHUNK_OF_DRAWS = 4096, 512
_SURE_OF_A_SPECTRUM = 15.0  # G
_NO_SPECTRA = (
    "the sample spectroscopy counts G-band detections, in the spectrometer's rows and times. It does not "
    "count spectra: no spectrum is taken beyond G_RVS = 16.2, and DR3 has few radial velocities beyond G = 15"
)
_PLACE = ("t_gaia", "t_bary", "fov", "ccd_row")
_ANGLES = ("zeta", "scan_angle", "parallax_factor_al", "parallax_factor_ac")


def predict(
    stars: Any,
    dec: Any = None,
    *,
    mag: Any = None,
    draws: bool = False,
    gaia_position: bool = False,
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
        options: Those of `Predictor`, such as `release` and `run`.

    Returns:
        A row for each crossing, by star and then by time. Its `meta` says what was applied.
    """
    return Predictor(**options).transits(stars, dec, mag=mag, draws=draws, gaia_position=gaia_position)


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
        self._covariates = () if self._setting.state is None else self._setting.state.covariate_names

    def transits(
        self,
        stars: Any,
        dec: Any = None,
        *,
        mag: Any = None,
        draws: bool = False,
        gaia_position: bool = False,
    ) -> Table:
        """The table of `predict`.

        Args:
            stars, dec, mag, draws, gaia_position: As for `predict`.
        """
        return self._whole(*self._parts("transits", stars, dec, mag, draws, gaia_position=gaia_position))

    def counts(
        self, stars: Any, dec: Any = None, *, mag: Any = None, at_least: int = 5, draws: bool = False
    ) -> Table:
        """A row for each star: its number of detections, and the probability of `at_least` so many.

        Args:
            stars, dec, mag: The stars and their G, as for `predict`.
            draws: Add `p_at_least_draw`, joint draws whose means over stars keep their shared errors.
        """
        return self._whole(*self._parts("counts", stars, dec, mag, draws, at_least))

    def catalogue(self, stars: Any, dec: Any = None, *, mag: Any = None, draws: bool = False) -> Table:
        """A row for each star: what its row of `gaia_source` should hold, and the chance that it has one.

        Args:
            stars, dec, mag: The stars and their G, as for `predict`.
            draws: Add `p_published_draw` and `p_parallax_draw`, which are joint as in `counts`.
        """
        return self._whole(*self._parts("catalogue", stars, dec, mag, draws))

    def distribution(self, stars: Any, dec: Any = None, *, mag: Any = None) -> Table:
        """A row for each star and number of detections n: P(N = n), and P(N >= n) with its interval.

        Args:
            stars, dec, mag: The stars and their G, as for `predict`.
        """
        return self._whole(*self._parts("distribution", stars, dec, mag))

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
    ) -> Iterator[Table]:
        """The table "transits", "counts", "distribution" or "catalogue", in pieces of whole stars.

        Args:
            stars, dec, mag: The stars and their G, as for `predict`.
            table: Which of those four.
            draws, at_least, gaia_position: As for the method of the table's name.

        Returns:
            An iterator of Astropy tables, for `write_table`.
        """
        parts, meta = self._parts(table, stars, dec, mag, draws, at_least, gaia_position)
        return (labelled_table(columns, meta) for columns in parts)

    def _whole(self, parts: Iterator[Columns], meta: dict[str, Any]) -> Table:
        """Each part is copied in as it comes, so its memory is used again. Untouched room costs nothing."""
        whole = next(parts)
        filled = len(whole["source_id"])
        for part in parts:
            stop = filled + len(part["source_id"])
            for name, values in part.items():
                old, kind = whole[name], np.promote_types(whole[name].dtype, values.dtype)
                if stop > len(old) or kind != old.dtype:
                    whole[name] = np.empty((_room(stop), *old.shape[1:]), kind)
                    whole[name][:filled] = old[:filled]
                whole[name][filled:stop] = values
            filled = stop
        return labelled_table({name: values[:filled] for name, values in whole.items()}, meta)

    def _parts(
        self,
        table: str,
        stars: Any,
        dec: Any,
        mag: Any,
        draws: bool = False,
        at_least: int = 5,
        gaia_position: bool = False,
    ) -> tuple[Iterator[Columns], dict[str, Any]]:
        makers: dict[str, Callable[[Targets], Columns]] = {
            "transits": partial(self._transits, draws=draws, gaia_position=gaia_position),
            "counts": partial(self._counts, at_least=at_least, draws=draws),
            "distribution": self._distribution,
            "catalogue": lambda targets: self._catalogue(calibration, draws, targets),
        }
        if table not in makers:
            raise InputError(f"unknown table {table!r}; choose from {', '.join(makers)}")
        if not isinstance(at_least, int | np.integer) or not 0 <= at_least <= 100_000:
            raise InputError(f"at_least must be a whole number from 0 to 100000, not {at_least!r}")
        size = _STARS_PER_CHUNK if table == "transits" and not draws else _STARS_PER_CHUNK_OF_DRAWS
        scan_windows(self._setting.pointing)  # once, not in every thread
        meta = dict(self.meta)  # the reader adds to it
        if table == "catalogue":
            calibration = self._for_catalogue()
            meta |= self._setting.catalogue_meta
        if self._covariates:
            meta["covariates"] = f"{', '.join(self._covariates)}: each star's own"
        targets = read_targets(stars, dec, mag, self._setting.release.ref_epoch, size, meta, self._covariates)
        return _same_columns(map_threads(makers[table], self._noted(targets))), meta

    def _noted(self, pieces: Iterator[Targets]) -> Iterator[Targets]:
        """The same stars, with a notice if their transits could be mistaken for spectra."""
        due = self._setting.spectroscopy
        for targets in pieces:
            if due and (targets.mag > _SURE_OF_A_SPECTRUM).any():
                due = False
                notice(_NO_SPECTRA)
            yield targets

    def _transits(self, targets: Targets, draws: bool, gaia_position: bool) -> Columns:
        found, flags, stars = self._setting.search(targets)
        counts = np.diff(found.star.searchsorted(np.arange(len(stars.mag) + 1)))
        columns = {name: values.repeat(counts) for name, values in targets.labels.items()}
        columns |= {name: getattr(found, name) for name in _PLACE} | {"on_ccd": on_ccd(found.offset)}
        columns |= {name: getattr(found, name) for name in _ANGLES}
        if gaia_position:
            position = orbit.position(found.t_gaia).T.copy()
            columns |= dict(zip(("gaia_x", "gaia_y", "gaia_z"), position, strict=True))
        columns |= self._setting.chances.columns(flags, stars)
        caution = self._caution(targets, stars, flags)
        columns |= {name: values.repeat(counts) for name, values in caution.items()}
        return columns | ({"p_draw": self._setting.chances.draws(flags, stars)} if draws else {})

    def _tails(self, targets: Targets) -> tuple[Columns, Tails, Columns]:
        _, flags, stars = self._setting.search(targets)
        n_stars, (draws, shares) = len(stars.mag), self._setting.chances.draws_and_shares(flags, stars)
        own = {"mag": stars.mag, "n_transits": np.bincount(flags.star, minlength=n_stars)}
        return (
            targets.labels | own,
            count_tails(draws, flags.star, n_stars, shares),
            self._caution(targets, stars, flags),
        )

    def _counts(self, targets: Targets, at_least: int, draws: bool) -> Columns:
        labels, tails, caution = self._tails(targets)
        threshold = {"at_least": np.full(len(targets.mag), at_least)}
        return labels | count_summary(tails, at_least, draws) | threshold | caution

    def _distribution(self, targets: Targets) -> Columns:
        labels, tails, caution = self._tails(targets)
        star, columns = count_distribution(tails)
        labels, caution = ({name: v.take(star) for name, v in part.items()} for part in (labels, caution))
        return labels | columns | caution

    def _catalogue(self, calibration: Calibration, draws: bool, targets: Targets) -> Columns:
        scans = self._setting.scans(targets)
        n_unknown = scans.total(np.isnan(scans.chance)).astype(int)
        own = {"mag": scans.mag, "density": scans.density.astype(np.float32)}
        own |= {"n_transits": np.diff(scans.first), "n_unknown": n_unknown}
        known = (n_unknown == 0) & covers(scans.mag)
        found = predict_rows(scans if known.all() else scans.select(known), *calibration[:2])
        for name, values in found.items():
            if draws or values.ndim == 1:
                own[name] = np.full((len(known), *values.shape[1:]), np.nan, np.float32)
                own[name][known] = values
                if name.startswith("p_"):
                    own[name][scans.mag > DETECTION_LIMIT] = 0
        return targets.labels | own | self._caution(targets, scans)

    def _for_catalogue(self) -> Calibration:
        setting = self._setting
        if setting.calibration is None:
            raise InputError(
                "catalogue rows need a calibration: 'shipped', or a file from `gaiastate calibrate`"
            )
        if setting.sample is not None:
            raise InputError("each column of a catalogue row has its own gap list; leave out the sample")
        if (
            setting.pointing.start > setting.release.start
            or setting.pointing.end < setting.release.end - 0.01
        ):
            name = setting.release.name
            raise InputError(
                f"{setting.pointing.name}: catalogue rows need a pointing for all the dates of {name}"
            )
        return setting.calibration

    def _caution(self, targets: Targets, stars: Subjects | Scans, flags: Flags | None = None) -> Columns:
        """The column `extrapolated`, if there is a calibration or a covariate that can be extrapolated."""
        calibration, state, marks = self._setting.calibration, self._setting.state, []
        if calibration is not None:
            marks.append(calibration.extrapolated(stars.mag, stars.density))
        if state is not None and state.effects is not None and targets.covariates is not None:
            fitted = state.effects.covariates
            least, greatest = fitted.extent[:, [fitted.names.index(name) for name in self._covariates]]
            marks.append(((targets.covariates < least) | (targets.covariates > greatest)).any(axis=1))
        if state is not None and state.effects is not None and flags is not None:
            beyond = state.effects.beyond(flags).any(axis=1)  # a covariate of the transit may be, too
            marks.append(np.bincount(flags.star, beyond, len(stars.mag)) > 0)
        return {"extrapolated": np.any(marks, axis=0)} if marks else {}


def averaging_predictor(**options: Any) -> Predictor:
    """A `Predictor` for places rather than stars. It averages over the fit's covariates, and says so."""
    predictor = Predictor(**options)
    predictor.meta |= averaged_covariates(predictor._setting.state)
    predictor._covariates = ()
    return predictor


def _room(rows: int) -> int:
    return rows + min(32 * rows, max(rows, 8_000_000))


def _same_columns(parts: Iterator[Columns]) -> Iterator[Columns]:
    names = None
    for part in parts:
        names = names or list(part)
        if list(part) != names:
            raise InputError("only some of the star lists have a column of names; give them one at a time")
        yield part
