"""The choice of a star list's columns, and the account of it that every read gives."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from gaiastate.errors import InputError, notice
from gaiastate.inputs.readers.stars.choice import choose_set, give_notices
from gaiastate.inputs.readers.stars.coordinate_names import candidate, names_both
from gaiastate.inputs.readers.stars.frames import OFF_EQUATOR
from gaiastate.inputs.readers.stars.headerless import guess_headings
from gaiastate.inputs.readers.stars.headings import covariate_column, key, named_column
from gaiastate.inputs.readers.stars.labels import find_ids, find_names, names_a_label
from gaiastate.inputs.readers.stars.magnitudes import find_g
from gaiastate.inputs.readers.stars.motions import (
    TARGET_UNITS,
    find_axis_epochs,
    find_epochs,
    find_numbers,
    find_systems,
    holds_2000,
    implied_epoch,
    is_off_equator,
    unit_of,
)
from gaiastate.inputs.readers.stars.options import COLOUR, COVARIATE, MAG, VELOCITY, StarList
from gaiastate.inputs.readers.stars.sets import View
from gaiastate.inputs.readers.stars.sky import Sky
from gaiastate.inputs.readers.stars.sky_columns import candidate_pairs
from gaiastate.inputs.readers.stars.tracks import find_track_columns
from gaiastate.inputs.readers.stars.truths import BANDS, find_colour, find_velocity
from gaiastate.inputs.readers.stars.units import Unit
from gaiastate.inputs.tables.chunk import Wanted, choose_columns, listing
from gaiastate.inputs.tables.header import Header, RawTable, Selector

_SHOWN = {"source_id": "id", MAG: "G", "motion": "pmra, pmdec"}
_IN_ACCOUNT = ("parallax", "pmra", "pmdec", "motion", MAG, COLOUR, *BANDS, VELOCITY, "name", "source_id")


@dataclass
class Layout:
    """How to read one table of stars.

    Attributes:
        columns: The position of each column taken, by its role.
        epoch: Of the rows that give none, if it is known; `epoch_source` says how.
        epoch_zero: The year from which the epochs of the two coordinates count.
        own_motion: The proper motions are along the positions' own axes, not those of ICRS.
        transits: The rows are transits, so each star has many.
    """

    header: Header
    sky: Sky | None
    columns: dict[str, int] = field(default_factory=dict)
    units: dict[str, Unit] = field(default_factory=dict)
    epoch: float | None = None
    epoch_source: str = ""
    epoch_zero: float = 0.0
    own_motion: bool = True
    transits: bool = False

    def account(self) -> str:
        """Which columns are taken, in which units and frame, and at which epoch."""
        names, sky = [name or f"column {i + 1}" for i, name in enumerate(self.header.names)], self.sky
        if self.header.guessed:
            names = [f"column {i + 1}" for i in range(len(names))]
        said = self._of_positions(names, sky) if sky else ["positions looked up"]
        for role in (role for role in _IN_ACCOUNT if role in self.columns):
            unit = f" in {self.units[role].name}" if role in self.units and role != MAG else ""
            said.append(f"{_SHOWN.get(role, role)} = {names[self.columns[role]]}{unit}")
        said += [f"{role} = {names[i]}" for role, i in self.columns.items() if role.startswith(COVARIATE)]
        said += ["id = row number"] * ("source_id" not in self.columns)
        return "".join(letter if letter.isprintable() else " " for letter in "; ".join(said))

    def _of_positions(self, names: list[str], sky: Sky) -> list[str]:
        said = []
        labels = ("longitude", "latitude") if sky.system.frame in OFF_EQUATOR else ("ra", "dec")
        for role, label, axis in zip(("ra", "dec"), labels, (sky.lon, sky.lat), strict=True):
            used = sorted(i for ours, i in self.columns.items() if ours.split()[0] in (role, "position"))
            said.append(f"{label} = {' + '.join(names[i] for i in used)} in {axis.written}")
        by_row = " + ".join(
            names[self.columns[role]] for role in ("frame", "equinox") if role in self.columns
        )
        frame = str(sky.system) if sky.system.frame else "ICRS (assumed)"
        frame = "J2000, taken as ICRS" if sky.system.frame == "fk5" and sky.system.is_icrs else frame
        epoch = f"{self.epoch:g} ({self.epoch_source})" if self.epoch else "the release's (assumed)"
        epoch = names[self.columns["ref_epoch"]] if "ref_epoch" in self.columns else epoch
        if "epoch of dec" in self.columns:
            epoch = f"the mean of {epoch} and {names[self.columns['epoch of dec']]}"
        return [*said, f"frame = {by_row or frame}", f"epoch = {epoch}"]


class StarSelector(Selector):
    """Chooses the columns of star lists. `layout` is that of the table now being read.

    Args:
        catalogue: The list gives positions for light curves, and so needs ids.
        unused: Columns, by the archive's names, that the caller has no use for.
        covariates: Further columns, by name, that the list must have.
        further: Columns that are taken if the list has them.
    """

    keeps_blank_rows = True
    layout: Layout

    def __init__(
        self,
        options: StarList,
        catalogue: bool,
        unused: Collection[str],
        covariates: Sequence[str] = (),
        further: Wanted | None = None,
    ) -> None:
        super().__init__({"ra": (), "dec": ()})
        self._options, self._catalogue, self._unused = options, catalogue, unused
        self._covariates, self._further = covariates, further or {}
        self.skips_bad_rows = options.skip_bad

    def score(self, names: Sequence[str]) -> int:
        if sum(bool(re.match(r"[-+−.]?\d+([.,:\s]|$)", name)) for name in names) * 2 >= len(names):
            return 0
        keys, given = set(map(key, names)), [key(str(c)) for c in self._options.columns.values() if c]
        marked = {(found.latitude, found.mark) for name in names if (found := candidate(name))}
        sides = {side for side, mark in marked if not mark or (not side, mark) in marked}
        placed = 2 if len(sides) == 2 else int(any(map(names_both, names)))
        named = sum(word in keys for word in given if not word.isdecimal())
        labelled = any(map(names_a_label, names))
        return 2 * (named + placed) + int(labelled or (bool(sides) and not placed))

    def name_columns(self, rows: Sequence[Sequence[str]]) -> list[str] | None:
        return guess_headings(rows, [self._options.columns.get(role) for role in ("ra", "dec")])

    def accepts(self, table: RawTable) -> bool:
        if self._options.look_up:
            return self.score(table.header.names) > 0
        try:
            return bool(candidate_pairs(table, self._options))
        except InputError:  # it lacks a column that the user names, as another table of the file may not
            return self.score(table.header.names) >= 4 or table.header.guessed

    def finished(self, read: Sequence[Header], others: Sequence[Header]) -> None:
        joined, skipped = (
            listing([header.title or f"({listing(header.names, 3)})" for header in headers])
            for headers in (read, others)
        )
        if len(read) > 1:
            notice(f"{read[0].file}: its {len(read)} tables of stars are read as one list: {joined}")
        if others:
            notice(f"{read[0].file}: tables with no positions are skipped: {skipped}")

    def choose(self, table: RawTable) -> dict[str, int]:
        header, options = table.header, self._options
        given = {role: column for role, column in options.columns.items() if role not in ("ra", "dec")}
        named = {
            role: named_column(header, role, column)
            for role, column in given.items()
            if column is not None and str(column).lower() != "none"
        }
        choice = choose_set(table, options, named)
        sky, table = choice.sky, choice.view.table  # from here on, the headings are those of one set
        layout = self.layout = Layout(header, sky, (sky.columns if sky else {}) | named)
        skip, place = {*given, *self._unused}, sky and max(sky.columns.values())
        if "source_id" not in skip and (position := find_ids(table, self._catalogue, place)) is not None:
            layout.columns["source_id"] = position
        if (
            "name" not in skip
            and (position := find_names(table, set(layout.columns.values()), place)) is not None
        ):
            layout.columns["name"] = position
        if sky is None and not (options.look_up and layout.columns.keys() & {"name", "source_id"}):
            raise InputError(f"{header.file}: {_why_not(header)}")
        if self._catalogue and "source_id" not in layout.columns:
            raise InputError(f"{header.file}: has no source_id column (found: {listing(header.names)})")
        if MAG not in skip and (position := find_g(table.header, self._catalogue or sky is None)) is not None:
            layout.columns[MAG] = position
        if COLOUR not in skip:
            layout.columns |= find_colour(table.header)
        if VELOCITY not in skip:
            layout.columns |= find_velocity(table.header)
        if sky is not None:
            off_equator = sky.system.frame in OFF_EQUATOR
            layout.columns |= find_numbers(table, skip, off_equator)
            layout.columns |= find_systems(table) if options.frame is None and not sky.own_frame else {}
            _add_epoch(choice.view, layout, sky, options)
            layout.columns |= find_track_columns(table)
            motions = {role: i for role, i in layout.columns.items() if role in ("pmra", "pmdec")}
            layout.own_motion = not off_equator or any(
                is_off_equator(role, header.headings[i]) for role, i in motions.items()
            )
        for role in [role for role in TARGET_UNITS if role in layout.columns]:
            asked = options.units.get("pmra" if role == "motion" else role)
            if unit := unit_of(header, role, layout.columns[role], asked):
                layout.units[role] = unit
            else:
                del layout.columns[role]
        layout.columns |= {COVARIATE + name: covariate_column(header, name) for name in self._covariates}
        layout.columns |= choose_columns(header.file, table.header.names, self._further)
        in_python = self._catalogue or self._further  # --sources and calibrate have no such options
        advice = " (here, as StarList(columns=...) in Python)" if in_python else ""
        give_notices(choice, header, layout.columns, options, advice)
        layout.transits = any(key(name) in ("scanangle", "tgaia") for name in header.names)
        if header.guessed and sky and not options.columns:
            notice(
                f"{header.file}: has no header, so its columns are guessed; --column ra=NUMBER etc. name them"
            )
        return layout.columns


def _why_not(header: Header) -> str:
    keys = set(map(key, header.names))
    if "averagemag" in keys:
        return "is a Gaia Science Alerts light curve, which holds no position; give the alert's RA and DEC"
    if keys & {"transitid", "gtransittime", "gobstime"} or keys >= {"sourceid", "obstime", "mag"}:
        return "is a light curve, with no ra column; `gaiastate prepare` reads those"
    sides = {
        found.latitude
        for name in header.names
        if (found := candidate(name)) and not (found.frame or found.mark)
    }
    lacking = "dec" if sides == {False} else "ra"
    seen = "no header, and no cells like a position" if header.guessed else listing(header.names, 12)
    how = "name the columns with --column ra=HEADING --column dec=HEADING"
    if any(re.match(r"(?i)ra[\W_\d]", name) for name in header.names) and lacking == "ra":
        lacking = "plain ra"
    elif any(map(names_a_label, header.names)):
        how = f"add --look-up to find its stars by name or Gaia id over the network, or {how}"
    return f"is not a star list: it has no {lacking} column (found: {seen}); {how}"


def _add_epoch(view: View, layout: Layout, sky: Sky, options: StarList) -> None:
    """The user's epoch comes first, then the columns' own, a column of epochs, the table's, and hints."""
    table, implied = view.table, implied_epoch(view.own)
    known = [
        (options.epoch, "as asked"),
        (sky.system.epoch, "as stated"),
        (sky.system.year, "from the equinox"),
        (implied[0], f"as in {implied[1]}") if implied else (None, ""),
    ]
    layout.epoch, layout.epoch_source = next(((float(y), how) for y, how in known if y), (None, ""))
    if options.epoch is not None:
        layout.columns.pop("ref_epoch", None)
    elif "ref_epoch" not in options.columns and not sky.own_epoch:
        _add_epoch_column(table, layout, sky)


def _add_epoch_column(table: RawTable, layout: Layout, sky: Sky) -> None:
    file, names = layout.header.file, layout.header.names
    moves = bool(layout.columns.keys() & {"pmra", "motion"})
    position, in_years = find_epochs(table)
    if position is not None and in_years:
        layout.columns["ref_epoch"] = position
        if moves and sky.system.year == 2000 and not holds_2000(table, position):
            notice(
                f"{file}: {names[sky.pair.lon.position]} is taken to be at the epoch in {names[position]}. "
                "If it is at 2000, as in VizieR's Gaia and USNO tables, give --epoch 2000"
            )
    elif layout.epoch is None:
        columns, layout.epoch_zero = find_axis_epochs(table)
        layout.columns |= columns
        others = [i for i, name in enumerate(table.header.names) if re.search("epoch|^ep$", key(name))]
        if moves and not columns and position is not None:
            notice(f"{file}: {names[position]} is not used, since it is not in Julian years; see --epoch")
        elif moves and not columns and others:
            how = f"if it is their epoch in Julian years, give --column epoch={names[others[0]]}"
            notice(f"{file}: {names[others[0]]} is not used for the positions; {how}")
