import numpy as np
import pytest
from scipy.special import ndtr, ndtri

from gaiastate.models.focal_plane.profile import flat_profile
from gaiastate.spacecraft.magnitude_bins import N_BINS
from gaiastate.state.file import state_tree
from gaiastate.state.fitted import State
from gaiastate.state.intervals import Intervals
from gaiastate.storage.attitude import save_departure
from gaiastate.storage.run_folder import RunFolder

N_DRAWS, START, END = 40, 1800.0, 2200.0
LEVELS = 0.6 * ndtri((np.arange(N_DRAWS) // 2 * 2 + 1) / N_DRAWS)  # in pairs, so independent of the gaps


def toy_state():
    """Φ(x) with x = 2 − bin/6 + a level per draw; a sure gap, a gap in half the draws, an outage of row 3."""
    cells = int(END - START) + 1
    x = np.rint(12 * (2 - np.arange(N_BINS)[:, None, None] / 6 + LEVELS[:, None])) / 12 + np.zeros(cells)
    moments = {
        "mean": ndtr(x).mean(axis=1),
        "x_mean": x.mean(axis=1),
        "x_sd": x.std(axis=1),
        "x_lag": x[:, 0] * 0 + 1,
    }
    gaps = [np.array([[1850.25, 1900.75], [2000.0, 2040.0]])[: 1 + draw % 2] for draw in range(N_DRAWS)]
    return State(
        start=START,
        end=END,
        cell_days=1.0,
        flag_count=np.where(np.arange(N_BINS) < 12, 1000, 3),
        moments={name: part.T.astype(np.float32) for name, part in moments.items()},
        outages={
            0: Intervals.from_draws(gaps),
            3: Intervals.from_draws([np.array([[2100.0, 2150.0]])] * N_DRAWS),
        },
        profile=flat_profile()._replace(edge=np.full((14, 2), 173.8), blur=1e-3, floor=0.0),
        curves=lambda mag_bin: x[mag_bin].astype(np.float32),
    )


@pytest.fixture(scope="session")
def make_run(tmp_path_factory):
    """Makes a run folder that holds `toy_state`, and perhaps an attitude turned about the spin axis."""

    def make(converged=True, turn=None, fit=True):
        attrs = {"model": "full", "method": "posterior", "release": "dr3", "converged": int(converged)}
        attrs["problems"] = "" if converged else "R-hat is 1.3"

        def write_detections(scratch):
            (scratch / "detections.parquet").touch()
            return {"release": "dr3"}

        def write_fit(scratch):
            tree = state_tree(toy_state())
            tree.attrs |= attrs
            tree.to_netcdf(scratch / "posterior.nc", engine="h5netcdf")
            return attrs | {"file": "posterior.nc"}

        def write_attitude(scratch):
            angles = np.array([[0, 0, turn]] * 2)
            save_departure(scratch / "attitude-guided-posterior.npz", np.array([1950.0, 1990.0]), angles)
            return {"converged": True}

        folder = RunFolder(tmp_path_factory.mktemp("run"))
        with folder.locked(create=True):
            folder.stage("detections", write_detections, {})
            if fit:
                folder.stage("fit-full-posterior", write_fit, {})
            if turn is not None:
                folder.stage("attitude-guided-posterior", write_attitude, {})
        return folder.path

    return make


@pytest.fixture(scope="session")
def toy_run(make_run):
    return make_run()


@pytest.fixture(scope="session")
def sky():
    rng = np.random.default_rng(1)
    return rng.uniform(0, 360, 300), np.degrees(np.arcsin(rng.uniform(-1, 1, 300)))
