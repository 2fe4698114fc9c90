"""The choice of one position among a table's several, and the notice of those passed over."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gaiastate.errors import InputError, notice
from gaiastate.inputs.readers.stars.angles import degrees, halves
from gaiastate.inputs.readers.stars.options import MAG, StarList
from gaiastate.inputs.readers.stars.sets import Sets, View
from gaiastate.inputs.readers.stars.sky import Sky, find_skies, is_dated
from gaiastate.inputs.readers.stars.sky_columns import Pair, candidate_pairs
from gaiastate.inputs.tables.chunk import Chunk, tidy
from gaiastate.inputs.tables.header import Header, RawTable, numbered

_OF_THE_SET = ("ref_epoch", "parallax", "pmra", "pmdec", MAG)
_ROUNDING = 1 / 3600  # degrees


class Choice(NamedTuple):
    """A table's position, if it has one; the columns that go with it; and the positions passed over."""

    sky: Sky | None
    view: View
    others: list[Pair]


def choose_set(table: RawTable, options: StarList, named: Mapping[str, int]) -> Choice:
    """The position that the user names, or else the best; one with a motion of its own comes first.

    Args:
        named: The columns that the user gives for other roles.
    """
    skies = find_skies(table, options)
    if not skies:
        return Choice(None, View(table, table, (), {}), [])
    asked = bool(options.columns.keys() & {"ra", "dec"})
    every = _unasked(table, options) if asked else skies
    pairs = [sky.pair for sky in every if sky.system.is_icrs]
    sky = skies[0]
    pair = next((pair for pair in pairs if pair.lon.position == sky.pair.lon.position), sky.pair)
    sets = Sets(table, pairs or [pair])
    if not asked and pair in pairs:
        sky = _best(table, [sky for sky in skies if sky.pair in pairs], sets, named)
        pair = sky.pair
    others = [
        other.pair
        for other in ([] if asked else skies)
        if other.pair in pairs
        and sets.standing_for(other.pair) != sets.standing_for(pair)
        and not _is_restated(table, sky, other)
    ]
    return Choice(sky, sets.view(pair, list(named.values())), others)


def _is_restated(table: RawTable, sky: Sky, other: Sky) -> bool:
    """Whether the first rows show two untagged positions to be one, in decimal and in sexagesimal."""
    if sky.pair.tag or other.pair.tag or (":" in sky.lon.written) == (":" in other.lon.written):
        return False
    try:
        places = []
        for each in (sky, other):
            cells = {role: table.sample(position) for role, position in each.columns.items()}
            rows = Chunk("", cells, numbered(0, len(next(iter(cells.values())))))
            rows = halves(rows, "position", "ra", "dec") if "position" in rows else rows
            places.append([degrees(rows, "ra", each.lon), degrees(rows, "dec", each.lat)])
        return not (np.abs(np.diff(places, axis=0)) > _ROUNDING).any()
    except ValueError:  # bad cells, in a column that may never be read
        return False


def _unasked(table: RawTable, options: StarList) -> list[Sky]:
    try:
        plain = StarList(None, units=options.units, frame=options.frame, epoch=options.epoch)
        return find_skies(table, plain) if len(candidate_pairs(table, plain)) > 1 else []
    except InputError:  # the user has named the columns, perhaps for this very reason
        return []


def _best(table: RawTable, skies: list[Sky], sets: Sets, named: Mapping[str, int]) -> Sky:
    marks = {sets.tag_of(position) for position in named.values()} - {""}
    if meant := [sky for sky in skies if sky.pair.lon.named.mark in marks]:
        return meant[0]
    first = skies[0]
    best = max((s for s in skies if s is first or s.pair.is_main), key=lambda s: sets.has_motion(s.pair))
    if best is first:
        return first
    # A stated epoch is safer than none; and the stars that a join did not match lack the other position.
    safer = first.system.epoch and not (first.pair.tag or best.system.epoch or is_dated(table.header))
    unmatched = [tidy(table.sample(sky.pair.lon.position)).null_count for sky in (first, best)]
    return first if safer or unmatched[1] > unmatched[0] else best


def give_notices(
    choice: Choice, header: Header, columns: Mapping[str, int], options: StarList, advice: str
) -> None:
    """Say which set was taken, where there was a choice, and how to take another.

    Args:
        advice: Follows any mention of an option.
    """
    if choice.sky is None:
        return
    names, pair = header.names, choice.sky.pair

    def spelled(position: int) -> str:
        return names[position] if names.count(names[position]) == 1 else str(position + 1)

    def listed(positions: list[int]) -> str:
        return ", ".join(
            names[i] if spelled(i) == names[i] else f"{names[i]} (column {i + 1})" for i in positions
        )

    place = list(dict.fromkeys([pair.lon.position, pair.lat.position]))
    rest = [columns[role] for role in _OF_THE_SET if role in columns]
    if choice.others:
        how = " or ".join(f"--column ra={spelled(other.lon.position)}" for other in choice.others[:4])
        notice(
            f"{header.file}: holds {len(choice.others) + 1} positions for each row. Taken: "
            f"{listed(place + rest)}. For another, with its own motion and G, give {how}{advice}"
        )
    elif pair.lon.named.is_doubtful and "ra" not in options.columns:
        notice(f"{header.file}: {listed(place)} are taken as the stars' positions, as it has no others")
    found = [columns[role] for role in _OF_THE_SET if role in columns and role not in options.columns]
    if borrowed := [i for i in found if i in choice.view.borrowed]:
        notice(
            f"{header.file}: {listed(place)} have no {listed(borrowed)} of their own, so those beside "
            "another position are used; if that is another star, give --column mag=none,pmra=none"
            f" and so on{advice}"
        )
    rivals = [role for role in ("pmra", "parallax", MAG) if role in columns and role in choice.view.rivals]
    if rivals and not options.columns.keys() & {"pmdec", *rivals}:
        option = f"{'mag' if rivals[0] == MAG else rivals[0]}={spelled(choice.view.rivals[rivals[0]])}"
        notice(
            f"{header.file}: holds two sets of values for its position. Taken: {listed(rest)}. "
            f"For the other, give --column {option}{advice}"
        )
