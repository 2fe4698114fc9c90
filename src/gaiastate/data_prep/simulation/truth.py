"""The true state of a simulated Gaia: its gaps, its efficiency and its departure from the commanded law.

None of it is drawn from the models that are fitted, so a fit to it shows how they cope with being wrong.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import expit, ndtr, ndtri

from gaiastate.data_prep import timing
from gaiastate.spacecraft.clocks import t_to_rev
from gaiastate.spacecraft.esa_gaps import gap_rows
from gaiastate.spacecraft.focal_plane import FIELD_HALF_WIDTH, ROW_PITCH
from gaiastate.spacecraft.magnitude_bins import BIN_EDGES, N_BINS
from gaiastate.spacecraft.pointing import Pointing, commanded
from gaiastate.spacecraft.scanning_law import SPIN_RATE

_EFFICIENCY_STEP = 1 / 48  # days
_ATTITUDE_STEP = 1 / 144
_DAYS_PER_DIP = 20
_TYPICAL_EFFICIENCY = {9: 0.965, 14: 0.98, 18: 0.975, 19.5: 0.95, 20.15: 0.88, 20.55: 0.72, 21: 0.5}
_EDGE, _EDGE_WIDTH = 171.8, 0.6  # arcsec from a row's centre, where half the detections are lost
_BINS = [f"bin_{index}" for index in range(N_BINS)]


@dataclass(frozen=True)
class Truth:
    """What a simulation assumed. P(detection) = (1 − in_gap) × efficiency_at × edge_profile.

    Attributes:
        gaps: `start, end` (t_gaia) and `start_rev, end_rev`, in order and disjoint.
        efficiency: `t_gaia` and `bin_0` to `bin_18`: the efficiency in the middle of a CCD, outside gaps.
        attitude: `t_gaia` and `about_x, about_y, about_z`: turns from the commanded law, in arcseconds.
    """

    gaps: pd.DataFrame
    efficiency: pd.DataFrame
    attitude: pd.DataFrame

    def in_gap(self, t: ArrayLike) -> np.ndarray:
        """Whether each time lies in a gap."""
        return np.searchsorted(self.gaps[["start", "end"]].to_numpy().ravel(), t, side="right") % 2 == 1

    def efficiency_at(self, t: ArrayLike, mag_bin: ArrayLike) -> np.ndarray:
        """The efficiency in the middle of a CCD, interpolated linearly in time."""
        times, table = self.efficiency["t_gaia"].to_numpy(), self.efficiency[_BINS].to_numpy()
        place = np.clip((np.asarray(t) - times[0]) / (times[1] - times[0]), 0, len(times) - 1 - 1e-9)
        before, column = place.astype(int), np.asarray(mag_bin)
        return table[before, column] * (before + 1 - place) + table[before + 1, column] * (place - before)

    @staticmethod
    def edge_profile(row_offset: ArrayLike) -> np.ndarray:
        """The factor by which detection falls at the true distance (arcsec) from the centre of a CCD row."""
        return expit((_EDGE - np.abs(row_offset)) / _EDGE_WIDTH)

    @property
    def mean_profile(self) -> float:
        """`edge_profile` averaged over all crossings: a model without it sees this times the efficiency."""
        across = np.linspace(0, FIELD_HALF_WIDTH, 20_001)
        return float(self.edge_profile((across + ROW_PITCH / 2) % ROW_PITCH - ROW_PITCH / 2).mean())

    def pointing(self) -> Pointing:
        """The true attitude."""
        angles = self.attitude[["about_x", "about_y", "about_z"]].to_numpy(float)
        return commanded().turned(self.attitude["t_gaia"].to_numpy(), angles, "simulated")

    def write(self, folder: Path) -> None:
        """Save the three tables."""
        folder.mkdir()
        for name, table in vars(self).items():
            table.to_parquet(folder / f"{name}.parquet", index=False)

    @classmethod
    def read(cls, folder: Path) -> "Truth":
        """Load what `write` saved."""
        return cls(
            *(pd.read_parquet(folder / f"{name}.parquet") for name in ("gaps", "efficiency", "attitude"))
        )


def draw_truth(
    release: str, start: float, end: float, attitude_error: float, rng: np.random.Generator
) -> Truth:
    """ESA's gaps between two times, with a random efficiency and attitude."""
    return Truth(
        _gaps(release, start, end), _efficiency(start, end, rng), _attitude(start, end, attitude_error, rng)
    )


def _gaps(release: str, start: float, end: float) -> pd.DataFrame:
    """The union of ESA's periods. DR2's list for photometry is short, so its list for astrometry is added."""
    rows = gap_rows("dr2") + gap_rows("dr2", "astrometry") if release == "dr2" else gap_rows("dr3")
    merged: list[list[float]] = []
    for row in sorted(row for row in rows if row.end > start and row.start < end and row.fov < 0):
        if merged and row.start <= merged[-1][1] + 1e-6:
            merged[-1][1] = max(merged[-1][1], row.end)
        else:
            merged.append([row.start, row.end])
    first, last = np.clip(np.reshape(merged, (-1, 2)), start, end).T
    return pd.DataFrame(
        {"start": first, "end": last, "start_rev": t_to_rev(first), "end_rev": t_to_rev(last)}
    )


def _waves(
    t: np.ndarray, shortest: float, longest: float, rng: np.random.Generator, count: int = 6
) -> np.ndarray:
    """A smooth curve of unit variance: sinusoids with periods between two lengths in days."""
    periods = np.exp(rng.uniform(np.log(shortest), np.log(longest), count))
    return np.sin(2 * np.pi * (t[:, None] / periods + rng.random(count))).sum(axis=1) * np.sqrt(2 / count)


def _efficiency(start: float, end: float, rng: np.random.Generator) -> pd.DataFrame:
    """Slow changes, larger for faint stars, and dips with sharp edges, as when faint packets are deleted."""
    t = start + _EFFICIENCY_STEP * np.arange(np.ceil((end - start) / _EFFICIENCY_STEP) + 1)
    mag = (BIN_EDGES[1:] + BIN_EDGES[:-1]) / 2
    faintness = np.clip((mag - 17) / 4, 0, 1)
    typical = ndtri(np.interp(mag, list(_TYPICAL_EFFICIENCY), list(_TYPICAL_EFFICIENCY.values())))
    common, of_faint = _waves(t, 15, 300, rng), _waves(t, 4, 60, rng)
    efficiency = ndtr(typical + 0.12 * common[:, None] + 0.25 * of_faint[:, None] * faintness)
    for _ in range(int(np.ceil((end - start) / _DAYS_PER_DIP))):
        first, length = rng.uniform(start, end), np.exp(rng.uniform(np.log(0.15), np.log(3)))
        if rng.random() < 0.25:
            depth = np.full(N_BINS, rng.uniform(0.2, 0.5))
        else:
            depth = rng.uniform(0.5, 0.9) * expit((mag - rng.uniform(17.5, 20.5)) / 0.2)
        efficiency[(t >= first) & (t < first + length)] *= 1 - depth
    table = pd.DataFrame(efficiency.astype(np.float32), columns=_BINS)
    table.insert(0, "t_gaia", t)
    return table


def _attitude(start: float, end: float, scale: float, rng: np.random.Generator) -> pd.DataFrame:
    """A spin axis that wanders by about 2″, small wobbles, and the spin phase that the real Gaia had."""
    t = start + _ATTITUDE_STEP * np.arange(-1, np.ceil((end - start) / _ATTITUDE_STEP) + 2)
    tilt = 2.0 * (_waves(t, 10, 120, rng) + 1j * _waves(t, 10, 120, rng)) * np.exp(-1j * SPIN_RATE * t)
    wobbles = [size * _waves(t, 0.1, 3, rng) for size in (0.4, 0.4, 0.15)]
    phase = (timing.along_scan_offset(t, np.zeros(len(t))) + timing.along_scan_offset(t, np.ones(len(t)))) / 2
    return pd.DataFrame(
        {
            "t_gaia": t,
            "about_x": scale * (tilt.real + wobbles[0]),
            "about_y": scale * (tilt.imag + wobbles[1]),
            "about_z": scale * wobbles[2] + phase,
        }
    )
