"""A table's positions: their columns, and all that it states of their units, frame and epoch."""

import re
from typing import NamedTuple

import pyarrow as pa

from gaiastate.errors import InputError, notice
from gaiastate.inputs.readers.stars.angles import Axis
from gaiastate.inputs.readers.stars.coordinate_names import UNSTATED
from gaiastate.inputs.readers.stars.frames import (
    OFF_EQUATOR,
    System,
    Unclear,
    merged,
    parse_system,
    settled,
)
from gaiastate.inputs.readers.stars.headings import GAIA, key, remarks, service_of
from gaiastate.inputs.readers.stars.options import StarList
from gaiastate.inputs.readers.stars.sky_columns import Coordinate, Pair, candidate_pairs
from gaiastate.inputs.readers.stars.units import DMS, HOURS, Unit, is_blank, parse_unit
from gaiastate.inputs.tables.chunk import matches, tidy
from gaiastate.inputs.tables.header import Header, RawTable

ASSUMED = "degrees (assumed)"
OLD_EQUINOXES = (1855, 1875, 1900, 1950)

_ORIGIN = re.compile(rf"(?i)\b({GAIA}|e?dr\d|simbad|2mass|tic|mean)\b")
_IN_WORDS = re.compile(r"(?i)\b(hours|radians|degrees)\b")
_UNIT_IN_COMMENT = re.compile(
    r"(?i)\b(?:ra|right ascension)(?P<both>\W+(?:and\W+)?dec\w*)?\W+(?:(?:is|are|given|in|decimal)\W+)*"
    r"(?P<unit>hours|radians)\b(?! to)"
)
_ORIGINS_EPOCH = {"dr1": 2015.0, "dr2": 2015.5, "dr3": 2016.0, "simbad": 2000.0}
_FRAME_KEYS = ("radesys", "radecsys", "frame", "coordsys", "coord_system", "reference_frame")
_EPOCH_KEYS = ("ref_epoch", "refepoch", "reference_epoch", "epoch", "obstime")


class Sky(NamedTuple):
    """How to read a table's positions.

    Attributes:
        columns: Positions of `ra` and `dec` and their parts, or of `position` if one column holds both.
        system: Its epoch is the one stated for these columns or for the table, if any.
        own_epoch: The columns state their epoch themselves, so a column of epochs is about other ones.
        own_frame: The same for the frame.
    """

    columns: dict[str, int]
    lon: Axis
    lat: Axis
    system: System
    own_epoch: bool
    own_frame: bool
    pair: Pair


def find_skies(table: RawTable, options: StarList) -> list[Sky]:
    """The positions that can be understood, best first by their own headings."""
    pairs, header = candidate_pairs(table, options), table.header
    wanted = _asked_for(options).frame
    pairs.sort(key=lambda pair: (pair[0].named.frame or "") != (wanted if wanted in OFF_EQUATOR else ""))
    found, errors = [], []
    alone = sum(not pair.lon.named.mark for pair in pairs) <= 1
    for pair in pairs:
        try:
            if sky := _understood(table, pair, options, alone):
                found.append(sky)
        except InputError as error:
            errors += [] if found and pair.lon.named.mark else [error]
    if errors and all(sky.pair.lon.named.mark for sky in found):
        raise errors[0]
    dated = is_dated(header)

    def rank(sky: Sky) -> tuple[object, ...]:
        named = sky.pair.lon.named
        first = "" if named.is_doubtful else named.mark  # 1 before 2, and x before y
        return (
            named.is_doubtful,
            not sky.system.is_icrs,
            bool(named.mark),
            not (dated or sky.system.epoch),
            first,
        )

    found.sort(key=rank)
    for lon, lat in (sky.pair for sky in found[1:]):
        first, name = found[0].pair, header.names[lon.position]
        if lat.position == first.lat.position and name == header.names[first.lon.position]:
            raise InputError(
                f"{header.file}: has 2 columns named {name}; choose by number, such as "
                f"--column ra={first.lon.position + 1} --column dec={lat.position + 1}"
            )
    return found


def is_dated(header: Header) -> bool:
    """Whether a column or the table's layout gives the epoch of its main position."""
    return any(key(name) == "refepoch" for name in header.names) or service_of(header.names) is not None


def _asked_for(options: StarList) -> System:
    if options.frame is None:
        return System()
    system, rest = parse_system(str(options.frame))
    try:
        if rest or system == System():
            raise Unclear
        return settled(system._replace(equinox=system.equinox or system.year))
    except Unclear:
        choices = "icrs, fk5, fk4, galactic, supergalactic, ecliptic, or an equinox such as B1900"
        raise InputError(f"unknown frame {options.frame!r}; choose from {choices}") from None


def _understood(table: RawTable, pair: Pair, options: StarList, alone: bool) -> Sky | None:
    header, (lon, lat) = table.header, pair
    both = lon.position == lat.position
    (lon_unit, own), (lat_unit, lat_own) = (
        _stated(table, role, coordinate, options, both) for role, coordinate in (("ra", lon), ("dec", lat))
    )
    name = header.headings[lon.position].name
    try:
        if options.frame is None and any(
            None not in said and said[0] != said[1] for said in zip(own, lat_own, strict=True)
        ):
            raise Unclear(f"not in the system of those in {header.headings[lat.position].name}")
        own = merged([own, lat_own])
        system, own_frame = _system(header, lon, own, options, alone)
    except Unclear as error:
        raise InputError(f"{header.file}: the positions in {name} are {error}") from None
    if lon.named.frame == UNSTATED and system.frame is None:
        return None
    equatorial = system.frame not in OFF_EQUATOR
    if lon_unit is None and equatorial:
        service = service_of(header.names)
        lon_unit = HOURS if service and service.ra_in_hours else None
        if alone and (said := _UNIT_IN_COMMENT.search(" ; ".join(header.comments))):
            lon_unit = parse_unit(said["unit"], "deg")
            lat_unit = lat_unit or (lon_unit if said["both"] and lon_unit != HOURS else None)
    hours = _in_hours(table, lon, lon_unit, options) if equatorial else False
    if lat.parts and "sign" not in lat.parts:
        _check_signs(table, lat)
    columns = {"position": lon.position} if both else {"ra": lon.position, "dec": lat.position}
    for role, coordinate in (("ra", lon), ("dec", lat)):
        columns |= {f"{role} {part}": position for part, position in coordinate.parts.items()}
    computed = lon.named.prefix == "_" and system.year == 2000  # VizieR has applied the proper motions
    system = system._replace(epoch=system.epoch or 2000.0) if computed else system
    return Sky(
        columns,
        Axis(lon_unit, hours, _written(table, lon, lon_unit, hours)),
        Axis(lat_unit, False, _written(table, lat, lat_unit, False)),
        system,
        computed or bool(own.epoch),
        own_frame,
        pair,
    )


def _stated(
    table: RawTable, role: str, coordinate: Coordinate, options: StarList, both: bool
) -> tuple[Unit | None, System]:
    """The unit and the system that a column states in its name, its brackets and its description."""
    header, named = table.header, coordinate.named
    heading = header.headings[coordinate.position]
    systems, units = [parse_system(named.system)[0]], []
    for text in (heading.unit, *remarks(heading.name), named.unit):
        system, rest = parse_system(text)
        rest = _ORIGIN.sub("", rest).strip()
        systems.append(system)
        if both and len(words := rest.split()) == 2:
            rest = words[role == "dec"]
        if role in options.units or is_blank(rest):
            continue
        unit = parse_unit(rest, "deg")
        if (
            role == "dec" and unit and unit.scale == 15
        ):  # no declination is in hours, whatever its parts are called
            parted = both or unit.form or coordinate.parts or _is_sexagesimal(table, coordinate)
            unit = DMS._replace(form=unit.form or DMS.form) if parted else None
        if unit is None:
            parted = coordinate.parts or _is_sexagesimal(table, coordinate)
            likely = ("h:m:s" if role == "ra" else "d:m:s") if parted else "deg"
            raise InputError(
                f"{header.file}: the column {heading.name} says {text!r}, which is not understood as a unit, "
                f"frame or epoch of {role}; say what is meant, such as --unit {role}={likely}"
            )
        units.append(unit)
    if len({round(unit.scale, 9) for unit in units}) > 1:
        stated = " and ".join(dict.fromkeys(unit.name for unit in units))
        raise InputError(f"{header.file}: the column {heading.name} says both {stated}; choose with --unit")
    if role in options.units:
        unit = parse_unit(str(options.units[role]), "deg")
        if unit is None or (role == "dec" and unit.scale == 15):
            raise InputError(f"{str(options.units[role])!r} is not a unit of {role}")
        units = [unit]
    if (
        not units
        and (said := _IN_WORDS.search(heading.description))
        and (role == "ra" or said[1].lower() != "hours")
    ):
        units = [unit] if (unit := parse_unit(said[1], "deg")) else []
    systems.append(parse_system(heading.description, prose=True)[0])
    systems += [System(epoch=year) for word, year in _ORIGINS_EPOCH.items() if word in heading.name.lower()]
    systems.append(System(year=2000.0 if "mdeg" in named.other else None))  # Tycho-2's mean positions
    return max(units, key=lambda unit: bool(unit.form), default=None), merged(systems)


def _system(
    header: Header, lon: Coordinate, own: System, options: StarList, alone: bool
) -> tuple[System, bool]:
    """What the user says comes first, then the column, then the table."""
    named = None if lon.named.frame == UNSTATED else lon.named.frame
    heading, asked, table = header.headings[lon.position], _asked_for(options), _of_table(header, alone)
    attached = parse_system(heading.system)[0]
    if "epoch nan" in heading.system and options.epoch is None:
        raise Unclear("at a time of their own in each row; save those as a column ref_epoch, in Julian years")
    if asked.frame:
        if named and named != asked.frame:
            raise Unclear(f"{named}, not {asked}")
        epoch = merged([own, attached, table]).epoch
        return asked._replace(epoch=epoch, year=asked.year or (own.year if asked.is_icrs else None)), True
    if named:  # VizieR attaches a J2000 to every kind of coordinate
        kept = attached if attached.frame in OFF_EQUATOR else System()
        stated = System(
            kept.frame or named, kept.equinox or own.equinox, own.epoch or attached.epoch, own.year
        )
        return settled(stated._replace(epoch=stated.epoch or table.epoch)), True
    system = settled(merged([own, attached]))
    if system.frame is not None:
        return system._replace(epoch=system.epoch or table.epoch), True
    if table.frame in OFF_EQUATOR and lon.named.frame is None and not options.columns.get("ra"):
        if alone:
            raise Unclear(f"taken for equatorial, but the table says {table.frame}; choose with --frame")
        table = System(epoch=table.epoch)
    if table[:2] == (None, None) and table.epoch in OLD_EQUINOXES:
        raise Unclear(f"at epoch {table.epoch:g}, which in old lists means the equinox; give --frame")
    return settled(merged([System(epoch=system.epoch), table])), False


def _of_table(header: Header, alone: bool) -> System:
    """What keywords state and, of a table with one pair of coordinates, comments."""
    meta = {name: value.strip(" '\"") for name, value in header.meta.items() if not is_blank(value)}
    systems = [parse_system(meta.get("coosys", ""))[0]]
    for name in (name for name in _FRAME_KEYS if name in meta):
        system, rest = parse_system(meta[name])
        unknown = name.startswith("rade") and rest and system.frame is None
        systems.append(System(rest.lower()) if unknown else system)
    if "equinox" in meta:
        systems.append(parse_system(f"equinox {meta['equinox']}")[0])
    for text in (meta[name] for name in _EPOCH_KEYS if name in meta):
        if date := re.match(r"(\d{4})-(\d\d)-(\d\d)", text):
            year, month, day = map(int, date.groups())
            systems.append(System(epoch=round(year + (month - 1) / 12 + (day - 1) / 365.25, 2)))
        elif re.fullmatch(r"(?i)[JB]?\d{4}(\.\d*)?", text):
            systems.append(parse_system(f"{'equinox and ' * text.upper().startswith('B')}epoch {text}")[0])
    if alone and not any(heading.description for heading in header.headings):
        lines = (line for line in header.comments if not re.match(r"#(-|INFO|Coosys)", line))
        systems += [parse_system(line, prose=True)[0] for line in lines]
    if header.guessed and (
        named := re.search(r"(?i)\b(galactic|ecliptic) (co|l\b|lon)", " ".join(header.comments))
    ):
        systems.append(System(named[1].lower()))
    return merged(systems)


def _in_hours(table: RawTable, lon: Coordinate, unit: Unit | None, options: StarList) -> bool:
    """Whether a sexagesimal right ascension is in hours. Lists that call it degrees often mean hours."""
    if unit is None or unit.scale == 15:
        return True
    if unit.form or lon.parts or "ra" in options.units:
        return False
    cells = table.sample(lon.position)
    if pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type):
        cells = tidy(cells)
        unmarked = matches(cells, r"^\d+(:|\s+)\d+[:\s]")
        if unmarked.any() and not matches(cells, r"^0*(2[4-9]|[3-9]\d|\d{3})[:\s]").any():
            raise InputError(
                f"{table.header.file}: {table.header.names[lon.position]} is said to be in {unit.name}, "
                "but is sexagesimal and under 24; choose --unit ra=h:m:s or --unit ra=d:m:s"
            )
    return False


def _written(table: RawTable, coordinate: Coordinate, unit: Unit | None, hours: bool) -> str:
    if unit is not None:
        return unit.name
    if coordinate.parts:
        return "h:m:s" if hours else "d:m:s"
    if _is_sexagesimal(table, coordinate):
        marked = matches(table.sample(coordinate.position), "^[^h]*[d°]").all()
        return "h:m:s" if hours and not marked else "d:m:s"
    return ASSUMED


def _is_sexagesimal(table: RawTable, coordinate: Coordinate) -> bool:
    cells = table.sample(coordinate.position)
    text = pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type)
    return text and bool(matches(cells, r"^\W*\d+[\s:hd°]+\d+[\s:m'′]").any())


def _check_signs(table: RawTable, lat: Coordinate) -> None:
    if matches(tidy(table.sample(lat.position)), r"^0+(\.0*)?$").any():
        name = table.header.names[lat.position]
        notice(f"{table.header.file}: {name} has degrees of 0 with no sign; they are taken as northern")
