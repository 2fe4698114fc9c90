"""Mock epoch photometry and epoch astrometry of any sources."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table

from gaiastate.errors import InputError, notice
from gaiastate.parallel import map_threads
from gaiastate.products.arguments import as_seed
from gaiastate.products.columns import labelled_table
from gaiastate.products.epochs.columns import MOCK_COLUMNS, UNMODELLED
from gaiastate.products.epochs.mock_epochs import Observer
from gaiastate.products.epochs.offsets import Offsets
from gaiastate.products.positions import Columns, Targets, read_targets
from gaiastate.products.transits.pieces import joined
from gaiastate.products.transits.setting import Setting
from gaiastate.products.transits.timeline import Timeline
from gaiastate.spacecraft.scan_windows import scan_windows

_STARS_PER_CHUNK = 1024
_UNKNOWN = (
    "some crossings give no epoch, since the star has no G there or one that the fit does not cover; "
    "n_unknown counts them"
)


class Observations(NamedTuple):
    """What `observe` returns.

    Attributes:
        epochs: A row for each detected transit, with its photometry and its astrometry.
        sources: A row for each star, with its five-parameter solution and `ruwe`.
    """

    epochs: Table
    sources: Table


def observe(
    stars: Any,
    dec: Any = None,
    *,
    mag: Any = None,
    colour: Any = None,
    light_curve: Any = None,
    offset: Any = None,
    seed: int = 0,
    **options: Any,
) -> Observations:
    """Mock epoch photometry and epoch astrometry, under the archive's names.

    Args:
        stars, dec, mag, colour, light_curve: As for `predict`. The stars' positions, `parallax`, `pmra` and
            `pmdec` are taken as the truth; what is missing is zero.
        offset: A further shift on the sky: a function of `t_bary` that returns arrays to the east and to
            the north in mas, and is called as `light_curve` is; or a table or file with `time`, `east` and
            `north`.
        seed: Fixes the noise, and the one state of Gaia that all the stars share.
        options: Those of `Predictor`, such as `release`.

    Returns:
        The two tables `epochs` and `sources`, as a named tuple.
    """
    given = {"mag": mag, "colour": colour, "light_curve": light_curve, "offset": offset}
    pieces, meta = observed_pieces(stars, dec, seed=seed, **given, **options)
    sources: list[Columns] = []

    def epochs() -> Iterator[Columns]:
        for transits, solutions in pieces:
            sources.append(solutions)
            yield transits

    return Observations(mock_table(joined(epochs()), meta), mock_table(joined(iter(sources)), meta))


def mock_table(columns: Columns, meta: dict[str, Any]) -> Table:
    """Epochs or solutions, with their units. Constant columns take no memory, and are read-only."""
    if "transit_id" in columns:
        count = len(columns["transit_id"])
        columns = columns | {name: np.broadcast_to(value, count) for name, value in UNMODELLED.items()}
    return labelled_table(columns, meta, MOCK_COLUMNS)


def observed_pieces(
    stars: Any,
    dec: Any = None,
    *,
    mag: Any,
    colour: Any,
    light_curve: Any,
    offset: Any,
    seed: int,
    **options: Any,
) -> tuple[Iterator[tuple[Columns, Columns]], dict[str, Any]]:
    """The two tables of `observe` in pieces of whole stars, and their `meta`, which the first completes."""
    seed = as_seed(seed)
    setting = Setting(**options)
    if setting.state is None:
        raise InputError(
            f"{options['run']}: has no fit to say which transits are detected; run `gaiastate fit`"
        )
    timeline, offsets = Timeline(setting.release, light_curve), Offsets(offset)
    observer = Observer(setting, timeline, offsets, seed, seed % setting.state.n_draws)
    meta = setting.meta | timeline.meta | offsets.meta | observer.noise.meta
    # The archive names its release in this way, so `prepare` knows both the release and that it is a mock.
    meta |= {"release": f"Gaia {setting.release.name.upper()} (simulated)", "seed": seed}
    epoch, covariates = setting.release.ref_epoch, setting.covariates
    targets = read_targets(stars, dec, mag, epoch, _STARS_PER_CHUNK, meta, covariates, True, colour)
    scan_windows(setting.pointing)  # once, not in every thread
    return _checked(map_threads(observer, _counted(targets, timeline))), meta


def _counted(pieces: Iterator[Targets], timeline: Timeline) -> Iterator[tuple[int, Targets]]:
    before = 0
    for targets in pieces:
        if not before and not timeline.varies and len(targets.mag) and np.isnan(targets.mag).all():
            raise InputError(
                "the stars have no G: give --mag (mag=), a column phot_g_mean_mag or a light curve"
            )
        yield before, targets
        before += len(targets.mag)


def _checked(pieces: Iterator[tuple[Columns, Columns]]) -> Iterator[tuple[Columns, Columns]]:
    for epochs, sources in pieces:
        if sources["n_unknown"].any():
            notice(_UNKNOWN)
        yield epochs, sources
