"""The selection function of a sample that was cut from `gaia_source` by a WHERE clause."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from astropy.table import Table

from gaiastate.errors import notice
from gaiastate.models.catalogue.fields import field_draws
from gaiastate.models.catalogue.row import N_DRAWS
from gaiastate.parallel import map_threads
from gaiastate.products.columns import labelled_table
from gaiastate.products.positions import Columns, Targets, read_targets
from gaiastate.products.provenance import averaged_covariates
from gaiastate.products.selection.clause import Clause
from gaiastate.products.transits.pieces import joined, same_columns
from gaiastate.products.transits.tables import catalogue_columns

_STARS_PER_CHUNK = 512
_COLUMN_OF = {"colour": "bp_rp", "parallax": "parallax"}


class SelectionFunction:
    """The probability that a star is published in `gaia_source`, and that its row passes a WHERE clause.

    Args:
        where: ADQL conditions joined by AND, such as "parallax IS NOT NULL AND ruwe < 1.4". The text is
            parsed and never executed.
        neighbours: The rows of `gaia_source` around the stars, as a file or a table. Their positions and G
            suffice. Without them, crowding is known from a map of the sky and the globular clusters.
        options: Those of `Predictor`, such as `release` and `calibration`.

    Attributes:
        meta: What is applied, as recorded in every table. `where` is the clause.
    """

    def __init__(self, where: str, neighbours: Any = None, **options: Any) -> None:
        self._clause = Clause(where, neighbours, **options)
        self.meta = self._clause.meta

    def __repr__(self) -> str:
        return f"<SelectionFunction of {self.meta['release']}: {self.meta['where']!r}>"

    def __call__(
        self,
        stars: Any,
        dec: Any = None,
        *,
        mag: Any = None,
        colour: Any = None,
        draws: bool = False,
        catalogue: bool = False,
    ) -> Table:
        """A row for each star: `p_selected` with its 90% interval, `p_published` and `extrapolated`.

        Args:
            stars, dec, mag: The stars and their true G, as for `predict`. A table's `bp_rp` and `parallax`
                are taken as true. An unknown colour is averaged over, unless a cut needs it.
            colour: One true BP − RP, or one for each star; replaces a table's own.
            draws: Add `p_selected_draw`, joint draws whose means over stars keep their shared errors.
            catalogue: Put the columns of `Predictor.catalogue` first.
        """
        parts, meta = self._parts(stars, dec, mag, colour, draws, catalogue)
        return labelled_table(joined(parts), meta)

    def chunks(
        self,
        stars: Any,
        dec: Any = None,
        *,
        mag: Any = None,
        colour: Any = None,
        draws: bool = False,
        catalogue: bool = False,
    ) -> Iterator[Table]:
        """The same table as a call gives, in pieces for `write_table`.

        Args:
            stars, dec, mag, colour, draws, catalogue: As for a call.
        """
        parts, meta = self._parts(stars, dec, mag, colour, draws, catalogue)
        return (labelled_table(columns, meta) for columns in parts)

    def variable(
        self,
        name: str,
        ra: Any,
        dec: Any,
        mag: Any,
        *,
        colour: Any = None,
        parallax: Any = None,
        mag_range: tuple[Any, Any] | None = None,
    ) -> Any:
        """Inside a `pm.Model`, the probabilities as a tensor that has gradients by G and by its nuisances.

            p = Φ(a(x, G) + b(x, G) · f(x) + c(x, G) · z)

        The nuisances are standard normals: z, named `<name>_shared`, for the error of the fitted model, and
        the coefficients of the smooth fields f, named `<name>_field`. Over their prior, the mean of p is
        `p_selected`. All the calls of one `SelectionFunction` in one model share them, so a likelihood's
        stars and its normalising integral see the same function. A later call adds only the coefficients for
        parts of the sky that no earlier one reached.

        Args:
            name: The tensor's, and the start of the nuisances' names. The tensor is not kept in the trace
                unless you wrap it in `pm.Deterministic`.
            ra, dec: ICRS degrees. They are broadcast against `mag`, `colour` and `parallax`.
            mag: The true G, as numbers or as a tensor.
            colour, parallax: The true BP − RP, and parallax in mas, as numbers.
            mag_range: The least and greatest G that a tensor `mag` can take, for all stars or for each.
                A narrow range saves time and memory in building. Beyond it, p is held constant.

        Returns:
            A PyTensor tensor of the broadcast shape.
        """
        from gaiastate.products.selection.term import selection_term

        return selection_term(self._clause, name, ra, dec, mag, colour, parallax, mag_range)

    def _parts(
        self, stars: Any, dec: Any, mag: Any, colour: Any, draws: bool, catalogue: bool
    ) -> tuple[Iterator[Columns], dict[str, Any]]:
        meta = dict(self.meta)  # the reader adds to it
        pieces = self._clause.rows.targets(stars, dec, mag, _STARS_PER_CHUNK, meta, colour)
        for value in self._clause.needs:
            pieces = _with_truth(self._clause, value, pieces)
        return same_columns(map_threads(partial(_columns, self._clause, draws, catalogue), pieces)), meta


def selection_at_places(
    where: str,
    ra: np.ndarray,
    dec: np.ndarray,
    mag: float,
    colour: Any,
    parallax: Any,
    catalogue: bool,
    neighbours: Any,
    **options: Any,
) -> Table:
    """A call's table, for one kind of star at each of some places. A fit's covariates are averaged over."""
    clause = Clause(where, neighbours, **options)
    truths, setting = clause.single_truths(colour, parallax), clause.rows.setting

    def columns(targets: Targets) -> Columns:
        given = {name: np.full(len(targets.mag), truths.get(name, np.nan)) for name in _COLUMN_OF}
        return _columns(
            clause, False, catalogue, targets._replace(colour=given["colour"], parallax=given["parallax"])
        )

    pieces = read_targets(ra, dec, mag, setting.release.ref_epoch, _STARS_PER_CHUNK)
    meta = clause.meta | averaged_covariates(setting.state) | truths
    return labelled_table(joined(map_threads(columns, pieces)), meta)


def _with_truth(clause: Clause, value: str, pieces: Iterator[Targets]) -> Iterator[Targets]:
    """The same stars, held back until one has the true value. If none has, the cut is refused."""
    waiting, stars, known = [], 0, 0
    for targets in pieces:
        waiting.append(targets)
        stars, known = stars + len(targets.mag), known + np.isfinite(getattr(targets, value)).sum()
        if known:
            yield from waiting
            waiting.clear()
    if stars and not known:
        raise clause.lacking(value, f"give a list of stars with the column {_COLUMN_OF[value]}")
    if known < stars:
        notice(
            f"{stars - known:,} of {stars:,} stars have no {value}, which the cut on {clause.needs[value]} "
            "needs, so their p_selected is NaN"
        )
    yield from waiting


def _columns(clause: Clause, draws: bool, catalogue: bool, targets: Targets) -> Columns:
    rows, scans = clause.rows, clause.rows.setting.scans(targets)
    stars = rows.stars(targets, scans)
    fields = field_draws(targets.stars.ra, targets.stars.dec, clause.n_fields, N_DRAWS)
    with np.errstate(invalid="ignore"):  # NaN stands for a G or a true value that is unknown
        drawn, mean = clause.given(stars, fields, np.arange(N_DRAWS)), clause.mean(stars)
        published = clause.model.mean_probability(stars, {})
    low, high = np.quantile(drawn, [0.05, 0.95], axis=1, method="hazen").astype(np.float32)
    own = {"p_selected": mean.astype(np.float32), "p_selected_low": low, "p_selected_high": high}
    marks = rows.extrapolated(targets, stars, clause.cuts)
    if catalogue:
        columns = (
            catalogue_columns(rows.setting, targets, rows.calibration, draws, rows.neighbours, scans) | own
        )
        columns["extrapolated"] |= marks
    else:
        columns = targets.labels | {"mag": targets.mag} | own
        columns |= {"p_published": published.astype(np.float32), "extrapolated": marks}
        columns |= {} if rows.neighbours is None else {"has_neighbours": stars.crowding.covered}
    return columns | ({"p_selected_draw": drawn.astype(np.float32)} if draws else {})
