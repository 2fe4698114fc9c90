"""A WHERE clause on the model of a row: what it needs to be told of a star, and the chance of passing it."""

from typing import Any

import numpy as np

from gaiastate.errors import InputError
from gaiastate.models.catalogue.cuts import COLUMNS, Interval
from gaiastate.models.catalogue.generative import n_fields
from gaiastate.models.catalogue.sky import degrees_apart
from gaiastate.models.catalogue.summary import Stars
from gaiastate.products.arguments import as_numbers
from gaiastate.products.selection.row_setting import RowSetting
from gaiastate.products.selection.where import parse_where

OWN_REACH = 3.0  # degrees beyond which the rows of a field say nothing more of a place


def as_array(value: Any, name: str, unit: str) -> np.ndarray:
    """`as_numbers`, in the shape that was given."""
    if isinstance(value, list | tuple) and value and (np.ndim(value[0]) or hasattr(value[0], "unit")):
        rows = [as_array(row, name, unit) for row in value]
        if len({row.shape for row in rows}) > 1:
            raise InputError(f"{name} has rows of different lengths")
        return np.array(rows)
    return as_numbers(value, name, unit).reshape(np.shape(value))


class Clause:
    """The arguments of `SelectionFunction`, checked and loaded.

    Attributes:
        needs: For each true value that the cuts need, "colour" or "parallax", a column whose cut needs it.
        meta: What is applied, with the clause as `where`.
    """

    def __init__(self, where: str, neighbours: Any = None, **options: Any) -> None:
        self.cuts = parse_where(where)
        self.rows = RowSetting(neighbours, **options)
        self.model, self.n_fields = self.rows.model, n_fields(self.cuts)
        self.meta = self.rows.meta | {"where": where.strip()}
        if unknown := [column for column in self.cuts if column in self.model.unknown]:
            raise InputError(
                f"where: {self.meta['calibration']} has no model of {' or '.join(unknown)} in "
                f"{self.meta['release']}; leave out that condition"
            )
        bounded = [column for column, interval in self.cuts.items() if interval != Interval()]
        self.needs = {value: column for column in bounded for value in COLUMNS[column].needs}

    def mean(self, stars: Stars) -> np.ndarray:
        """P(published and passes), averaged over the fields and the posterior."""
        return self.model.mean_probability(stars, self.cuts)

    def known_mean(self, stars: Stars) -> np.ndarray:
        """`mean`, for a product that has no place for NaN."""
        if np.isnan(p := self.mean(stars)).any():
            raise InputError(
                f"{self.meta['fit']} gives no probability for some transits at "
                f"G = {stars.mag[np.isnan(p)][0]:g}; it constrains {self.meta['fit_magnitudes']}"
            )
        return p

    def given(self, stars: Stars, fields: np.ndarray, draws: np.ndarray | None) -> np.ndarray:
        """The same (star, draw), for the effects (star or 1, draw, field) and indices into the posterior."""
        return self.model.probability(stars, self.cuts, fields, draws)

    def extrapolated(self, stars: Stars) -> np.ndarray:
        """Whether each star is unlike the rows to which the model was fitted."""
        return self.model.extrapolated(stars, self.cuts)

    def beyond_own_fields(self, ra: np.ndarray, dec: np.ndarray) -> np.ndarray:
        """The degrees to the nearest field that a user's calibration knows by its rows, up to `OWN_REACH`."""
        circles = np.unique(
            np.vstack([fitted.own_fields for fitted in self.model.regressions.values()]), axis=0
        )
        beyond = np.full(len(ra), OWN_REACH)
        for circle in circles:
            beyond = np.minimum(beyond, degrees_apart(ra, dec, circle[None])[:, 0] - circle[2])
        return beyond.clip(0)

    def lacking(self, value: str, remedy: str) -> InputError:
        """The refusal of a cut that needs a true value."""
        return InputError(f"where: the cut on {self.needs[value]} needs the stars' true {value}; {remedy}")

    def truths(self, colour: Any, parallax: Any) -> list[np.ndarray]:
        """A colour and a parallax that were given as arguments, as arrays; NaN for None."""
        found = []
        for name, value, unit in (("colour", colour, "mag"), ("parallax", parallax, "mas")):
            found.append(as_array(np.nan if value is None else value, name, unit))
            if np.isinf(found[-1]).any():
                raise InputError(f"{name} must be finite, or NaN where it is unknown")
            if name in self.needs and np.isnan(found[-1]).any():
                raise self.lacking(name, f"give {name}, with no value missing")
        return found

    def single_truths(self, colour: Any, parallax: Any) -> dict[str, float]:
        """`truths` for a map, by name. An unknown value is left out."""
        values = dict(zip(("colour", "parallax"), self.truths(colour, parallax), strict=True))
        if any(value.size != 1 for value in values.values()):
            raise InputError("a map is of stars of one colour and one parallax; give a single number")
        return {name: value.item() for name, value in values.items() if not np.isnan(value.item())}
