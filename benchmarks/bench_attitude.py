"""The MEKF's speed beside NumPy's, and both posteriors beside the paper's baseline at the paper's size.

The survey is simulated: 550,737 stars on the real law for DR2's 22 months, with a known attitude. Each
posterior is a whole `fit_attitude` in a fresh process. The baseline is its Nelder-Mead searches alone, timed
on a sample of days and scaled up by the number of detections. An argument scales the number of stars.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[1]))
from benchmarks.attitude_reference import draw_free_days, numpy_mekf
from gaiastate.data_prep.simulation.truth import draw_truth
from gaiastate.fits.attitude.data import read_observations
from gaiastate.fits.attitude.days import maximise_days
from gaiastate.fits.attitude.fit import fit_attitude
from gaiastate.models.attitude import mekf
from gaiastate.models.attitude.paper import PaperModel, filter_steps
from gaiastate.progress import show_progress
from gaiastate.spacecraft import transit_id
from gaiastate.spacecraft.directions import Stars
from gaiastate.spacecraft.focal_plane import MEASURED, on_ccd
from gaiastate.spacecraft.releases import get_release
from gaiastate.spacecraft.transits import find_transits
from gaiastate.storage.run_folder import RunFolder

PAPER_STARS, SAMPLED_DAYS = 550_737, 20


def kernel_ratio():
    values = np.array([[1.3, 56.0, 32.0, -44.0]])
    seen, _ = draw_free_days(values.repeat(10, 0), 500, np.random.default_rng(0), substeps=1)
    steps, starts = filter_steps(seen, seen.t, np.ones(len(seen), bool))
    mekf.log_likelihoods(steps, starts, values)
    begun = time.thread_time()
    slow = numpy_mekf(steps, starts, values[0])[0]
    between = time.thread_time()
    fast = mekf.log_likelihoods(steps, starts, values.repeat(200, 0))[0]
    ours, theirs = (time.thread_time() - between) / 200 / len(steps), (between - begun) / len(steps)
    assert abs(fast - slow) < 1e-3
    print(
        f"MEKF: {ours * 1e9:.0f} ns a step, NumPy {theirs * 1e9:,.0f} ns: {theirs / ours:.0f} times as fast"
    )
    return theirs / ours


def write_survey(count, folder):
    rng, release = np.random.default_rng(0), get_release("dr2")
    truth = draw_truth("dr2", release.start, release.end, 1.0, rng)
    stars = Stars(rng.uniform(0, 360, count), np.degrees(np.arcsin(rng.uniform(-1, 1, count))))
    pointing, parts = truth.pointing(), []
    for first in range(0, count, 50_000):
        found = find_transits(stars[first : first + 50_000], release.start, release.end, pointing)
        keep = on_ccd(found.offset) & ~truth.in_gap(found.t_gaia)
        noise = rng.normal(size=(2, keep.sum()))
        t, offset = found.t_gaia[keep] + 0.06 / 60 / 86400 * noise[0], found.offset[keep] + 0.056 * noise[1]
        ids = transit_id.encode(t, found.fov[keep], found.ccd_row[keep], MEASURED.pixel(offset))
        parts.append(pd.DataFrame({"source_id": found.star[keep] + first + 1, "transit_id": ids}))
    pd.concat(parts).to_parquet(folder / "detections.parquet", index=False, use_dictionary=False)
    table = pd.DataFrame({"source_id": np.arange(count) + 1, **vars(stars)})
    table.assign(ra_error=0.05, dec_error=0.05, catalogued=True).to_parquet(folder / "sources.parquet")
    return {"detections": sum(map(len, parts)), "release": "dr2"}


def clocks():
    return np.array([time.perf_counter(), time.process_time()])


def measure(job, run):
    """The work of one child process."""
    if job == "simulate":
        folder = RunFolder(run)
        with folder.locked(create=True):
            return folder.stage("detections", lambda scratch: write_survey(int(sys.argv[3]), scratch), {})
    if job == "baseline":
        seen, _ = read_observations(RunFolder(run))
        days = [day for _, day in seen.days()]
        sample = days[:: len(days) // SAMPLED_DAYS][:SAMPLED_DAYS]
        maximise_days(PaperModel(), [sample[0][:50]])
        begun = clocks()
        maximise_days(PaperModel(), sample)
        seconds, cpu = (clocks() - begun) * len(seen) / sum(map(len, sample))
        return {"seconds": seconds, "cpu": cpu, "detections": len(seen), "days": len(days)}
    begun = clocks()
    with show_progress():
        result = fit_attitude(run, model=job)
    seconds, cpu = clocks() - begun
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return result | {"seconds": seconds, "cpu": cpu, "gigabytes": peak}


def main(scale):
    passed = kernel_ratio() >= 50
    with tempfile.TemporaryDirectory() as folder:

        def child(job):
            command = [sys.executable, __file__, job, f"{folder}/run", str(int(scale * PAPER_STARS))]
            return json.loads(subprocess.check_output(command))

        child("simulate")
        baseline = child("baseline")
        print(f"{baseline['detections']:,} detections on {baseline['days']} days")
        print(
            f"baseline, from {SAMPLED_DAYS} days: {baseline['seconds']:.0f} s, CPU {baseline['cpu']:.0f} s",
            flush=True,
        )
        for model in ("paper", "guided"):
            fit = child(model)
            ratio = fit["seconds"] / baseline["seconds"]
            print(f"{model} posterior: {fit['seconds']:.0f} s ({ratio:.2f} of it), CPU {fit['cpu']:.0f} s")
            print(f"peak memory {fit['gigabytes']:.1f} GB")
            print({name: round(found["median"], 3) for name, found in fit["hyperparameters"].items()})
            print(f"R-hat {fit['r_hat']:.3f}, ESS {fit['ess']:.0f}", *fit["problems"], flush=True)
            passed &= ratio <= 1 and fit["gigabytes"] <= 6 and fit["converged"]
    return passed


if __name__ == "__main__":
    if len(sys.argv) > 2:
        print(json.dumps(measure(sys.argv[1], sys.argv[2])))
    else:
        sys.exit(not main(float(sys.argv[1]) if sys.argv[1:] else 1.0))
