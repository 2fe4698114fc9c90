"""What the products' figures share: their files, and the warning in a title."""

from pathlib import Path
from typing import TYPE_CHECKING

from astropy.table import Table

from gaiastate.errors import InputError
from gaiastate.storage.atomic import atomic_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_IMAGES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def check_image(path: str | Path) -> None:
    """Refuse a file name that gives no image format."""
    if Path(path).suffix.lower() not in _IMAGES:
        raise InputError(f"{path}: an image must end in one of {', '.join(_IMAGES)}")


def save_figure(figure: "Figure", path: str | Path) -> None:
    """Write a figure whole, or not at all."""
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=140)


def caution(table: Table) -> str:
    """What a title must add if the table rests on a fit that has not converged."""
    failed = [part for part in ("fit", "calibration") if not table.meta.get(f"{part}_converged", 1)]
    return f" ({' and '.join(failed)} NOT CONVERGED)" if failed else ""
