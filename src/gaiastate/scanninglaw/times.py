"""`Times` and the paper's `dr2_sl`, with the conventions of `scanninglaw`.

Times are at the centre of a field, fields are 0.7° wide and numbered 1 and 2, across-scan offsets are −ζ in
degrees, and transits in the sample's gaps are left out. Fractions are `p_detect`, as shipped.
"""

import csv
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units
from astropy.coordinates import SkyCoord

from gaiastate.errors import InputError
from gaiastate.products.exports.export import FIELD_CENTRE_DELAY
from gaiastate.products.provenance import load_calibration, load_fit
from gaiastate.products.transits.chances import Chances, Subjects, as_flags
from gaiastate.products.transits.dead_times import DeadTimes, sample_periods
from gaiastate.products.transits.setting import open_pointing
from gaiastate.scanninglaw.source import Source, magnitudes
from gaiastate.spacecraft.directions import Stars
from gaiastate.spacecraft.focal_plane import FIELD_HALF_WIDTH, MEASURED, NOMINAL
from gaiastate.spacecraft.releases import get_release
from gaiastate.spacecraft.transits import find_transits

__all__ = ["Source", "Times", "dr2_sl", "fetch"]

_VERSIONS = {
    "cog": ("dr2", MEASURED),
    "cogi_2020": ("dr2", MEASURED),
    "cog3_2020": ("dr2", MEASURED),
    "dr2_nominal": ("dr2", NOMINAL),
    "dr3_nominal": ("dr3", NOMINAL),
}
_MARGIN = 0.35 * 3600 - FIELD_HALF_WIDTH


class Times:
    """Transit times by field.

    Args:
        map_fname: A pointing file, in place of the version's attitude.
        version: cog3_2020, cogi_2020 or cog (DR2; the inferred attitude and measured field offsets),
            or dr2_nominal or dr3_nominal (the commanded law).
        sample: Whose gaps to leave out: Astrometry, Photometry or Spectroscopy.
        require_persistent: Leave out only the DR2 astrometric gaps that ESA marks as persistent.
        load_fractions, fractions, ephemeris, test: Accepted and not used.
    """

    def __init__(
        self,
        map_fname: str | Path | None = None,
        version: str = "cog3_2020",
        sample: str = "Astrometry",
        load_fractions: bool = False,
        fractions: str | None = None,
        ephemeris: str | None = None,
        require_persistent: bool = False,
        test: bool = False,
    ) -> None:
        if version not in _VERSIONS:
            raise InputError(f"unknown version {version!r}; choose from {', '.join(_VERSIONS)}")
        release, self._geometry = _VERSIONS[version]
        self._release = get_release(release)
        self._pointing = open_pointing(
            map_fname or ("inferred" if version.startswith("cog") else "commanded")
        )
        periods = sample_periods(release, sample)
        if require_persistent and (release, sample.lower()) == ("dr2", "astrometry"):
            passing = _passing_gaps()
            periods = [period for period in periods if period.start_rev not in passing]
        self._dead_times = DeadTimes(periods)

    def __call__(self, sources: Source | SkyCoord, *args: Any, **kwargs: Any) -> Any:
        """`query`.

        Args:
            sources: A `Source` or a `SkyCoord`.
        """
        return self.query(sources, *args, **kwargs)

    def query(
        self,
        sources: Source | SkyCoord,
        return_times: bool = True,
        return_counts: bool = True,
        return_fractions: bool = False,
        return_angles: bool = False,
        return_acoffset: bool = False,
        fov: int = 12,
        progress: bool | str = False,
    ) -> Any:
        """A dictionary of `times`, `angles`, `counts`, `fractions` and `acoffset`, each a list by field.

        For one star, a field's entry has the shape (1, transit), or (1,) for counts. For an array of stars
        it has their shape, and holds a sequence for each.

        Args:
            sources: A `Source` or a `SkyCoord`.
            return_times, return_counts, return_fractions, return_angles, return_acoffset: Which to give.
                Times are JD(TCB) − 2455197.5 at Gaia, angles are in degrees, and fractions are probabilities.
            fov: 1 for the preceding field, 2 for the following one, or 12 for both.
            progress: Accepted, and of no effect.
        """
        if fov not in (1, 2, 12):
            raise InputError(f"fov must be 1, 2 or 12, not {fov!r}")
        coord = sources.coord if isinstance(sources, Source) else sources
        if not isinstance(coord, SkyCoord):
            raise InputError(f"sources must be a Source or a SkyCoord, not {type(sources).__name__}")
        sphere = coord.icrs.spherical
        stars = Stars(sphere.lon.deg, sphere.lat.deg)
        mag = magnitudes(sources) if return_fractions else np.full(len(stars), np.nan)
        span = self._release.start, self._release.end
        found = find_transits(stars, *span, self._pointing, self._geometry, _MARGIN)
        flags, times = as_flags(found, mag, self._geometry), found.t_gaia + FIELD_CENTRE_DELAY
        values = {"times": times, "angles": found.scan_angle, "acoffset": found.zeta / -3600}
        if return_fractions:
            state = load_fit(None, None)
            chances = Chances(
                state, DeadTimes([]), False, load_calibration(None, None, state, self._release.name)
            )
            subjects = Subjects(mag, stars.ra, stars.dec)
            values["fractions"] = chances.columns(flags, subjects)["p_detect"].astype(float)
        wanted = {"times": return_times, "angles": return_angles, "counts": return_counts}
        wanted |= {"fractions": return_fractions, "acoffset": return_acoffset}
        result: dict[str, list[np.ndarray]] = {name: [] for name, asked in wanted.items() if asked}
        observed = self._dead_times.find(times, flags.site) == 0
        for field in (0, 1) if fov == 12 else (fov - 1,):
            keep = observed & (found.fov == field)
            counts = np.bincount(found.star[keep], minlength=len(stars))
            for name, entries in result.items():
                if name == "counts":
                    entries.append(counts.reshape(coord.shape or 1))
                else:
                    entries.append(_ragged(values[name][keep], counts, coord.shape, name != "fractions"))
        return result

    def query_equ(self, ra: Any, dec: Any, d: Any = None, frame: str = "icrs", **kwargs: Any) -> Any:
        """`query` at equatorial coordinates, in degrees unless they have units. The distance is not used.

        Args:
            ra, dec, frame: As for `SkyCoord`.
            d: The distance.
        """
        return self.query(
            SkyCoord(units.Quantity(ra, "deg"), units.Quantity(dec, "deg"), frame=frame), **kwargs
        )

    def query_gal(self, l: Any, b: Any, d: Any = None, **kwargs: Any) -> Any:  # noqa: E741
        """The same at Galactic coordinates.

        Args:
            l, b: In degrees unless they have units.
            d: The distance, which is not used.
        """
        return self.query_equ(l, b, frame="galactic", **kwargs)


class dr2_sl(Times):
    """The class of the paper's listing, whose results come as a tuple.

    Args:
        map_fname, version, sample, load_fractions, fractions: As for `Times`.
        ephemeris, require_persistent, test: As for `Times`.
    """

    def query(  # type: ignore[override]
        self,
        sources: Source | SkyCoord,
        return_counts: bool = False,
        return_fractions: bool = False,
        fov: int = 12,
        progress: bool | str = False,
    ) -> tuple[np.ndarray, ...]:
        """The times in each field; then, if asked for, the counts in each and the fractions in each.

        Args:
            sources: A `Source` or a `SkyCoord`.
            return_counts, return_fractions: Whether to add those.
            fov: 1 for the preceding field, 2 for the following one, or 12 for both.
            progress: Accepted, and of no effect.
        """
        result = super().query(sources, True, return_counts, return_fractions, fov=fov)
        return tuple(entry for entries in result.values() for entry in entries)


def fetch(version: str = "cog3_2020", fname: str | None = None) -> None:
    """Does nothing, since everything is installed already.

    Args:
        version, fname: Accepted, and of no effect.
    """


def _ragged(values: np.ndarray, counts: np.ndarray, shape: tuple[int, ...], as_lists: bool) -> np.ndarray:
    if not shape:
        return values[None]
    cells = np.empty(len(counts), dtype=object)
    for star, part in enumerate(np.split(values, np.cumsum(counts))[:-1]):
        cells[star] = part.tolist() if as_lists else part
    return cells.reshape(shape)


def _passing_gaps() -> set[float]:
    """The starts, in revolutions, of DR2's astrometric gaps that are not persistent."""
    text = (files("gaiastate.spacecraft") / "data/esa_gaps/dr2_astrometry.csv").read_text("utf-8-sig")
    return {
        float(row["start [rev]"]) for row in csv.DictReader(text.splitlines()) if row["persistent"] != "TRUE"
    }
