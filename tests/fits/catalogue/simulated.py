"""Catalogues with a known selection, drawn transit by transit without the catalogue model's own sums."""

import numpy as np
import pandas as pd
from scipy.special import expit

import gaiastate
from gaiastate.models.catalogue.sky import patch_of, source_density


class SimulatedSky:
    """A star keeps 1 / (1 + exp((G − limit) / width)) of the shipped fit's chances at G = 19.5."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.limit, self.width = self.rng.uniform(20.5, 20.75), self.rng.uniform(0.14, 0.2)
        self.fields = self.rng.normal(0, 0.07, 62_000)

    def stars(self, count, low, high):
        """Random stars, their fields' limits, and their transits, marked `used` if astrometry takes them."""
        ra, dec = self.rng.uniform(0, 360, count), np.degrees(np.arcsin(self.rng.uniform(-1, 1, count)))
        stars = pd.DataFrame({"ra": ra, "dec": dec, "phot_g_mean_mag": self.rng.uniform(low, high, count)})
        limit = self.limit - 0.1 * (source_density(ra, dec) - 4) + self.fields[patch_of(ra, dec)]
        every, used = (
            gaiastate.predict(ra, dec, mag=19.5, calibration="none", sample=sample).to_pandas()
            for sample in (None, "astrometry")
        )
        return stars, limit, every.assign(star=every["source_id"] - 1, used=used["basis"] == every["basis"])

    def detected(self, stars, limit, transits):
        own = limit + self.rng.normal(0, 0.04, len(stars))
        share = expit((own - stars["phot_g_mean_mag"].to_numpy()) / self.width)[transits["star"]]
        return transits[self.rng.uniform(size=len(transits)) < share * transits["p_detect"]]

    def published_rows(self, count):
        stars, limit, transits = self.stars(count, 19, 21.5)
        seen = self.detected(stars, limit, transits)
        used = seen[seen["used"]]
        opens = ~(used.groupby("star")["t_gaia"].diff() <= 4)
        stars["matched_transits"] = seen.groupby("star").size()
        stars["astrometric_matched_transits"] = used.groupby("star").size()
        stars["visibility_periods_used"] = opens.groupby(used["star"]).sum()
        solved = (stars["visibility_periods_used"] >= 9) & (stars["phot_g_mean_mag"] <= 21)
        return stars.assign(parallax=np.where(solved, 0.0, np.nan))[
            stars["astrometric_matched_transits"] >= 5
        ]

    def chances(self, count, low, high, repeats=400):
        """New stars, and how often a star of each one's magnitude and place is published."""
        stars, limit, transits = self.stars(count, low, high)
        transits = transits.loc[transits["used"], ["star", "p_detect"]]
        found = (self.detected(stars, limit, transits)["star"] for _ in range(repeats))
        return stars, np.mean([np.bincount(star, minlength=count) >= 5 for star in found], axis=0)
