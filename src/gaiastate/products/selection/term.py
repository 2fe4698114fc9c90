"""A selection function inside a user's PyMC model: its tables by place and G, and its nuisance variables."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

from gaiastate.errors import InputError, notice
from gaiastate.models.catalogue.cuts import Interval
from gaiastate.models.catalogue.fields import N_FIELD_NODES, basis
from gaiastate.models.catalogue.generative import STEPS
from gaiastate.models.catalogue.sky import MAG_KNOTS
from gaiastate.models.catalogue.summary import Stars
from gaiastate.parallel import map_threads
from gaiastate.products.provenance import averaged_covariates
from gaiastate.products.selection.clause import Clause, as_array
from gaiastate.products.selection.loadings import Loadings, probit
from gaiastate.products.selection.op import Tables, knot_tables, nearest_knot, probabilities

_SPACINGS = ((2, 12, 0.5), (12, 19, 0.125), (19, 21.5, 0.05), (21.5, 22, 0.1))  # from, to, and the step in G
_EVEN_KNOTS = np.concatenate([MAG_KNOTS[:1], *(np.arange(*spacing) for spacing in _SPACINGS)])
_BESIDE_A_STEP = np.array([-0.003, -0.001, 0.001, 0.003])
_BESIDE_A_CUT = np.outer([-1, 1], [0.001, 0.003, 0.007, 0.015, 0.03, 0.06, 0.12]).ravel()
_CLOSEST_KNOTS = 0.0019
_MISMATCH = "the shapes of the positions and the magnitudes do not match"
_PLACES_AT_ONCE, _CELLS_AT_ONCE = 2048, 20_000


class _Nuisances:
    """What the calls of one selection function in one model share."""

    def __init__(self, clause: Clause, name: str) -> None:
        self.loadings = Loadings(clause)
        self.shared = pm.Normal(f"{name}_shared", shape=self.loadings.shared.shape[1])
        self._fields: list[Any] = []
        self._row_of_node = np.full(N_FIELD_NODES, -1)

    def fields(self, name: str, nodes: np.ndarray) -> tuple[Any, np.ndarray]:
        """The coefficients (row, mode), with new variables for new nodes, and the rows of these nodes."""
        if len(new := np.unique(nodes[self._row_of_node[nodes] < 0])):
            self._fields.append(pm.Normal(f"{name}_field", shape=(len(new), self.loadings.field.shape[1])))
            self._row_of_node[new] = self._row_of_node.max() + 1 + np.arange(len(new))
        return pt.concatenate(self._fields), self._row_of_node[nodes].astype(np.uint16)


_IN_MODEL: WeakKeyDictionary[Any, dict[Clause, _Nuisances]] = WeakKeyDictionary()


def selection_term(
    clause: Clause, name: str, ra: Any, dec: Any, mag: Any, colour: Any, parallax: Any, mag_range: Any
) -> Any:
    """See `SelectionFunction.variable`."""
    model = pm.Model.get_context(error_if_none=False)
    if model is None:
        raise InputError(f"{name}: call `variable` inside `with pm.Model():`")
    for argument, value in {"ra": ra, "dec": dec, "colour": colour, "parallax": parallax}.items():
        if isinstance(value, Variable):
            raise InputError(f"{name}: {argument} must be numbers; only mag may be a tensor")
    if not isinstance(mag, Variable):
        mag = _array(mag, "mag", "mag")
    angles = _array(ra, "ra", "deg"), _array(dec, "dec", "deg")
    if (np.abs(angles[1]) > 90).any():
        raise InputError(f"{name}: dec is not from -90 to 90 degrees; are ra and dec swapped?")
    places, place, span = _distinct(
        name, [*angles, *clause.truths(colour, parallax)], *_range(mag, mag_range)
    )
    try:
        index, mag = pt.broadcast_arrays(pt.as_tensor(place), pt.as_tensor(mag))
    except ValueError as error:
        raise InputError(f"{name}: {_MISMATCH} ({error})") from error
    averaged_covariates(clause.rows.setting.state)

    others = _IN_MODEL.setdefault(model.root, {})
    if clause not in others:
        if others:
            notice(
                f"{name}: is of another SelectionFunction than the model has so far, so their errors are "
                "taken as independent. To share them, make one and call its `variable` again"
            )
        others[clause] = _Nuisances(clause, name)
    nuisances, knots, at = others[clause], _knots(clause), basis(places[0], places[1])
    nearest, corners = knot_tables(knots)
    first, last = (nearest_knot(nearest, span) + np.array([-1, 1])).T
    cells = _cells(clause, name, nuisances.loadings, places, knots, first, last)
    z, rows = nuisances.fields(name, at.nodes)
    origin = np.cumsum(last + 1 - first) - last - 1
    weights = at.weights.astype(np.float32)
    tables = Tables(nearest, corners, span, origin, rows, weights, cells, nuisances.loadings.field)
    shift = pt.dot(nuisances.loadings.shared, nuisances.shared)
    p = probabilities(mag.ravel(), shift, z, index.ravel(), tables).reshape(mag.shape, ndim=mag.ndim)
    p = pt.specify_shape(p, mag.type.shape)
    p.name = name
    return p


def _array(value: Any, name: str, unit: str) -> np.ndarray:
    values = as_array(value, name, unit)
    if not np.isfinite(values).all():
        raise InputError(
            f"{name} has {(~np.isfinite(values)).sum():,} missing or infinite values; leave those stars out"
        )
    return values


def _range(mag: Any, mag_range: Any) -> tuple[np.ndarray, np.ndarray]:
    """The least and greatest G for which tables are needed."""
    if not isinstance(mag, Variable):
        if (mag < MAG_KNOTS[0]).any():
            raise InputError(
                f"mag is {mag.min():g}, and nothing is known of stars brighter than G = {MAG_KNOTS[0]}"
            )
        return mag, mag
    if mag_range is None:
        return np.array(-np.inf), np.array(np.inf)
    if not hasattr(mag_range, "__len__") or len(mag_range) != 2:
        raise InputError("mag_range must be a pair: the least G and the greatest")
    low, high = (_array(end, "mag_range", "mag") for end in mag_range)
    if (low > high).any():
        raise InputError("mag_range must give the least G first")
    return low, high


def _distinct(
    name: str, columns: list[np.ndarray], low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct ra, dec, colour and parallax (4, place); each point's place; and their ranges of G."""
    try:
        columns = list(np.broadcast_arrays(*columns))
        shape = np.broadcast_shapes(columns[0].shape, low.shape, high.shape)
    except ValueError as error:
        raise InputError(f"{name}: {_MISMATCH} ({error})") from error
    if not np.prod(shape):
        raise InputError(f"{name}: there are no stars")
    rows = np.stack(columns, axis=-1).reshape(-1, 4)
    _, first, inverse = np.unique(rows.view("V32").ravel(), return_index=True, return_inverse=True)
    place = np.argsort(np.argsort(first))[inverse].reshape(columns[0].shape)  # in the order given, as read
    span = np.tile([np.inf, -np.inf], (len(first), 1))
    for end, extreme, values in ((0, np.minimum, low), (1, np.maximum, high)):
        extreme.at(span[:, end], *(np.broadcast_to(part, shape).ravel() for part in (place, values)))
    return (
        rows[np.sort(first)].T,
        place.astype(np.int32),
        span.clip(MAG_KNOTS[0], MAG_KNOTS[-1] + _BESIDE_A_STEP[-1]),
    )


def _knots(clause: Clause) -> np.ndarray:
    """Closer where the probability falls, and closest at the model's steps and at a cut on G."""
    edges = [*np.add.outer([*STEPS, MAG_KNOTS[-1]], _BESIDE_A_STEP).flat]
    edges += [*np.add.outer(clause.cuts.get("phot_g_mean_mag", Interval()), _BESIDE_A_CUT).flat]
    knots: list[float] = []
    for knot in [*edges, *_EVEN_KNOTS]:
        inside = MAG_KNOTS[0] <= knot <= MAG_KNOTS[-1] + _BESIDE_A_STEP[-1]
        if inside and all(abs(knot - other) > _CLOSEST_KNOTS for other in knots):
            knots.append(knot)
    return np.sort(knots)


def _cells(
    clause: Clause,
    name: str,
    loadings: Loadings,
    places: np.ndarray,
    knots: np.ndarray,
    first: np.ndarray,
    last: np.ndarray,
) -> np.ndarray:
    """(cell, 2): a and the class, for each place in turn at its knots from `first` to `last`."""
    counts = last + 1 - first
    starts = np.cumsum(counts) - counts
    block = starts // _CELLS_AT_ONCE + np.arange(len(counts)) // _PLACES_AT_ONCE

    def evaluate(own: np.ndarray) -> tuple[Stars, np.ndarray, np.ndarray, np.ndarray]:
        place = np.repeat(np.arange(len(own)), counts[own])
        knot = np.arange(len(place)) + (first[own] - starts[own] + starts[own[0]])[place]
        stars = clause.rows.places(*places[:, own]).stars(place, knots[knot])
        return stars, knot, clause.known_mean(stars), clause.extrapolated(stars)

    cells, filled, beyond = np.empty((counts.sum(), 2), np.float32), 0, np.zeros(len(knots), bool)
    blocks = np.split(np.arange(len(counts)), 1 + np.flatnonzero(np.diff(block)))
    for stars, knot, p, extrapolated in map_threads(evaluate, blocks):
        own, filled, mean = cells[filled : filled + len(p)], filled + len(p), probit(p)
        own[:, 1] = classes = loadings.classify(stars, knot, mean)
        own[:, 0] = mean * np.sqrt(1 + loadings.variance())[classes]
        beyond[knot[extrapolated & (p > 0.01)]] = True
    if beyond.any():
        ends = np.flatnonzero(np.diff(beyond, prepend=False, append=False)).reshape(-1, 2) - np.array([0, 1])
        spans = " and ".join(f"{low:.1f} to {high:.1f}" for low, high in knots[ends])
        notice(f"{name}: is extrapolated for some of these places at G = {spans}; a call marks which")
    return cells
