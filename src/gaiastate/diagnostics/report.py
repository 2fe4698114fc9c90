"""One self-contained page about a run."""

from base64 import b64encode
from importlib.metadata import version
from io import BytesIO
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from gaiastate.diagnostics import style
from gaiastate.diagnostics.evidence import gather
from gaiastate.diagnostics.gap_agreement import FEWEST_TO_FIND
from gaiastate.diagnostics.predictive import REPLICATES
from gaiastate.diagnostics.verdict import verdict
from gaiastate.fits.convergence import LEAST_ESS, MOST_RHAT
from gaiastate.progress import progress_bar
from gaiastate.spacecraft.clocks import t_to_utc
from gaiastate.storage.atomic import atomic_path
from gaiastate.storage.run_folder import RunFolder, report_files

FORMAT_VERSION = 1
_DPI = 130


def report(run: str | Path, model: str | None = None) -> Path:
    """Write a run's report from whichever stages it has, and return the path of the page.

    The page, report.html, needs no other file. If the run has a fit, its main figure is also saved as
    gaps_and_efficiency.png. Both are rewritten on every call.

    Args:
        run: A run folder.
        model: Which of the run's fits to report on, such as one that you have named. The files are then
            report-MODEL.html and gaps_and_efficiency-MODEL.png. By default, the best built-in fit.
    """
    folder = RunFolder(run)
    with folder.locked(), progress_bar("Writing the report"), matplotlib.style.context("default"):
        found = gather(folder, model)
        page_file, picture = (folder.path / name for name in report_files(model))
        images = {name: _png(figure) for name, figure in found.figures.items()}
        page = (
            _environment()
            .get_template("report.html.jinja")
            .render(
                name=folder.path.resolve().name,
                found=found,
                verdict=verdict(found),
                images={name: b64encode(image).decode() for name, image in images.items()},
                widths={name: round(100 * figure.get_figwidth()) for name, figure in found.figures.items()},
            )
        )
        if "overview" in images:
            with atomic_path(picture) as temporary:
                temporary.write_bytes(images["overview"])
        else:
            picture.unlink(missing_ok=True)
        with atomic_path(page_file) as temporary:
            # A file's name need not be valid Unicode.
            temporary.write_text(page.lstrip(), encoding="utf-8", errors="replace")
    return page_file


def _png(figure: Figure) -> bytes:
    image = BytesIO()
    figure.savefig(image, format="png", dpi=_DPI, metadata={"Software": None})
    return image.getvalue()


def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("gaiastate.diagnostics", "."),
        autoescape=True,
        undefined=StrictUndefined,
    )
    environment.filters |= {
        "number": _number,
        "figures": _figures,
        "date": lambda t: str(t_to_utc(t))[:10],
        "bin": style.bin_label,
    }
    environment.globals |= {
        "FORMAT_VERSION": FORMAT_VERSION,
        "VERSION": version("gaiastate"),
        "REPLICATES": REPLICATES,
        "FEWEST_TO_FIND": FEWEST_TO_FIND,
        "MOST_RHAT": MOST_RHAT,
        "LEAST_ESS": LEAST_ESS,
    }
    return environment


def _number(value: Any, spec: str = ",.0f") -> str:
    if value is None or not np.isfinite(value):
        return "–"
    return format(value, "z" + spec).replace("-", "−")


def _figures(value: float) -> str:
    """Three significant figures, and no exponent."""
    digits = 2 - int(np.floor(np.log10(abs(value)))) if value and np.isfinite(value) else 0
    return _number(value, f",.{min(max(digits, 0), 6)}f")
