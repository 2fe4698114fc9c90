"""Build the DR3 fit that ships in the package, from the RR Lyrae and quasar light curves in $GAIASTATE_DATA.

    python scripts/build_shipped.py [--run FOLDER]

Stages that are already finished in the run folder are reused. The chains that describe only the quasars'
cleaning are dropped, and so are the stored draws of the curves, which take 50 MB: a prediction makes Markov
draws from the curves' moments instead. The script prints how far those are from the stored draws.
"""

import argparse
import json
import os
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

import gaiastate
from gaiastate.models.gaps.scopes import SCOPES
from gaiastate.products.provenance import SHIPPED_FILE
from gaiastate.products.transits.chances import as_flags
from gaiastate.products.transits.counts import count_summary, count_tails
from gaiastate.spacecraft.directions import Stars
from gaiastate.spacecraft.focal_plane import MEASURED
from gaiastate.spacecraft.transits import find_transits
from gaiastate.state.file import read_state, state_tree
from gaiastate.state.fitted import State
from gaiastate.state.stored import open_state
from gaiastate.storage.atomic import atomic_path
from gaiastate.storage.netcdf import netcdf_bytes
from gaiastate.storage.run_folder import RunFolder, fingerprint

MOST_BYTES = 10_000_000
LIMITS = (
    "The samples are small, and hold only sources that had enough detections to be published, so the "
    "probabilities are too high where detections are scarce, above all at G > 20 and in crowded fields."
)


def fitted(data: Path, run: Path) -> State:
    """Prepare and fit, or resume, and record the provenance."""
    files = [
        *sorted((data / "dr3_rrlyrae").glob("epochs_*.parquet")),
        data / "dr3_quasars" / "epochs.parquet",
    ]
    sources = data / "dr3_rrlyrae" / "sources.csv"
    gaiastate.prepare(files, run, sources=sources, release="dr3")
    gaiastate.fit_attitude(run)
    counts = gaiastate.prepare(files, run, sources=sources, release="dr3")  # again, on that attitude
    finished = RunFolder(run).stages().get("fit-full-posterior", {})
    gaiastate.fit(run, model="full", **finished.get("options", {}))
    state = open_state(run, "full")
    provenance = {
        "data": f"Gaia DR3 light curves (ESA/Gaia/DPAC) of {counts['stars']:,} RR Lyrae stars and quasars, "
        f"with {counts['flags']:,} predicted transits",
        "limits": LIMITS,
        "inputs": json.dumps([fingerprint(path) for path in (*files, sources)]),
        "pointing": counts["pointing"],
        "built_by": "scripts/build_shipped.py",
    }
    return replace(state, attrs=dict(state.attrs) | provenance)


def compact(state: State) -> State:
    """Only what a prediction for an uncleaned light curve needs."""
    outages = {chain: part for chain, part in state.outages.items() if not SCOPES[chain].cleaned}
    return replace(state, outages=outages, curves=None)


def compare_draws(stored: State, shipped: State, n_stars: int = 1000) -> None:
    """Print the difference that Markov draws make to the counts of random stars."""
    rng = np.random.default_rng(0)
    stars = Stars(rng.uniform(0, 360, n_stars), np.degrees(np.arcsin(rng.uniform(-1, 1, n_stars))))
    transits = find_transits(stars, stored.start, stored.end)
    print("    G   shift of n_mean (rms)   ratio of n_sd   ratio of the posterior sd of n_mean")
    for mag in (12.0, 15.0, 17.5, 19.5, 20.25, 20.65, 20.95):
        flags = as_flags(transits, np.full(n_stars, mag), MEASURED)
        results = []
        for state in (stored, shipped):
            draws = state.draws(flags).T
            counts = count_summary(count_tails(draws, flags.star, n_stars), 5)
            spread = np.add.reduceat(draws, np.searchsorted(flags.star, np.arange(n_stars))).std(axis=1)
            results.append((counts["n_mean"], counts["n_sd"], spread))
        old, new = np.array(results)
        shift, ratios = new[0] - old[0], np.median(new[1:] / old[1:], axis=1)
        rms = np.sqrt(np.mean(shift**2))
        print(f"{mag:6.2f} {shift.mean():+12.3f} ({rms:.3f}) {ratios[0]:16.3f} {ratios[1]:14.3f}")


def main() -> None:
    """Write the file, unless the fit has not converged or the file is too large."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--run", type=Path, default=Path("run-shipped"), help="the run folder to work in")
    parser.add_argument("--output", type=Path, default=SHIPPED_FILE)
    parser.add_argument("--allow-unconverged", action="store_true", help="every prediction will then warn")
    options = parser.parse_args()
    data = Path(os.environ.get("GAIASTATE_DATA", Path(__file__).parents[2] / "shared" / "data"))
    with gaiastate.show_progress():
        state = fitted(data, options.run)
    if not (state.attrs["converged"] or options.allow_unconverged):
        sys.exit(f"the fit has not converged: {state.attrs['problems']}")
    content = netcdf_bytes(state_tree(compact(state)))
    if len(content) >= MOST_BYTES:
        sys.exit(f"the file would take {len(content):,} bytes; the limit is {MOST_BYTES:,}")
    with atomic_path(options.output) as temporary:
        temporary.write_bytes(content)
    print(f"{options.output}: {len(content) / 1e6:.1f} MB")
    compare_draws(state, read_state(options.output))


if __name__ == "__main__":
    try:
        main()
    except gaiastate.InputError as error:
        sys.exit(str(error))
