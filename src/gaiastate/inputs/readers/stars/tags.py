"""Tags: the prefixes and suffixes, as in `ra_x`, `pmra2` and `hip_dec`, that say whose a column is."""

import re
from functools import lru_cache

from gaiastate.inputs.readers.stars.headings import GAIA, bare, key, remarks

OF_A_JOIN = re.compile(rf"[t0]?\d|[abxy]|left|right|true|{GAIA}|e?dr\d")
"""The tags of pandas, TOPCAT, IRSA, pairs and mocks. Others may mean another place, as `ra_cen` does."""

_BOUNDARY = re.compile(r"[\s_.:-]+|(?<=[A-Za-z])(?=\d$)|(?<=[a-z\d])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z]?[a-z])")
_ANOTHER_QUANTITY = re.compile(  # of a coordinate, or a coordinate in a system that would go unheeded
    r"err|unc|sig|std|off|diff|delta|^pm|pm$|motion|prec|^corr|corr?$|cov|var$|rate|dot|vel|acc|min$|max$|^min|^max"
    r"|^res|rms|mas$|arcs|pix|^(of)?date|now|topo|^ep$|epoch|flag|fov|size|width|range|bin$|sep|shift|^(cos|sin)(dec?)?$|^chi|weight"
    r"|^mu$|gal$|ecl|^(?!0[1-9]$)[bj]?\d\d+$|^$"
)


@lru_cache(maxsize=4096)
def splits(name: str) -> tuple[tuple[str, str], ...]:
    """Each way to part a heading into a name and a tag, shortest tags first. Names keep their brackets."""
    text, brackets = bare(name), "".join(f" ({remark})" for remark in remarks(name))
    found = []
    for cut in _BOUNDARY.finditer(text) if len(text) <= 60 and text.count(" ") <= 3 else ():
        left, right = text[: cut.start()], text[cut.end() :]
        if left and right:
            found.append((left + brackets, key(right)))
            if len(left) > 1 or left in "abAB":  # VizieR's `e_RA` and `n_RA` are an error and a note
                found.append((right + brackets, key(left)))
    return tuple(sorted(found, key=lambda split: len(split[1])))


def may_tag_a_position(tag: str) -> bool:
    """Whether `ra` with this tag may still be a right ascension."""
    return not _ANOTHER_QUANTITY.search(tag)
