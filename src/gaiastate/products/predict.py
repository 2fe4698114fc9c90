"""When Gaia scanned a star, and how likely each transit was to be published (Section 5 of the paper)."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from gaiastate.errors import ConvergenceWarning, InputError
from gaiastate.fits.state import State
from gaiastate.models.flags import Flags
from gaiastate.parallel import map_threads
from gaiastate.products.chances import Chances, as_flags
from gaiastate.products.columns import labelled_table
from gaiastate.products.counts import Tails, count_distribution, count_summary, count_tails
from gaiastate.products.dead_times import DeadTimes, listed_periods, sample_periods
from gaiastate.products.positions import Columns, Targets, read_targets
from gaiastate.products.provenance import fit_record, load_fit, product_record
from gaiastate.spacecraft import orbit
from gaiastate.spacecraft.focal_plane import get_geometry, on_ccd
from gaiastate.spacecraft.pointing import Pointing, commanded
from gaiastate.spacecraft.releases import get_release
from gaiastate.spacecraft.scan_windows import scan_windows
from gaiastate.spacecraft.transits import Transits, find_transits

_STARS_PER_CHUNK, _STARS_PER_CHUNK_OF_DRAWS = 2048, 512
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
        run: A run folder whose fit, and attitude if it has one, replace the shipped fit and commanded law.
        model: Which of the run's fits to use. By default the best.
        geometry: The fields' places across scan: "measured", or "nominal" as in ESA's forecast tool.
        sample: Also apply ESA's gap list for "astrometry", "photometry" or "spectroscopy". DR2 takes the
            photometry list by default, unless the fit is of DR2 itself.
        gaps: A further gap list, a file or a table.
        pointing: A pointing file, in place of the commanded law or the run's attitude.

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
    ) -> None:
        self._geometry = get_geometry(geometry)
        state, self._pointing, own_release = _open(run, model, pointing)
        self._release = get_release(release or own_release)
        name = self._release.name
        if self._pointing.start >= self._release.end or self._pointing.end <= self._release.start:
            raise InputError(f"{pointing}: covers none of the dates of {name}; choose another release")
        proxy = name != own_release
        if sample is None and name == "dr2" and (proxy or state is None):
            sample = "photometry"
        periods, lists = [], []
        if sample is not None:
            listed = "dr2" if name == "dr2" else "dr3"
            periods += sample_periods(listed, sample)
            lists.append(f"ESA's {listed.upper()} {sample.strip().lower()} list")
        if gaps is not None:
            periods += listed_periods(gaps)
            lists.append(Path(gaps).name if isinstance(gaps, str | Path) else "a table of gaps")
        self._chances = Chances(state, DeadTimes(periods), proxy)
        self.meta: dict[str, Any] = product_record() | {
            "release": name,
            "pointing": Path(self._pointing.name).name,
            "geometry": self._geometry.name,
            "gap_lists": "; ".join(lists) or "none",
        }
        self.meta |= {"fit": "none"} if state is None else fit_record(state, run)

    def transits(
        self,
        stars: Any,
        dec: Any = None,
        *,
        mag: Any = None,
        draws: bool = False,
        gaia_position: bool = False,
    ) -> Table:
        """The table of `predict`."""
        return self._whole(*self._parts("transits", stars, dec, mag, draws, gaia_position=gaia_position))

    def counts(self, stars: Any, dec: Any = None, *, mag: Any = None, at_least: int = 5) -> Table:
        """A row for each star: its number of detections, and the probability of `at_least` so many."""
        return self._whole(*self._parts("counts", stars, dec, mag, at_least=at_least))

    def distribution(self, stars: Any, dec: Any = None, *, mag: Any = None) -> Table:
        """A row for each star and number of detections n: P(N = n), and P(N >= n) with its interval."""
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
        """The table "transits", "counts" or "distribution" in pieces of whole stars, in bounded memory."""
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
            "counts": partial(self._counts, at_least=at_least),
            "distribution": self._distribution,
        }
        if table not in makers:
            raise InputError(f"unknown table {table!r}; choose from {', '.join(makers)}")
        if not isinstance(at_least, int | np.integer) or not 0 <= at_least <= 100_000:
            raise InputError(f"at_least must be a whole number from 0 to 100000, not {at_least!r}")
        size = _STARS_PER_CHUNK if table == "transits" and not draws else _STARS_PER_CHUNK_OF_DRAWS
        scan_windows(self._pointing)  # once, not in every thread
        meta = dict(self.meta)  # the reader adds to it
        targets = read_targets(stars, dec, mag, self._release.ref_epoch, size, meta)
        return _same_columns(map_threads(makers[table], targets)), meta

    def _search(self, targets: Targets) -> tuple[Transits, Flags]:
        span = self._release.start, self._release.end
        found = find_transits(targets.stars, *span, self._pointing, self._geometry, threads=False)
        return found, as_flags(found, targets.mag, self._geometry)

    def _transits(self, targets: Targets, draws: bool, gaia_position: bool) -> Columns:
        found, flags = self._search(targets)
        columns = {name: values.take(found.star) for name, values in targets.labels.items()}
        columns |= {name: getattr(found, name) for name in _PLACE} | {"on_ccd": on_ccd(found.offset)}
        columns |= {name: getattr(found, name) for name in _ANGLES}
        if gaia_position:
            columns |= dict(
                zip(("gaia_x", "gaia_y", "gaia_z"), orbit.position(found.t_gaia).T.copy(), strict=True)
            )
        columns |= self._chances.columns(flags, targets.mag)
        return columns | ({"p_draw": self._chances.draws(flags)} if draws else {})

    def _tails(self, targets: Targets) -> tuple[Columns, Tails]:
        _, flags = self._search(targets)
        n_stars = len(targets.mag)
        own = {"mag": targets.mag, "n_transits": np.bincount(flags.star, minlength=n_stars)}
        return targets.labels | own, count_tails(self._chances.draws(flags), flags.star, n_stars)

    def _counts(self, targets: Targets, at_least: int) -> Columns:
        labels, tails = self._tails(targets)
        return labels | count_summary(tails, at_least) | {"at_least": np.full(len(targets.mag), at_least)}

    def _distribution(self, targets: Targets) -> Columns:
        labels, tails = self._tails(targets)
        star, columns = count_distribution(tails)
        return {name: values.take(star) for name, values in labels.items()} | columns


def _room(rows: int) -> int:
    return rows + min(32 * rows, max(rows, 8_000_000))


def _same_columns(parts: Iterator[Columns]) -> Iterator[Columns]:
    names = None
    for part in parts:
        names = names or list(part)
        if list(part) != names:
            raise InputError("only some of the star lists have a column of names; give them one at a time")
        yield part


def _open(
    run: str | Path | None, model: str | None, pointing: str | Path | None
) -> tuple[State | None, Pointing, str]:
    """The fit, the attitude and the release that they describe. A run may hold an attitude alone."""
    attitude = commanded()
    if pointing is not None:
        from gaiastate.storage.attitude import read_pointing

        attitude = read_pointing(pointing)
    if run is not None:
        from gaiastate.storage.attitude import run_pointing
        from gaiastate.storage.run_folder import RunFolder

        inferred, stage = run_pointing(run)
        attitude, stages = inferred if pointing is None else attitude, RunFolder(run).stages()
        if stage and pointing is None and not stages[stage]["result"].get("converged", True):
            warnings.warn(f"{run}: its attitude has NOT CONVERGED", ConvergenceWarning, stacklevel=3)
        if stage and model is None and not any(name.startswith("fit-") for name in stages):
            return None, attitude, stages["detections"]["result"]["release"]
    state = load_fit(run, model)
    return state, attitude, state.attrs["release"]
