"""What a user can say about a star list."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from gaiastate.errors import InputError

MAG, COLOUR, VELOCITY = "phot_g_mean_mag", "bp_rp", "radial_velocity"
COVARIATE = "covariate "
"""With a covariate's name, its role among a list's columns."""

_ROLES = {name: name for name in ("ra", "dec", "name", "source_id", "parallax", "pmra", "pmdec")} | {
    **{"id": "source_id", "l": "ra", "b": "dec", "mag": MAG, "g": MAG, MAG: MAG},
    **{"epoch": "ref_epoch", "ref_epoch": "ref_epoch"},
    **dict.fromkeys(("colour", "color", COLOUR), COLOUR),
    **dict.fromkeys(("rv", VELOCITY), VELOCITY),
}


@dataclass(frozen=True)
class StarList:
    """A star list with instructions for reading it. It can be given wherever a list can.

    Whatever is left out is taken from the list itself, and whatever is given overrides the list.

    Args:
        source: A file, a folder, a table or a row of one.
        columns: The heading, or the number from 1, of the column that holds `ra`, `dec`, `name`, `id`,
            `mag` (Gaia's G), `colour` (BP − RP), `parallax`, `pmra`, `pmdec`, `rv` or `epoch`. None
            takes no column.
        units: The unit of any of those, such as `{"ra": "hours", "pmra": "arcsec/yr"}`.
        frame: Of the positions: "icrs", "fk4", "fk5", "galactic", "ecliptic", or an equinox like "B1900".
        epoch: Of the positions, as a Julian year. It matters only for stars with proper motions.
        skip_bad: Skip the rows that cannot be read, and list them in an `InputWarning`.
        look_up: Ask for the stars that have no position over the network: Gaia ids of ESA's archive, and
            names of CDS's Sesame.
        timeout: Seconds to wait for each answer of a look-up.
        sesame_url: A mirror of Sesame. By default, those in Astropy's `sesame_url`.
        archive_url: A mirror of ESA's archive.
    """

    source: Any
    _: KW_ONLY
    columns: Mapping[str, str | int | None] = field(default_factory=dict)
    units: Mapping[str, Any] = field(default_factory=dict)
    frame: str | None = None
    epoch: float | str | None = None
    skip_bad: bool = False
    look_up: bool = False
    timeout: float = 20.0
    sesame_url: str | None = None
    archive_url: str | None = None

    def __post_init__(self) -> None:
        for option in ("columns", "units"):
            given = getattr(self, option) or {}
            if unknown := [name for name in given if str(name).strip().lower() not in _ROLES]:
                roles = "ra, dec, name, id, mag, colour, parallax, pmra, pmdec, rv, epoch"
                raise InputError(f"{option}: {unknown[0]!r} is not one of {roles}")
            object.__setattr__(self, option, {_ROLES[k.strip().lower()]: v for k, v in given.items()})
        if self.epoch is not None:
            try:
                year = float(str(getattr(self.epoch, "jyear", self.epoch)).strip().lstrip("JjBb"))
            except ValueError:
                year = 0.0
            if not abs(year - 2000) <= 150:
                raise InputError(f"the epoch must be a Julian year such as 2016.0, not {self.epoch!r}")
            object.__setattr__(self, "epoch", year)
        if not 0 < self.timeout <= 86400:
            raise InputError(f"the timeout must be a number of seconds above 0, not {self.timeout!r}")
