"""The files that `gaiastate predict` writes."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from astropy.table import Table


def gost_output(output: str) -> tuple[str, str | None]:
    """The output and its format, with --like-gost. A name such as v1.5 has no ending, and is a folder."""
    from gaiastate.products.exports.gost import is_folder

    ending = Path(Path(output).name.lower().removesuffix(".gz")).suffix
    if is_folder(output) or ending in ("", ".csv"):
        return output, "gost"
    return (output, None) if ending[1:].isalpha() else (f"{output}/", "gost")


def check_paths(output: str | None, format: str | None, image: str | None, inputs: list[Any]) -> None:
    """Refuse now what would otherwise be refused after the work."""
    from gaiastate.storage.guard import check_outputs

    if output is not None:
        from gaiastate.products.exports.gost import is_folder
        from gaiastate.products.exports.writers import table_format

        if format and format.strip().lower() == "gost" and is_folder(output):
            output = None  # its files are checked once the stars' names are known
    check_outputs([output, image], inputs)
    if output is not None:
        table_format(output, format)
    if image is not None:
        from gaiastate.products.figures import check_image

        check_image(image)


def write_plot(transits: "Table", path: str) -> None:
    """Plot one star's transits."""
    from gaiastate.products.figures import save_figure
    from gaiastate.products.transits.plot import plot_transits

    save_figure(plot_transits(transits), path)
    print(f"Wrote {path}")


def write_map(
    path: str,
    mag: float,
    nside: int,
    options: dict[str, Any],
    column: str | None,
    output: str | None,
    format: str | None,
) -> None:
    """Draw a sky map, and write its table if there is an `output`."""
    from gaiastate.cli import terminal
    from gaiastate.products.exports.writers import write_table
    from gaiastate.products.figures import save_figure
    from gaiastate.products.selection.sky_map import plot_sky, sky_map

    table = sky_map(mag, nside, **options)
    table.meta |= {"map_column": column} if column else {}
    save_figure(plot_sky(table), path)
    print(f"Wrote {path}")
    if output is not None:
        print(f"Wrote {write_table(table, output, format):,} rows to {output}")
    seen = terminal.Seen()
    seen.add(table)
    print(terminal.notes(seen))
