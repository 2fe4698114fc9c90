"""Draw the README's picture from the shipped fit: python scripts/draw_picture.py"""

from pathlib import Path

import numpy as np
from astropy import units
from astropy_healpix import HEALPix
from matplotlib.figure import Figure

import gaiastate

PICTURE = Path(__file__).resolve().parents[1] / "docs" / "picture.png"
NSIDE, MAG = 32, 20.5


def main() -> None:
    """One star's transits beside the whole sky's counts."""
    figure = Figure(figsize=(11, 3.3), layout="constrained")
    star, sky = figure.add_subplot(1, 2, 1), figure.add_subplot(1, 2, 2, projection="mollweide")
    for mag, colour in ((16.0, "C0"), (MAG, "C1")):
        transits = gaiastate.predict("22h54m51.68s -51d11m44.19s", mag=mag).to_pandas()
        year = 2010 + transits["t_gaia"] / 365.25
        star.vlines(year, transits["p_detect_low"], transits["p_detect_high"], color=colour, alpha=0.25)
        star.plot(year, transits["p_detect"], "o", ms=3, color=colour, label=f"G = {mag:g}")
    star.set(
        title="One star's transits in DR3",
        ylabel="chance of a detection, 90% interval",
        xticks=[2015, 2016, 2017],
    )
    star.legend(loc="lower right")

    counts = np.asarray(gaiastate.sky_map(MAG, nside=NSIDE)["n_mean"])
    lon, lat = np.meshgrid(np.linspace(-np.pi, np.pi, 360), np.linspace(-1.57, 1.57, 180))
    pixel = HEALPix(NSIDE, order="nested").lonlat_to_healpix(-lon * units.rad, lat * units.rad)
    image = sky.pcolormesh(lon, lat, counts[pixel], vmax=np.percentile(counts, 99))
    sky.set(title=f"Expected detections at G = {MAG:g} (equatorial)", xticks=[], yticks=[])
    figure.colorbar(image, shrink=0.8)
    figure.savefig(PICTURE, dpi=80, metadata={"Software": None})


if __name__ == "__main__":
    main()
