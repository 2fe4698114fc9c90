"""Which column, if any, is Gaia's G."""

import re

from gaiastate.errors import notice
from gaiastate.inputs.readers.stars.headings import GAIA, bare, key, remarks, service_of
from gaiastate.inputs.readers.stars.units import is_blank, parse_unit
from gaiastate.inputs.tables.header import Header, Heading

_MAG = r"(?:band)?(?:mean)?(?:mag(?:nitude)?)?"
_CERTAIN = re.compile(
    rf"(?:{GAIA}|e?dr\d)?photgmeanmag(?:{GAIA}|e?dr\d)?|(?:sy|st|mag)?{GAIA}(?:g{_MAG}|mag(?:nitude)?g?)|g{_MAG}{GAIA}"
)
_LETTER = re.compile(
    r"(?i)(mag(?:nitude)?[\W_]*|flux_|)([a-z]|[br]p)([\W_]*(?:band)?[\W_]*(?:mag(?:nitude)?)?)"
)
_GAIAS_COLOURS = re.compile(r"(phot|g|gaia|mag)?(bp|rp|bprp)(mean)?(mag)?|ruwe")
_ANOTHER_SURVEY = re.compile(r"(?i)sloan|sdss|pan-?starrs|\bps1|skymapper|decam|\bdes\b|apass|ztf|\bAB\b")
_ABSOLUTE = re.compile(r"(?i:absolute|\babs\b|phys\.magabs)|\bM_?G\b")
_NAMED_ABSOLUTE = re.compile(r"M_?[Gg]0?|(?i:abs\w?g|g_?abs)")
_OF_GAIA = re.compile(rf"(?i)(\W|{GAIA}|e?dr\d|vega|mean|apparent|band|mag(nitude)?s?|(?-i:\bG))*")
_HOW = "name Gaia's G with --column mag=HEADING, or give --mag"


def names_g(name: str) -> bool:
    """Whether a heading, by itself, says that it is Gaia's G."""
    return bool(_CERTAIN.fullmatch(key(name.rpartition(".")[2])))


def find_g(header: Header, quiet: bool) -> int | None:
    """The position of Gaia's G. Gives a notice if a magnitude is taken on slight evidence, or passed over.

    Args:
        quiet: Say nothing of magnitudes that are plainly in other bands.
    """
    headings = header.headings
    for position in sorted(range(len(headings)), key=lambda i: key(headings[i].name) != "photgmeanmag"):
        if names_g(headings[position].name) and not _stated_band(headings[position]):
            return position
    letters = {i: found for i, h in enumerate(headings) if (found := _LETTER.fullmatch(bare(h.name)))}
    likely = sorted((i for i, found in letters.items() if found[2] in "Gg"), key=lambda i: letters[i][2])
    likely += [i for i, h in enumerate(headings) if key(h.name) in ("mag", "magnitude", "apparentmagnitude")]
    doubts = []
    for position in likely:
        heading = headings[position]
        said = " ".join([heading.description, *remarks(heading.name)])
        if not (doubt := _stated_band(heading)) and re.search(r"(?i:gaia)|\bG\b", said):
            return position
        doubt = doubt or (
            _like_sloan(header, position, letters) if position in letters else _any_band(header, heading)
        )
        if doubt is None:
            small = position in letters and letters[position][2] == "g" and not _has_gaias_colours(header)
            if position not in letters or small or bare(heading.name) == "GMAG":
                notice(f"{header.file}: {heading.name} is taken as Gaia's G; if not, give --column mag=none")
            return position
        doubts.append(f"{heading.name} {doubt}")
    others = [
        h.name
        for h in headings
        if (re.search(r"(?i)mag(?!e)", h.name) or _NAMED_ABSOLUTE.fullmatch(bare(h.name)))
        and not re.search(r"(?i)^e_|err", h.name)
    ]
    if doubts:
        notice(f"{header.file}: no G is taken: {doubts[0]}; {_HOW}")
    elif others and not quiet:
        notice(f"{header.file}: no G is taken: {others[0]} is not known to be Gaia's G; {_HOW}")
    return None


def _stated_band(heading: Heading) -> str | None:
    """How the column itself says that it is something else."""
    for text in (heading.unit, *remarks(heading.name)):
        if not (is_blank(text) or _OF_GAIA.fullmatch(text) or parse_unit(text, "mag")):
            return f"is marked {text!r}"
    other = _ANOTHER_SURVEY.search(heading.description) and "gaia" not in heading.description.lower()
    if other or _ABSOLUTE.search(f"{heading.description} {heading.ucd}"):
        return f"is described as {(heading.description or heading.ucd)[:60]!r}"
    return None


def _has_gaias_colours(header: Header) -> bool:
    return any(_GAIAS_COLOURS.fullmatch(key(name)) for name in header.names)


def _like_sloan(header: Header, position: int, letters: dict[int, re.Match[str]]) -> str | None:
    before, letter, after = letters[position].groups()
    service = service_of(header.names)
    if before.lower() == "flux_" and not (service and service.name == "SIMBAD"):
        return "is a flux"
    bands = {found[2] for found in letters.values() if (found[1], found[3]) == (before, after)}
    viziers = any(re.fullmatch(r"_?DE(_ICRS|J2000|deg|d)|\wmag", bare(name)) for name in header.names)
    shouting = not any(re.search("[a-z]", bare(name)) for name in header.names)
    if (
        letter == "G"
        and not before
        and ((after == "MAG" and (viziers or not shouting)) or (after == "Mag" and viziers))
    ):
        return "is an absolute magnitude, as VizieR spells them"
    if letter == "G":
        sloan = "R" in bands and not bands & {"V", "g"} and not _has_gaias_colours(header)
    else:  # a small letter says nothing where all the letters are small
        capitals = any(re.search(r"[A-Z]", bare(name)[1:]) or name[:1].isupper() for name in header.names)
        sloan = bool(bands & set("ruiz")) or (capitals and not _has_gaias_colours(header))
    return "looks like Sloan's g, which can be 2 mag from G" if sloan else None


def _any_band(header: Header, heading: Heading) -> str | None:
    """Why a plain `mag` is not G."""
    service = service_of(header.names)
    if service and service.name == "HYG":
        return "is V in HYG"
    if re.search(r"\b(?i:visual|johnson)\b|\b[UBVRIJHKugriz]\b[ -](band|mag)", heading.description):
        return f"is described as {heading.description[:60]!r}"
    beside = [name for name in header.names if key(name) in ("band", "filter", "passband", "magband", "nmag")]
    return f"is in the band that {beside[0]} names" if beside else None
