"""The covariates that a user names: their values for a run's flags, and a summary of their effects."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gaiastate.errors import InputError, notice
from gaiastate.fits.star_sample import sampled_table
from gaiastate.inputs.readers.covariates import read_covariates
from gaiastate.models.covariates import OF_TRANSIT, Covariates
from gaiastate.models.flags import Flags
from gaiastate.state.fitted import State
from gaiastate.storage.run_folder import RunFolder

_OF_STAR = ("catalogued", "cleaned")  # columns of flags.parquet that are the same for all of a star's flags
_OF_OUTCOME = ("detected", "rejected", "mag", "mag_bin", "mean_bin")


def gather_covariates(folder: RunFolder, flags: Flags, given: Any) -> Covariates:
    """Match covariates to a run's flags.

    Args:
        given: A table by star or its path, the name of a column of flags.parquet, or a list of those.
    """
    stars, names, by_star = np.unique(flags.star), list[str](), dict[str, np.ndarray]()
    for source in given if isinstance(given, list | tuple) else [given]:
        for name, values in _columns(folder, stars, source):
            if name.lower() in map(str.lower, names):
                raise InputError(f"the covariate {name} is given twice")
            names.append(name)
            by_star |= {} if values is None else {name: values}
    if not names:
        raise InputError("the list of covariates is empty")
    covariates = Covariates.of(flags, names, stars, by_star)
    for name, least, greatest in zip(names, *covariates.extent, strict=True):
        if least == greatest:
            raise InputError(f"the covariate {name} is {least:g} for every flag, so it can have no effect")
    return covariates


def summarise_effects(state: State, flags: Flags, effect: np.ndarray) -> dict[str, dict[str, float]]:
    """Each effect's `median` and 90% interval (`low`, `high`), and that interval widened by an `inflation`.

    The model takes a star's flags as independent given the covariates, but real stars differ in ways that no
    covariate tells. The inflation is the ratio of the score's sandwich errors (Liang & Zeger 1986) by star
    and by flag, and at least 1:

        u = (d − d̄) (e − ē),    e = (detected − p) / (1 − p),    inflation² = Σ_stars (Σ u)² / Σ u²

    Here d is the distance from the anchor, and p the fitted probability. Since p has followed each miss
    down, ē is above 0, and would pass for a difference between stars if it were left in.

    Args:
        flags: Those fitted, with their covariates.
        effect: Posterior draws, (draw, covariate).
    """
    assert state.effects is not None
    covariates, p = state.effects.covariates, state.probability(flags)
    residual, star = (
        (flags.detected - p) / np.maximum(1 - p, 1e-4),
        np.unique(flags.star, return_inverse=True)[1],
    )
    distances, found = np.split(covariates.distances(covariates.values(flags)), 2), {}
    for k, name in enumerate(covariates.names):
        low, median, high = np.quantile(effect[:, k], [0.05, 0.5, 0.95]).tolist()
        distance = distances[median > 0][k]
        score = (distance - distance.mean()) * (residual - residual.mean())
        inflation = max(1.0, float(np.linalg.norm(np.bincount(star, score)) / np.linalg.norm(score)))
        wide = {
            "wide_low": median + inflation * (low - median),
            "wide_high": median + inflation * (high - median),
        }
        found[name] = {"median": median, "low": low, "high": high, "inflation": inflation} | wide
    return found


def _columns(folder: RunFolder, stars: np.ndarray, source: Any) -> Iterator[tuple[str, np.ndarray | None]]:
    """The name of each covariate in a source, and its values by star unless it is of the transit."""
    word = source if isinstance(source, str) else ""
    if word in OF_TRANSIT:
        yield word, None
    elif word in _OF_STAR:
        listed = pd.DataFrame(sampled_table(folder, "sources.parquet", ("source_id", word), share=1))
        yield word, listed.set_index("source_id")[word].reindex(stars).to_numpy(float)
    elif word in _OF_OUTCOME:
        raise InputError(f"the flags' column {word} is made from the detections, so it cannot explain them")
    elif word.isidentifier() and not Path(word).exists():
        known = ", ".join([*OF_TRANSIT, *_OF_STAR])
        raise InputError(f"{word}: is no file, nor one of the flags' columns that can be covariates: {known}")
    else:
        where = str(source) if isinstance(source, str | Path) else "the table of covariates"
        given = source.to_frame() if isinstance(source, pd.Series) else source
        table = _for_stars(read_covariates(given), stars, where, folder.path)
        for name in table:
            if name.lower() in OF_TRANSIT:
                raise InputError(f"{where}: {name} is also a column of the flags; rename it")
            yield name, table[name].to_numpy(float)


def _for_stars(table: pd.DataFrame, stars: np.ndarray, where: str, run: Path) -> pd.DataFrame:
    """The table's rows in the order of `stars`, all of which must have every value."""
    absent, unknown = stars[~np.isin(stars, table.index)], table.index[~table.index.isin(stars)]
    if len(absent) == len(stars):
        raise InputError(
            f"{where}: none of its source_ids, such as {unknown[0]}, is a star of {run}, such as {stars[0]}"
        )
    advice = "Give every star a value, or prepare a run of only the stars that have one"
    if len(absent):
        raise InputError(
            f"{where}: has no row for {len(absent):,} of the {len(stars):,} stars of {run}, "
            f"such as {absent[0]}. {advice}"
        )
    table = table.reindex(stars)
    for name in table:
        if len(blank := stars[table[name].isna()]):
            raise InputError(
                f"{where}: {name} is missing for {len(blank):,} of the {len(stars):,} stars of {run}, "
                f"such as {blank[0]}. {advice}"
            )
    if len(unknown):
        notice(
            f"{where}: left out {len(unknown):,} of its rows, whose source_ids are not among the fitted "
            f"stars of {run}, such as {unknown[0]}"
        )
    return table
