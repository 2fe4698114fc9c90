"""One realisation of what Gaia measures of some stars.

A crossing is detected with the probability of one joint draw of Gaia's state, times the star's share (see
`models.catalogue.share`). A detection then gets fluxes, an abscissa and flags from `models.noise`.

Each star has its own random stream, keyed by the seed, its place in the list and its position. A crossing
gets the same deviates whether or not it is detected, so another light curve or offset leaves the noise alone.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from gaiastate.data_prep.timing import photometry_delay
from gaiastate.models.catalogue.fields import field_realisation
from gaiastate.models.catalogue.row import ASTROMETRY, KEPT, least_periods
from gaiastate.models.catalogue.sky import interpolate
from gaiastate.models.flags import N_ROWS, Flags
from gaiastate.models.noise.astrometry import astrometry
from gaiastate.models.noise.photometry import BANDS, ZERO_POINTS, photometry
from gaiastate.products.epochs.offsets import Offsets
from gaiastate.products.epochs.solution import Abscissae, partials, solve
from gaiastate.products.positions import Columns, Targets
from gaiastate.products.transits.chances import Subjects
from gaiastate.products.transits.errors import TransitNoise
from gaiastate.products.transits.setting import Setting
from gaiastate.products.transits.tables import caution
from gaiastate.products.transits.timeline import Timeline
from gaiastate.spacecraft import transit_id
from gaiastate.spacecraft.clocks import DAY, t_to_year
from gaiastate.spacecraft.focal_plane import CCD_HALF_WIDTH, MEASURED
from gaiastate.spacecraft.transits import Transits

# The rows of a star's deviates, and of a crossing's.
_SHARE, _WITHIN, _PER_STAR = slice(0, 3), 3, 4
_DETECTED, _REJECTED, _USED, _AL_ERROR, _AL_NOISE = range(5)
_COLOURS_KEPT, _FLUX_ERROR, _FLUX_NOISE, _PER_CROSSING = slice(5, 7), slice(7, 10), slice(10, 13), 13

_SECONDS_AFTER_G = (0.0, 27.2, 34.7)
_NANOSECONDS = DAY * 1e9
_IN_CATALOGUE = [[kept.name for kept in KEPT].index(f"phot_{band}_n_obs") for band in BANDS[1:]]


class _Detections(NamedTuple):
    """Arrays by detection. `mags` has G, BP and RP; `delay` is the days from AF1 to the mean of the CCDs."""

    found: Transits
    flags: Flags
    mags: np.ndarray
    density: np.ndarray
    colour: np.ndarray
    delay: np.ndarray
    z: np.ndarray


class Observer:
    """Makes the epochs and the solutions of pieces of a star list.

    Args:
        draw: Which joint draw of Gaia's state all stars share.
    """

    def __init__(self, setting: Setting, timeline: Timeline, offsets: Offsets, seed: int, draw: int) -> None:
        self._setting, self._timeline, self._offsets, self._seed = setting, timeline, offsets, seed
        self._draw, self.noise = draw, TransitNoise(setting)
        self._epoch = setting.catalogue_meta["ref_epoch"]

    def __call__(self, piece: tuple[int, Targets]) -> tuple[Columns, Columns]:
        """A row for each detection and a row for each star, given the number of stars before these."""
        (before, targets), setting = piece, self._setting
        found, flags, subjects = setting.search(targets, as_gost=False, timeline=self._timeline)
        count, stars = len(targets.mag), targets.stars
        own, z = self._deviates(before, targets, np.bincount(found.star, minlength=count))
        owner = found.star if self._timeline.varies else np.arange(count)
        chance = self._chances(targets, flags, subjects, owner, own[_SHARE])

        keep = np.flatnonzero(ndtr(z[_DETECTED]) < chance)
        seen, kept = found.select(keep), flags.select(keep)
        mag, colour = subjects.mag[kept.star], self.noise.colours(targets)[seen.star]
        row, pixel = kept.site % N_ROWS + 1, MEASURED.pixel(kept.offset.clip(-CCD_HALF_WIDTH, CCD_HALF_WIDTH))
        mags, delay = photometry().magnitudes(mag, colour), photometry_delay(seen.t_gaia, row, pixel, mag)
        detections = _Detections(seen, kept, mags, subjects.density[kept.star], colour, delay, z[:, keep])
        epochs = {"source_id": targets.labels["source_id"][seen.star]}
        epochs["transit_id"] = transit_id.encode(seen.t_gaia, seen.fov, row, pixel)
        positions, used = self._astrometry(detections, targets, 9 - (row == 4))
        epochs |= self._photometry(detections) | positions

        sources: Columns = {
            name: targets.labels[name] for name in ("source_id", "name") if name in targets.labels
        }
        sources["ref_epoch"] = np.full(count, self._epoch)
        sources |= solve(used, stars, least_periods(setting.release.name), own[_WITHIN])
        sources["matched_transits"] = np.bincount(seen.star, minlength=count)
        sources["n_unknown"] = np.bincount(found.star[np.isnan(chance)], minlength=count)
        for name, marks in caution(setting, targets, subjects, flags, owner).items():
            sources[name] = np.bincount(owner, marks, count) > 0
        sources["errors_extrapolated"] = np.bincount(seen.star, photometry().extrapolated(mags), count) > 0
        return epochs, sources

    def _deviates(
        self, before: int, targets: Targets, crossings: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Standard normal deviates (kind, star) and (kind, crossing)."""
        degrees = np.column_stack([targets.stars.ra, targets.stars.dec + 90])
        places = np.rint(1000 * degrees).astype(int).tolist()
        own, z = np.empty((len(places), _PER_STAR)), np.empty((crossings.sum(), _PER_CROSSING), np.float32)
        for star, (place, stop) in enumerate(zip(places, crossings.cumsum(), strict=True)):
            rng = np.random.default_rng([self._seed, before + star, *place])
            rng.standard_normal(out=own[star])
            rng.standard_normal(out=z[stop - crossings[star] : stop], dtype=np.float32)
        return own.T, z.T

    def _chances(
        self, targets: Targets, flags: Flags, subjects: Subjects, owner: np.ndarray, luck: np.ndarray
    ) -> np.ndarray:
        """Each crossing's chance of a detection. `owner` is the star of each subject."""
        which = slice(self._draw, self._draw + 1)
        chance = self._setting.chances.unshared_draws(flags, subjects.mag, which)[:, 0]
        if (calibration := self._setting.calibration) is None:
            return chance
        field = field_realisation(targets.stars.ra, targets.stars.dec, 1, self._seed).T
        deviates, mag = np.vstack([field, luck])[:, owner], np.nan_to_num(subjects.mag)
        return chance * calibration.shares.sample(mag, subjects.density, self._draw, deviates)[flags.star]

    def _photometry(self, detections: _Detections) -> Columns:
        """BP and RP are kept as often as the catalogue counts them, and are rejected whenever G is."""
        found, _, mags, density, _, delay, z = detections
        model, luck = photometry(), ndtr(z[_REJECTED])
        flux, error = model.measure(mags, z[_FLUX_ERROR], z[_FLUX_NOISE])
        absent, rejected = luck < model.rejected(found.t_gaia).cumsum(axis=0)
        kept = interpolate(self.noise.relations.kept[..., _IN_CATALOGUE], mags[0], density).T
        lost = absent | (flux <= 0)
        lost[1:] |= ndtr(z[_COLOURS_KEPT]) > kept / (1 - model.rejections[-1].sum())
        flux[lost] = error[lost] = np.nan

        columns: Columns = {}
        for b, band in enumerate(BANDS):
            time, prefix = ("g_transit_time", "g_transit") if band == "g" else (f"{band}_obs_time", band)
            columns[time] = np.where(lost[b], np.nan, found.t_bary + delay + _SECONDS_AFTER_G[b] / DAY)
            values = {
                "flux": flux[b],
                "flux_error": error[b],
                "mag": ZERO_POINTS[b] - 2.5 * np.log10(flux[b]),
            }
            columns |= {f"{prefix}_{name}": value.astype(np.float32) for name, value in values.items()}
        columns |= {f"variability_flag_{band}_reject": rejected | lost[b] for b, band in enumerate(BANDS)}
        return columns | {"rejected_by_photometry": lost[0]}

    def _astrometry(
        self, detections: _Detections, targets: Targets, ccds: np.ndarray
    ) -> tuple[Columns, Abscissae]:
        """The columns, and the measurements that the solutions use. Rounded columns are taken as exact."""
        found, flags, mags, density, colour, delay, z = detections
        error = self.noise.along_scan(found, mags[0], density, colour)
        error = astrometry().stated_errors(error, mags[0], z[_AL_ERROR]).astype(np.float32)
        degrees, factor = found.scan_angle.astype(np.float32), found.parallax_factor_al.astype(np.float32)
        angle, years = np.radians(degrees, dtype=float), t_to_year(found.t_bary + delay)
        stars = targets.stars[found.star]
        truth = [*self._offsets.at(found, targets.labels), stars.parallax, stars.pmra, stars.pmdec]
        x = np.einsum("it,it->t", partials(angle, factor, years - stars.ref_epoch), truth)
        x += error * z[_AL_NOISE]
        used = ndtr(z[_USED]) < self._setting.in_samples(flags)[ASTROMETRY] * self.noise.relations.usable
        columns = {
            "obs_time_tcb": np.rint((found.t_gaia + delay) * _NANOSECONDS).astype(np.int64),
            "obs_time_bary_corr": ((found.t_bary - found.t_gaia) * _NANOSECONDS).astype(np.float32),
            "scan_pos_angle": degrees,
            "parallax_factor_al": factor,
            "centroid_pos_al": x,
            "centroid_pos_error_al": error,
            "used_by_agis_al": used,
        }
        measured = (found.star, x, error.astype(float), angle, factor, years - self._epoch, ccds)
        return columns, Abscissae._make(column[used] for column in measured)
