"""One self-contained page about a run."""

import base64
from io import BytesIO
from pathlib import Path

import numpy as np

from gaiastate.diagnostics.overview import overview_figure
from gaiastate.files import atomic_path
from gaiastate.fits.fit import open_state
from gaiastate.fits.gap_table import gap_table
from gaiastate.fits.run_folder import RunFolder


def report(run: str | Path) -> Path:
    """Write report.html and gaps_and_efficiency.png in a run folder, and return the path of the page."""
    folder = RunFolder(run)
    with folder.locked():
        state, image = open_state(run), BytesIO()
        gaps = gap_table(state.outages[0])
        name = "baseline" if state.attrs["method"] == "ml" else "posterior"
        overview_figure(state, {name: np.column_stack([gaps["start"], gaps["end"]])}).savefig(image, dpi=150)
        with atomic_path(folder.path / "gaps_and_efficiency.png") as temporary:
            temporary.write_bytes(image.getvalue())
        verdict = f"{len(gaps)} gaps; the fit has {'' if state.attrs['converged'] else 'NOT '}converged."
        source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
        with atomic_path(folder.path / "report.html") as temporary:
            temporary.write_text(f'<!doctype html><h1>{verdict}</h1><img src="{source}">', encoding="utf-8")
    return folder.path / "report.html"
