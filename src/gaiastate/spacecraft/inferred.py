"""The attitude that ships in the package: the commanded law, corrected from DR3's RR Lyrae stars.

The correction is a small turn in the despun frame, stored as parabolas in time. Each parabola passes
through the fitted angles at its ends and its middle, and is as long as a tolerance allows. Few pieces make
the file small, and both loading and the search for transits fast. scripts/build_attitude.py writes the file.
"""

from functools import cache
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from gaiastate.errors import InputError
from gaiastate.spacecraft.pointing import Pointing, commanded, despin_vectors

INFERRED_FILE = Path(__file__).parent / "data" / "dr3_attitude.npz"
FORMAT_VERSION = 1
TOLERANCE = 0.25  # arcsec: the greatest turn between a parabola and the fit, at the fit's own times
_UNIT = 0.01  # arcsec, to which the angles are rounded
_LONGEST = 1 / 8  # days, as in the commanded law


@cache
def inferred() -> Pointing:
    """The shipped attitude: inferred over DR3's dates, and the commanded law after them.

    It goes with the measured geometry.
    """
    return read_compact(INFERRED_FILE, "inferred")


def compact(t: np.ndarray, angles: np.ndarray) -> dict[str, np.ndarray]:
    """The arrays that `read_compact` reads, from turns (n, 3; arcsec) about the body axes at even times."""
    step, units = (t[-1] - t[0]) / (len(t) - 1), np.rint(despin_vectors(t, angles) / _UNIT)
    longest = np.ones(len(t), int)  # the steps that a parabola from each time can span
    for half in range(1, int(_LONGEST / step / 2 + 1e-6) + 1):
        windows = np.lib.stride_tricks.sliding_window_view(units, 2 * half + 1, axis=0)
        fitted = windows[..., ::half] @ _parabola(np.linspace(0, 1, 2 * half + 1))
        error = np.linalg.norm(fitted - windows, axis=1).max(axis=1) * _UNIT
        longest[np.flatnonzero(error < TOLERANCE)] = 2 * half
    knots = [0]
    while knots[-1] < len(t) - 1:
        knots.append(knots[-1] + longest[knots[-1]])
    nodes = np.interp(np.arange(2 * len(knots) - 1) / 2, np.arange(len(knots)), knots)
    values = np.rint([np.interp(nodes, np.arange(len(t)), column) for column in units.T])
    return {
        "format_version": np.array(FORMAT_VERSION),
        "start": np.array(t[0]),
        "step": np.array(step),
        "lengths": np.diff(knots).astype(np.uint8),
        "changes": np.diff(values, prepend=0).astype(np.int32),
    }


def read_compact(path: str | Path, name: str) -> Pointing:
    """The commanded law, turned by the angles in a .npz file of the arrays of `compact`."""
    try:
        with Path(path).open("rb") as file, np.load(file) as stored:
            if stored["format_version"] > FORMAT_VERSION:
                raise InputError(f"{path}: has format version {stored['format_version']}; upgrade gaiastate")
            knots = stored["start"] + stored["step"] * np.append(0, np.cumsum(stored["lengths"], dtype=int))
            values = np.cumsum(stored["changes"], axis=1).T * _UNIT
    except InputError:
        raise
    except (OSError, ValueError, KeyError, EOFError, BadZipFile) as error:
        raise InputError(f"{path}: is missing or damaged, or is not a compact attitude ({error})") from error
    nodes = np.stack([values[:-1:2], values[1::2], values[2::2]], axis=1)

    def turns(t: np.ndarray) -> np.ndarray:
        place = np.interp(t, knots, np.arange(len(knots), dtype=float))
        piece = np.minimum(place.astype(int), len(nodes) - 1)
        return np.einsum("kn,nki->ni", _parabola(place - piece), nodes.take(piece, axis=0))

    return commanded().turned_by(turns, knots, name)


def _parabola(x: np.ndarray) -> np.ndarray:
    """The weights (3, n) of a parabola's values at 0, ½ and 1 in its values at x."""
    return np.array([(1 - x) * (1 - 2 * x), 4 * x * (1 - x), x * (2 * x - 1)])
