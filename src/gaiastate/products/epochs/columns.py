"""The units and meanings of the columns of mock epochs and of their solutions."""

import numpy as np

from gaiastate.models.catalogue.scans import ERRORS

_AT_BARYCENTRE = "JD(TCB) - 2455197.5 at the barycentre"
_FLUX = "1 / s"  # FITS has no unit for electrons

# ESA's gaiasupdate will not read epoch astrometry without these columns.
UNMODELLED: dict[str, np.number] = {
    "colour_factor_al": np.float32(0),
    "nu_eff_used_in_astrometry": np.float32(np.nan),
    "ipd_error_al": np.float32(np.nan),
    "agis_source_excess_noise": np.float32(0),
    "ccd_proc_flags": np.int16(0),
}

MOCK_COLUMNS: dict[str, tuple[str | None, str]] = {
    "transit_id": (None, "packs the on-board time, field, CCD row and pixel"),
    "g_transit_time": ("d", f"{_AT_BARYCENTRE}, the mean over the CCDs"),
    **dict.fromkeys(("bp_obs_time", "rp_obs_time"), ("d", _AT_BARYCENTRE)),
    **{
        f"{prefix}_{name}": described
        for prefix in ("g_transit", "bp", "rp")
        for name, described in {
            "flux": (_FLUX, "in electrons, as measured; NaN if there is none"),
            "flux_error": (_FLUX, "as the archive would state it"),
            "mag": ("mag", "of that flux, with DR3's zero point"),
        }.items()
    },
    **{f"variability_flag_{band}_reject": (None, "rejected, or absent") for band in ("g", "bp", "rp")},
    "rejected_by_photometry": (None, "the transit has no G flux"),
    "obs_time_tcb": ("ns", "since JD 2455197.5 (TCB) at Gaia, the mean over the CCDs"),
    "obs_time_bary_corr": ("ns", "added to obs_time_tcb, gives the time at the barycentre"),
    "scan_pos_angle": ("deg", "position angle of the scan, from north through east"),
    "centroid_pos_al": ("mas", "along scan from the star's given position, the mean over the CCDs"),
    "centroid_pos_error_al": ("mas", "the error of that mean"),
    "used_by_agis_al": (None, "whether the astrometric solution uses the transit"),
    **dict.fromkeys(UNMODELLED, (None, "not modelled")),
    "ref_epoch": ("yr", "of the solution"),
    **dict.fromkeys(("ra", "dec"), ("deg", "as fitted; NaN with too few visibility periods")),
    "parallax": ("mas", "as fitted"),
    **dict.fromkeys(("pmra", "pmdec"), ("mas / yr", "as fitted")),
    **{name: ("mas / yr" if "pm" in name else "mas", "formal, times ruwe if above 1") for name in ERRORS},
    "ruwe": (None, "unit-weight error of the CCDs; about 1 for a single star"),
    "matched_transits": (None, "the star's number of epochs"),
    "astrometric_matched_transits": (None, "those that the solution uses"),
    "visibility_periods_used": (None, "groups of those, over four days apart"),
    "n_unknown": (None, "crossings of unknown probability, which give no epoch"),
}
