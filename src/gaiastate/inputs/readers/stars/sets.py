"""Which columns go together, in a table that was joined from several catalogues or that lists pairs of stars.

A position, its epoch, motion, parallax and G are one set. A column belongs to the position that has its tag.
A column with no tag belongs to the position before it, unless its spelling (the archive's `pmdec`, VizieR's
`pmDE`) is that of another. Among several proper motions, it belongs to the one that is most like it.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from os.path import commonprefix
from typing import NamedTuple

from gaiastate.inputs.readers.stars.headings import GAIA, bare, key
from gaiastate.inputs.readers.stars.labels import names_a_label, names_ids
from gaiastate.inputs.readers.stars.magnitudes import names_g
from gaiastate.inputs.readers.stars.motions import NUMBERS, role_of
from gaiastate.inputs.readers.stars.options import MAG
from gaiastate.inputs.readers.stars.sky_columns import Pair
from gaiastate.inputs.readers.stars.tags import splits
from gaiastate.inputs.tables.header import Heading, RawTable

type Motion = tuple[int, int]
"""The positions of a pmra and its pmdec."""

_SPELLINGS = (
    re.compile("|".join(["dec", "ref_epoch", MAG, *NUMBERS])),
    re.compile(r"_?DE(?![Cc]).*|pmRA|pmDE|Plx|Gmag|e_\w+|\w+cor"),
)
_LEADING = re.compile(r"sourceid|designation|refepoch|mainid|e?dr\dname")  # services put these before `ra`
_JOINED = re.compile(r"[_.][xy12]$")
_RELEASE = re.compile(rf"{GAIA}|e?dr\d")


class _Column(NamedTuple):
    """A heading without its tag; its role, if it has one in a set; and its tag, if that is a position's."""

    name: str
    role: str
    tag: str = ""
    affix: str = ""
    """Any tag at all."""

    @property
    def spelling(self) -> int:
        """1 for the archive's, -1 for VizieR's, and 0 for any other."""
        archive, vizier = (bool(pattern.fullmatch(bare(self.name))) for pattern in _SPELLINGS)
        return archive - vizier


class View(NamedTuple):
    """A table as one set sees it: headings without the set's tag, and blank where they are another set's.

    Attributes:
        table: With the columns of which the table has only one, wherever they stand, but no other's epoch.
        own: With the set's own columns alone, if the table holds another catalogue.
        borrowed: The columns that are in `table`, though they stand with another position.
        rivals: By role, a column that the position might have had in place of the one shown.
    """

    table: RawTable
    own: RawTable
    borrowed: Collection[int]
    rivals: Mapping[str, int]


class Sets:
    """The sets of one table, given its pairs of equatorial coordinates."""

    def __init__(self, table: RawTable, pairs: Sequence[Pair]) -> None:
        self._table, self._pairs = table, sorted(pairs, key=lambda pair: pair.lon.position)
        tags = {pair.tag for pair in pairs} - {""}
        self._columns = [_described(name, tags) for name in table.header.names]
        self._main = [pair for pair in self._pairs if pair.is_main] or self._pairs[:1]
        self._coordinates = {i for pair in pairs for i in pair.columns}
        self._motions = self._paired_motions()

    def has_motion(self, pair: Pair) -> bool:
        """Whether a position has a proper motion of its own."""
        return any(all(pair in self._owners(i) for i in motion) for motion in self._motions)

    def tag_of(self, position: int) -> str:
        """A column's tag, if a position has the same."""
        return self._columns[position].tag

    def view(self, pair: Pair, named: Collection[int]) -> View:
        """The table as this position's set sees it. Of the columns `named` by the user, a motion is kept."""
        taken, pair = pair, self.standing_for(pair)
        owned = {i for i in range(len(self._columns)) if pair in self._owners(i)} | {*taken.columns}
        open_ = [m for m in self._motions if self._columns[m[1]].tag in ("", pair.tag) or {*m} & {*named}]
        motion = max(open_, key=lambda m: (bool({*m} & {*named}), *self._fit(m, pair, owned)), default=None)
        elsewhere = {i for i, c in enumerate(self._columns) if c.role and self._kin(i) not in (motion, None)}
        own = self._without_twins(owned - elsewhere, motion)
        roles, names = ({self._columns[i][field] for i in own} for field in (1, 0))
        shared = {
            i
            for i, column in enumerate(self._columns)
            if i not in own
            and column.name not in names
            and (not column.role or column.role not in roles)
            and (i not in elsewhere or column.role == MAG)
            and column.role != "epoch"
            and self._is_open(i, pair)
        } | set(motion or ())
        shared = self._without_twins(shared, motion)
        joined = len(self._motions) > 1 or not owned >= set(motion or ()) or any(p.tag for p in self._main)
        rivals = {self._columns[i].role: i for i in sorted(owned - own - shared, reverse=True)}
        return View(
            self._showing(own | shared, pair),
            self._showing(own if joined else own | shared, pair),
            shared - owned,
            rivals,
        )

    def standing_for(self, pair: Pair) -> Pair:
        """The pair itself, or the nearest main one if it is that position in another notation or frame."""
        if pair in self._main or (pair.tag and pair.tag not in {main.tag for main in self._main}):
            return pair
        alike = [main for main in self._main if main.tag == pair.tag] or self._main
        if "epoch" in pair.lon.named.system:  # it was computed from a motion
            alike = list(filter(self.has_motion, self._main)) or alike
        return min(alike, key=lambda main: abs(main.lon.position - pair.lon.position))

    def _is_open(self, position: int, pair: Pair) -> bool:
        """Whether a column may serve this set. `gaia_g_mag` and `gaia_id` name a band and an id."""
        name, column = self._table.header.names[position], self._columns[position]
        plain = names_g(name) or names_ids(name) or (names_a_label(name) and not pair.lon.named.mark)
        return column.tag in ("", pair.tag) or plain

    def _showing(self, positions: Collection[int], pair: Pair) -> RawTable:
        def shown(heading: Heading, column: _Column) -> Heading:
            as_it_is = names_g(heading.name) or names_ids(heading.name)
            as_it_is |= names_a_label(heading.name) and not (pair.lon.named.mark and column.tag)
            return heading if as_it_is else replace(heading, name=column.name)

        header = self._table.header
        headings = [
            shown(heading, self._columns[i]) if i in positions else Heading("")
            for i, heading in enumerate(header.headings)
        ]
        return self._table._replace(header=replace(header, headings=headings))

    def _without_twins(self, positions: set[int], motion: Motion | None) -> set[int]:
        """Of columns that differ only by a tag: the one with the set's, or with none, or else the first."""
        affix = self._columns[motion[0]].affix if motion else ""

        def rank(i: int) -> tuple[bool, ...]:
            column = self._columns[i]
            return not column.tag, column.affix != affix, bool(column.affix)

        best: dict[str, int] = {}
        for i in sorted(sorted(positions), key=rank):
            best.setdefault(self._columns[i].name, i)
        names = self._table.header.names
        return {i for i in positions if names[i] == names[best[self._columns[i].name]] or names_ids(names[i])}

    def _owners(self, position: int) -> list[Pair]:
        column = self._columns[position]
        if column.tag:
            return [pair for pair in self._pairs if pair.tag == column.tag]
        if len(pairs := self._main) == 1:
            return pairs
        if position in self._coordinates:
            return [pair for pair in self._pairs if position in pair.columns]
        twinned = {other.tag for other in self._columns if other.tag and other.name == column.name}
        pairs = [pair for pair in pairs if pair.tag not in twinned] or pairs
        if column.role == "epoch":  # `RAJ2000` states its own
            pairs = [pair for pair in pairs if not re.search(r"\d{4}", pair.lon.named.system)] or pairs
        before = [pair for pair in pairs if pair.lon.position < position]
        if before != pairs and _LEADING.fullmatch(key(column.name)):
            following = pairs[len(before)]
            moving = [m[0] for m in self._motions if m[0] > position]
            if moving and min(moving) > following.lon.position:
                return [following]
        pairs = before[::-1] or pairs
        pairs = [pair for pair in pairs if self._agreement(position, pair.lat.position) >= 0] or pairs
        run = [pair for pair in pairs if pair is pairs[0] or self._side_by_side(pair, pairs[0])]
        return [pair for pair in run if self._agreement(position, pair.lat.position) > 0] or run

    def _side_by_side(self, one: Pair, other: Pair) -> bool:
        """Whether place cannot tell two positions apart. After a join it can, as each table stays whole."""
        low, high = sorted((one.lon.position, other.lon.position))
        return not (one.tag or other.tag) and self._coordinates >= set(range(low, high))

    def _agreement(self, one: int, other: int) -> int:
        return self._columns[one].spelling * self._columns[other].spelling

    def _paired_motions(self) -> list[Motion]:
        east, north = (
            [i for i, c in enumerate(self._columns) if c.role == role] for role in ("pmra", "pmdec")
        )

        def likeness(i: int, j: int) -> tuple[int, ...]:
            one, other = self._columns[i], self._columns[j]
            stem = len(commonprefix([one.name, other.name]))  # noqa: RUF071
            same_case = one.name.islower() == other.name.islower()
            return one.affix == other.affix, j == i + 1, same_case, stem, j > i, -abs(j - i)

        motions: list[Motion] = []
        for i, j in sorted(
            ((i, j) for i in east[:20] for j in north[:20]), key=lambda m: likeness(*m), reverse=True
        ):
            if not any(i == a or j == b for a, b in motions):
                motions.append((i, j))
        return sorted(motions)

    def _fit(self, motion: Motion, pair: Pair, owned: Collection[int]) -> tuple[int, ...]:
        column, after = self._columns[motion[1]], motion[0] > pair.lon.position
        agreement = self._agreement(motion[1], pair.lat.position)
        return motion[1] in owned, bool(column.tag), not column.affix, agreement, after

    def _kin(self, position: int) -> Motion | None:
        """The motion that a number or a G goes with, if there are several and its tag does not settle it."""
        column = self._columns[position]
        if len(self._motions) < 2 or column.role in ("epoch", "id"):
            return None
        if own := [motion for motion in self._motions if position in motion]:
            return own[0]
        owners = self._owners(position)
        near = [motion for motion in self._motions if any(p in owners for p in self._owners(motion[1]))]

        def likeness(motion: Motion) -> tuple[int, ...]:
            same = self._columns[motion[0]].affix == column.affix
            return same, self._agreement(position, motion[1]), -min(abs(position - i) for i in motion)

        sole = sum(other.role == column.role for other in self._columns) == 1
        if column.tag or (sole and len({likeness(motion)[:2] for motion in near}) == 1 < len(near)):
            return None  # nearness alone takes no parallax away
        return max(near, key=likeness, default=None)


def _described(heading: str, tags: Collection[str]) -> _Column:
    for name, tag in reversed(splits(heading)):
        if tag in tags:
            return _Column(name, _role(heading) or _role(name), tag, tag)
    if _JOINED.search(bare(heading)):  # the tables shared this column, though only one had positions
        name, tag = splits(heading)[0] if splits(heading) else ("", "")
        if _role(name) and len(bare(name)) > 1:
            return _Column(name, _role(name), affix=tag)
    release = _RELEASE.search(key(heading))
    return _Column(heading, _role(heading), affix=release[0] if release else "")


def _role(name: str) -> str:
    if names_g(name) or bare(name) in ("G", "Gmag"):
        return MAG
    return "id" if key(name) == "sourceid" else role_of(name)
