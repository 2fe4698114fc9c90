"""A pointing cut into windows of at most half a revolution, with bounds on where the spin axis goes in each.

A *sweep* is seven numbers: a point z, a vector m and a radius r, such that the spin axis stays within r of
the line from z − m to z + m. A star u can be scanned only if |z·u| − |m·u| − r is under the field's width.
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from gaiastate.spacecraft import orbit
from gaiastate.spacecraft import quaternions as quat
from gaiastate.spacecraft.pointing import SPIN_EPOCH, Pointing
from gaiastate.spacecraft.scanning_law import SPIN_RATE

BLOCK = 8  # windows to a block, and to a day

# Columns of the table. SLACK bounds the error of a crossing time worked out from the axes at the middle.
START, END, SLACK, FIRST_PIECE, LAST_PIECE, SPIN_PHASE = range(6)
X_AXIS, Y_AXIS, POSITION, VELOCITY, ACCELERATION = range(6, 21, 3)  # despun axes, and the orbit


class Windows(NamedTuple):
    """The table (n, 21), the sweep of each window (blocks, 7, BLOCK), and that of each block (7, blocks)."""

    table: np.ndarray
    fine: np.ndarray
    coarse: np.ndarray

    def between(self, start: float, end: float) -> "Windows":
        """The blocks that overlap a span of time."""
        first = np.searchsorted(self.table[:, END], start) // BLOCK
        stop = -(-np.searchsorted(self.table[:, START], end) // BLOCK)
        coarse = np.ascontiguousarray(self.coarse[:, first:stop])
        return Windows(self.table[first * BLOCK : stop * BLOCK], self.fine[first:stop], coarse)


_known: WeakKeyDictionary[Pointing, Windows] = WeakKeyDictionary()


def scan_windows(pointing: Pointing) -> Windows:
    """The windows of a pointing, worked out once. None of them spans a jump or a hole."""
    if pointing not in _known:
        _known[pointing] = _cut(pointing)
    return _known[pointing]


def _cut(pointing: Pointing) -> Windows:
    starts, ends = pointing.starts, pointing.ends
    begun, ended = pointing.coefficients[:, 0], pointing.despun(ends, np.arange(len(starts)))
    broken = (starts[1:] - ends[:-1] > 1e-9) | (np.abs(begun[1:] - ended[:-1]).max(axis=1) > 1e-4)
    cell, long = np.floor(starts * BLOCK), ends - starts > 0.5 / BLOCK
    first = np.flatnonzero(np.append(True, broken | (cell[1:] != cell[:-1]) | long[1:] | long[:-1]))
    last = np.append(first[1:], len(starts)) - 1
    window = np.repeat(np.arange(len(first)), last - first + 1)
    middle, half = (starts[first] + ends[last]) / 2, (ends[last] - starts[first]) / 2
    central = pointing.despun(middle, pointing.piece_at(middle))
    x, y, z = np.moveaxis(quat.to_axes(central), 1, 0)

    z_begun = quat.to_axes(begun)[:, 2]
    z_ended = quat.to_axes(ended[last])[:, 2]
    motion = (z_ended - z_begun[first]) / 2
    straight = z[window] + motion[window] * ((starts - middle[window]) / half[window])[:, None]
    wobble = np.maximum.reduceat(np.linalg.norm(z_begun - straight, axis=1), first)
    turn = np.maximum.reduceat(np.linalg.norm(begun - central[window], axis=1), first)
    slack = 2 * np.maximum(turn, np.linalg.norm(ended[last] - central, axis=1)) + np.radians(0.1)

    phase = SPIN_RATE * (middle - SPIN_EPOCH) % (2 * np.pi)
    state = (orbit.position(middle), orbit.velocity(middle), orbit.acceleration(middle))
    table = np.column_stack([starts[first], ends[last], slack / SPIN_RATE, first, last, phase, x, y, *state])
    return Windows(table, *_in_blocks(np.column_stack([z, motion, wobble])))


def _in_blocks(sweeps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    count = len(sweeps)
    blocks = np.pad(sweeps, ((0, -count % BLOCK), (0, 0)), mode="edge").reshape(-1, BLOCK, 7)
    corners = np.stack([blocks[..., :3] - blocks[..., 3:6], blocks[..., :3] + blocks[..., 3:6]], axis=2)
    z, motion = corners.mean(axis=(1, 2)), (corners[:, -1, 1] - corners[:, 0, 0]) / 2
    along = (2 * (np.arange(BLOCK)[:, None] + np.arange(2)) / BLOCK - 1)[..., None]
    astray = np.linalg.norm(corners - z[:, None, None] - along * motion[:, None, None], axis=-1)
    coarse = np.vstack([z.T, motion.T, (astray.max(axis=2) + blocks[..., 6]).max(axis=1)])
    blocks.reshape(-1, 7)[count:, 6] = -10.0  # no star comes near the padding
    return np.ascontiguousarray(blocks.transpose(0, 2, 1), np.float32), np.ascontiguousarray(
        coarse, np.float32
    )
