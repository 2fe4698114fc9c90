"""Star lists as astronomers have them: ICRS positions, with what astrometry and names they have."""

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from gaiastate.errors import InputError, notice
from gaiastate.inputs.readers.stars.labels import LEAST_GAIA_ID, SOURCE_ID_NAMES, SOURCE_ID_SPARE_BITS
from gaiastate.inputs.readers.stars.layout import Layout, StarSelector
from gaiastate.inputs.readers.stars.motions import NUMBERS
from gaiastate.inputs.readers.stars.options import COLOUR, MAG, VELOCITY, StarList
from gaiastate.inputs.readers.stars.sky import ASSUMED
from gaiastate.inputs.readers.stars.tracks import WHEN, is_track
from gaiastate.inputs.readers.stars.values import NO_ID, Values, read_values
from gaiastate.inputs.tables.chunk import BadRows, Chunk, Wanted
from gaiastate.inputs.tables.coordinates import NO_TRACKS
from gaiastate.inputs.tables.reader import IN_MEMORY, TableSource, read_chunks
from gaiastate.progress import say

if TYPE_CHECKING:
    import pandas as pd

__all__ = [
    "SOURCE_ID_NAMES",
    "SOURCE_ID_SPARE_BITS",
    "STAR_COLUMNS",
    "TRUTHS",
    "StarReader",
    "read_star_chunks",
    "read_stars",
    "with_python_advice",
]

STAR_COLUMNS = ("ra", "dec", *NUMBERS, "ref_epoch", MAG)
TRUTHS = (COLOUR, VELOCITY)  # read only by the products that use them

# Takes some rows, their layout, their values and the number of rows in earlier tables.
type Resolver = Callable[[Chunk, Layout, Values, int], None]

_MOST_LISTED = 20  # runs of skipped rows in a notice, unless the user has asked for the list
_FAST = 100  # mas/yr: such a star moves 1.6" between J2000 and J2016


def read_stars(source: TableSource) -> "pd.DataFrame":
    """A whole star list; see `read_star_chunks`."""
    import pandas as pd

    stars = pd.concat(read_star_chunks(source), ignore_index=True)
    return stars.fillna({"name": ""}) if "name" in stars else stars


def read_star_chunks(
    source: TableSource, *, catalogue: bool = False, resolver: Resolver | None = None
) -> Iterator["pd.DataFrame"]:
    """Yield a star list, or a `StarList`, in order, at most about 100,000 rows at a time.

    Each frame has `source_id` (the row number, from 1, if the list has none), `name` if the list has names,
    and all of `STAR_COLUMNS` in the archive's units, NaN where not given.

    Args:
        catalogue: The list gives positions for light curves: require `source_id`, and skip rows that lack it.
        resolver: As for `StarReader`.
    """
    import pandas as pd

    try:
        for values in StarReader(source, catalogue=catalogue, resolver=resolver):
            labels = {name: values[name] for name in ("source_id", "name") if name in values}
            count = len(values["ra"])
            numbers = {
                name: values[name] if name in values else np.full(count, np.nan) for name in STAR_COLUMNS
            }
            yield pd.DataFrame(labels | numbers, copy=False)
    except InputError as error:
        if catalogue:
            raise InputError(with_python_advice(str(error), "--sources", "sources=StarList(...)")) from None
        raise


def with_python_advice(message: str, command: str, call: str) -> str:
    """A message that may suggest options of `predict`, for a command that lacks them."""
    if not re.search(r" --(column|unit|frame|epoch|look-up)", message):
        return message
    return f"{message}. For {command}, mend the headings, or give such options in Python: {call}"


@dataclass
class _Progress:
    """What has been seen of one table."""

    layout: Layout
    before: int
    stars: int = 0
    ra: tuple[float, float] = (np.inf, -np.inf)
    dec: tuple[float, float] = (np.inf, -np.inf)
    fastest: float = 0.0
    last: tuple[Any, ...] = ()


class StarReader:
    """Iterates over a list in pieces: its columns by the archive's names, and `row`, their numbers from 1.

    Args:
        source: A file, a table or a `StarList`.
        catalogue: See `read_star_chunks`.
        unused: Columns that need not be read.
        covariates: Further columns, by name, that every star must have. They come under `COVARIATE` + name.
        further: Columns for the `resolver` to read, if the list has them.
        typed: The user gave these values directly, so none is a catalogue's placeholder.
        name: What messages call a table that is not in a file. Such a list gives no status line.
        resolver: Sees each piece before rows are skipped, and may fill in those that have no position.

    Attributes:
        rows: How many rows there have been so far, skipped ones included.
        accounts: How its tables have been read, each way once.
    """

    def __init__(
        self,
        source: TableSource,
        *,
        catalogue: bool = False,
        unused: Collection[str] = TRUTHS,
        covariates: Sequence[str] = (),
        further: Wanted | None = None,
        typed: bool = False,
        name: str = "",
        resolver: Resolver | None = None,
    ) -> None:
        self._options = source if isinstance(source, StarList) else StarList(source)
        self._catalogue, self._typed, self._name = catalogue, typed, name
        self._selector = StarSelector(self._options, catalogue, unused, covariates, further)
        self._resolver = resolver
        self.rows = 0
        self.accounts: list[str] = []

    def __iter__(self) -> Iterator[Values]:
        chunks = read_chunks(self._options.source, self._selector, self._name or IN_MEMORY)
        pieces = ((chunk, self._selector.layout) for chunk in chunks)
        seen, file, any_stars = None, "", False
        for (chunk, layout), following in pairwise(chain(pieces, [None])):  # type: ignore[misc]
            if seen is None or seen.layout is not layout:
                seen, file = _Progress(layout, self.rows), chunk.file
                self._introduce(layout)
            values = self._stars(chunk, seen)
            if following is None or following[1] is not layout:
                _review(seen, file)
            if len(values["ra"]):
                any_stars = True
                yield values
        if not any_stars:
            raise InputError(f"{file}: lists no stars{' that can be used' * bool(self.rows)}")

    def _introduce(self, layout: Layout) -> None:
        if (account := layout.account()) not in self.accounts:
            self.accounts.append(account)
            if not self._name:
                say(f"Read {layout.header.file}: {account}")
        if layout.transits:
            notice(f"{layout.header.file}: lists transits, so each star is taken once")

    def _stars(self, chunk: Chunk, seen: _Progress) -> Values:
        layout, options = seen.layout, self._options
        self.rows = max(self.rows, seen.before + max([0, *chunk.rows[-1:].tolist(), *chunk.faults]))
        if chunk.faults:
            self._skipped(chunk.file, sorted(chunk.faults), chunk.faults[min(chunk.faults)])
        while True:
            try:
                values = read_values(chunk, layout, lenient=self._catalogue, typed=self._typed)
                if self._resolver is not None:
                    self._resolver(chunk, layout, values, seen.before)
                break
            except BadRows as error:
                if not options.skip_bad or error.bad is None:
                    raise
                self._skipped(chunk.file, chunk.rows[error.bad].tolist(), error.cause)
                chunk = chunk.where(~error.bad)
        values["row"] = chunk.rows + seen.before
        keep = ~np.isnan(values["ra"])
        self._skipped(chunk.file, chunk.rows[~keep].tolist(), "no position")
        if WHEN in chunk and not seen.stars and is_track(chunk, values["ra"], values["dec"]):
            notice(f"{chunk.file}: looks like a moving body at several times. {NO_TRACKS}")
        absent = values.pop(NO_ID, keep)
        if "source_id" in chunk and (nameless := keep & (values["source_id"] == 0)).any():
            if self._catalogue:
                self._skipped(chunk.file, chunk.rows[nameless].tolist(), "no source_id")
                keep &= ~nameless
            elif (nameless := nameless & absent).any():
                notice(f"{chunk.file}: {_listed(chunk.rows[nameless].tolist())}: no id, so source_id is 0")
        values = values if keep.all() else {name: column[keep] for name, column in values.items()}
        if layout.transits:
            values = _once_each(values, seen)
            self.rows = seen.before + seen.stars + len(values["ra"])
        values["source_id"] = values.get("source_id", values["row"])
        _remember(values, seen)
        return values

    def _skipped(self, file: str, rows: list[int], cause: str) -> None:
        if rows:
            notice(f"{file}: skipped {_listed(rows, self._options.skip_bad)}: {cause}")


def _listed(rows: list[int], whole: bool = False) -> str:
    runs = np.split(rows, np.flatnonzero(np.diff(rows) != 1) + 1)
    shown = runs if whole else runs[:_MOST_LISTED]
    text = ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in shown)
    more = sum(map(len, runs[len(shown) :]))
    return f"row{'s' * (len(rows) > 1)} {text}{f' and {more:,} more' * bool(more)}"


def _once_each(values: Values, seen: _Progress) -> Values:
    """The first of each run of rows that are of the same star, numbered by star."""
    stars = list(
        zip(*(values[k].tolist() for k in ("source_id", "name", "ra", "dec") if k in values), strict=True)
    )
    first = np.array([star != last for last, star in pairwise([seen.last, *stars])], bool)
    seen.last = stars[-1] if stars else seen.last
    values = {name: column[first] for name, column in values.items()}
    return values | {"row": np.arange(first.sum()) + seen.before + seen.stars + 1}


def _remember(values: Values, seen: _Progress) -> None:
    if count := len(values["ra"]):
        seen.stars += count
        seen.ra, seen.dec = (
            (min(low, values[name].min()), max(high, values[name].max()))
            for name, (low, high) in (("ra", seen.ra), ("dec", seen.dec))
        )
        undated = np.isnan(values["ref_epoch"]) & (values["source_id"] < LEAST_GAIA_ID)
        for name in values.keys() & {"pmra", "pmdec"} if undated.any() else ():
            seen.fastest = max(seen.fastest, np.fmax.reduce(np.abs(values[name][undated]), initial=0))


def _review(seen: _Progress, file: str) -> None:
    """Give notice of what only a whole table shows."""
    sky = seen.layout.sky
    if sky is None:
        return
    assumed = sky.lon.written == ASSUMED and sky.system.is_icrs and seen.stars > 0
    unlabelled, mixed = assumed and seen.stars >= 3, assumed and sky.lat.written == "d:m:s"
    (least, most), (south, north) = seen.ra, seen.dec
    if unlabelled and least + 2 < most <= 2 * np.pi and -1.571 < south < north - 0.5 < 1.071:
        notice(
            f"{file}: every ra and dec would fit radians. They are read as degrees; if they are radians, "
            "give --unit ra=rad --unit dec=rad"
        )
    elif most <= 24 and ((unlabelled and north - south > 30) or mixed):
        sign = "is sexagesimal" if mixed else f"spans {north - south:.0f} degrees"
        notice(
            f"{file}: every ra is under 24 while dec {sign}, as if ra were in hours. It is read as degrees; "
            "if it is hours, give --unit ra=hours"
        )
    if seen.fastest > _FAST and file != "the position":
        notice(
            f"{file}: has proper motions up to {seen.fastest:.0f} mas/yr but states no epoch, so the "
            "release's is assumed; give --epoch if the positions are for another, such as 2000"
        )
