"""Build the attitude that ships in the package, from the RR Lyrae light curves in $GAIASTATE_DATA.

    python scripts/build_attitude.py [--run FOLDER]

Stages that are already finished in the run folder are reused. The script prints what the compaction costs:
the change in where the fields point, and in the transits of random stars.
"""

import argparse
import io
import os
import sys
from pathlib import Path

import numpy as np

import gaiastate
from gaiastate.spacecraft import quaternions as quat
from gaiastate.spacecraft.clocks import DAY
from gaiastate.spacecraft.directions import Stars
from gaiastate.spacecraft.focal_plane import ACROSS_PER_TILT, ARCSEC, on_ccd
from gaiastate.spacecraft.inferred import INFERRED_FILE, compact, read_compact
from gaiastate.spacecraft.pointing import Pointing, commanded
from gaiastate.spacecraft.transits import find_transits
from gaiastate.storage.atomic import atomic_path
from gaiastate.storage.attitude import read_departure, run_pointing, stage_name

MOST_BYTES = 3_500_000


def compare(full: Pointing, others: dict[str, Pointing], start: float, end: float) -> None:
    """Print how far each of the other attitudes is from the full one."""
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(start, end, 500_000))
    stars = Stars(rng.uniform(0, 360, 10_000), np.degrees(np.arcsin(rng.uniform(-1, 1, 10_000))))
    right = find_transits(stars, start, end, full)
    for name, other in others.items():
        turn = quat.multiply(quat.inverse(full.quaternions(t)), other.quaternions(t))
        angles = quat.to_rotation_vector(turn) / ARCSEC
        print(f"The {name} attitude, against the full fit:")
        for direction, error in (("across", angles[:, :2] @ ACROSS_PER_TILT.T), ("along", angles[:, 2])):
            rms, largest = np.sqrt(np.mean(error**2)), np.abs(error).max()
            print(f"  {direction} scan: {rms:.3f} arcsec rms, {largest:.3f} at most")
        found = find_transits(stars, start, end, other, margin=60.0)
        keys = [part.star * 1e4 + part.t_gaia for part in (found, right)]
        same = np.searchsorted(keys[0], keys[1] - 5 / DAY).clip(max=len(keys[0]) - 1)
        moved = np.mean(on_ccd(found.offset[same]) != on_ccd(right.offset))
        print(f"  {moved:.3%} of {len(same):,} transits move onto or off a CCD")


def main() -> None:
    """Write the file, unless the fit has not converged or the file is too large."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--run", type=Path, default=Path("run-real"), help="the run folder to work in")
    parser.add_argument("--output", type=Path, default=INFERRED_FILE)
    options = parser.parse_args()
    data = Path(os.environ.get("GAIASTATE_DATA", Path(__file__).parents[2] / "shared" / "data"))
    stars = data / "dr3_rrlyrae"
    with gaiastate.show_progress():
        files = sorted(stars.glob("epochs_*.parquet"))
        gaiastate.prepare(files, options.run, sources=stars / "sources.csv", release="dr3")
        result = gaiastate.fit_attitude(options.run)
    if not result["converged"]:
        sys.exit(f"the attitude has not converged: {'; '.join(result['problems'])}")
    t, angles = read_departure(options.run / f"{stage_name('guided', 'posterior')}.npz")
    arrays, content = compact(t, angles), io.BytesIO()
    np.savez_compressed(content, **arrays)
    if content.tell() > MOST_BYTES:
        sys.exit(f"the file would take {content.tell():,} bytes; the limit is {MOST_BYTES:,}")
    with atomic_path(options.output) as temporary:
        temporary.write_bytes(content.getvalue())
    print(f"{options.output}: {content.tell() / 1e6:.2f} MB, {len(arrays['lengths']):,} pieces")
    others = {"compact": read_compact(options.output, "compact"), "commanded": commanded()}
    compare(run_pointing(options.run)[0], others, t[0], t[-1])


if __name__ == "__main__":
    try:
        main()
    except gaiastate.InputError as error:
        sys.exit(str(error))
