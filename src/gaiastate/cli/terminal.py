"""Predictions as text for the terminal."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from astropy.table import Table

from gaiastate.products.transits.chances import BASES
from gaiastate.spacecraft.clocks import t_to_utc

MOST_ROWS = 1000  # beyond this, only whole stars that have begun are shown
_NEGLIGIBLE = 5e-5
_ERRORS = {"p_usable": 3, "g_error": 4, "bp_error": 4, "rp_error": 4, "al_error": 3}  # and their decimals

type Cells = dict[str, list[str]]


@dataclass
class Seen:
    """What the closing notes report of the pieces of a table."""

    meta: Mapping[str, Any] = field(default_factory=dict)
    tally: Counter[str] = field(default_factory=Counter)

    def add(self, table: Table) -> None:
        """Count one piece."""
        self.meta, names = table.meta, table.colnames
        if "basis" in names:
            self.tally.update(
                {basis.decode(): int((np.asarray(table["basis"]) == basis).sum()) for basis in BASES}
            )
        elif "n_unknown" in names:
            self.tally["blank" if "p_published" in names else "left out"] += int(table["n_unknown"].any())
        if "p_selected" in names:
            self.tally["unselected"] += int(np.isnan(table["p_selected"]).sum())
        if "has_neighbours" in names:
            self.tally["uncovered"] += int((~table["has_neighbours"]).sum())
        if "extrapolated" in names:
            self.tally["extrapolated"] += int(table["extrapolated"].any())
        if "errors_extrapolated" in names:
            self.tally["errors"] += int(table["errors_extrapolated"].any())


def watched(pieces: Iterable[Table], seen: Seen, advance: Callable[[float], None]) -> Iterator[Table]:
    """The same pieces, counted as they pass."""
    for piece in pieces:
        seen.add(piece)
        advance(len(piece))
        yield piece


def view(pieces: Iterable[Table], seen: Seen) -> str:
    """The first rows of any table of a prediction, which are also added to `seen`."""
    pieces = iter(pieces)
    table = next(pieces)
    if "probability" in table.colnames:
        table = table[~(table["probability"] < _NEGLIGIBLE)]
    ids = np.asarray(table["source_id"])
    later = np.flatnonzero(ids[MOST_ROWS:] != ids[MOST_ROWS - 1 : -1])
    shown = table[: MOST_ROWS + later[0]] if len(later) else table
    seen.add(shown)
    if "matched_transits" in table.colnames and len(table) == 1:
        return _aligned(_one_row(table)) + "\n"
    kinds = {
        "cause": _explained,
        "t_gaia": _transits,
        "n": _distribution,
        "p_published": _chances,
        "n_mean": _counts,
    }
    kind = next(kind for column, kind in kinds.items() if column in table.colnames)
    cells = kind(shown)
    if "name" in table.colnames or len(set(ids.tolist())) > 1:
        names = shown["name"] if "name" in table.colnames else [""] * len(shown)
        cells = {"star": [_printable(n) or str(i) for n, i in zip(names, ids, strict=False)]} | cells
    more = len(shown) < len(table) or next(pieces, None) is not None
    return (
        _aligned(cells) + ("\n... only the first stars are shown; write them all with -o FILE" * more) + "\n"
    )


def count_line(counts: Table) -> str:
    """One line on the first star's number of detections, or nothing if that is unknown."""
    row = counts[0]
    if np.isnan(row["n_mean"]):
        return ""
    known = f"{row['n_transits'] - row['n_unknown']} crossings"
    known += " of known probability" if row["n_unknown"] else ""
    return (
        f"Expected detections: {row['n_mean']:.1f} of {known} "
        f"(90% interval {row['n_low']:.0f} to {row['n_high']:.0f}).\n"
    )


def notes(seen: Seen) -> str:
    """What was applied, and why any probability is unknown."""
    meta, tally = seen.meta, seen.tally
    lines = [
        f"Release: {meta['release']}. Pointing: {meta['pointing']}. Geometry: {meta['geometry']}. "
        f"Gap lists applied: {meta['gap_lists']}."
    ]
    if meta["fit"] == "none":
        return "\n".join([*lines, "Probabilities are unknown: the run has no fit; run `gaiastate fit`."])
    fitted = meta["fit_release"].upper()
    model = meta["fit_model"] + (" model by maximum likelihood" if meta["fit_method"] == "ml" else " model")
    calibrated = meta["calibration"] != "none"
    reach = [fitted, model, meta["fit_dates"], *[meta["fit_magnitudes"]] * (not calibrated)]
    lines.append(f"Probabilities: {meta['fit']}{_unless(meta['fit_converged'])} ({', '.join(reach)}).")
    if "fit_changes" in meta:
        lines.append(
            _printable(
                f"It is the {meta['fit_base_model']} model, with these changes: {meta['fit_changes']}."
            )
        )
    if calibrated:
        lines.append(
            f"Calibrated to ordinary stars by {meta['calibration']}{_unless(meta['calibration_converged'])} "
            f"({meta['calibration_rows']:,} rows of gaia_source, 1.7 <= G <= 22)."
        )
    if meta["fit_release"] != meta["release"]:
        lines.append(
            f"They are {fitted}'s, as a proxy: another release processes the same dates differently."
        )
    named = {"where": "Selection", "neighbours": "Neighbours", "not_modelled": "Not modelled, so NaN"}
    lines += [_printable(f"{label}: {meta[key]}.") for key, label in named.items() if meta.get(key)]
    lines += [meta[key] for key in ("forecast", "assumes", "errors") if key in meta]
    reasons = {
        "no mag": "{:,} crossings have no probability because no magnitude was given (--mag).",
        "bad mag": "{:,} crossings have no probability because the fit does not constrain their magnitude.",
        "faint": "{:,} crossings have a probability of 0 because G is above 22.",
        "no fit": "{:,} crossings have no probability because they lie outside the fitted dates.",
        "left out": "Counts leave out n_unknown: crossings with no magnitude, or beyond the fit's range.",
        "blank": "Rows with n_unknown > 0 are blank: the star has no magnitude, or one out of range.",
        "unselected": "{:,} stars have no p_selected: they lack a G, or a true value that a cut needs.",
        "uncovered": "{:,} stars lie outside the neighbours, so their crowding is predicted from the map.",
        "errors": "Some errors are extrapolated: G, BP, RP or the colour lies beyond the real epochs.",
        "extrapolated": "Rows marked `extrapolated` lie in a crowded core, or have a magnitude and source "
        "density that the calibration barely sampled"
        + ", or a covariate beyond those fitted" * ("covariates" in meta)
        + ".",
    }
    lines += [text.format(tally[key]) for key, text in reasons.items() if tally[key]]
    if "fit_limits" in meta and not calibrated and not tally["no mag"]:
        lines.append(meta["fit_limits"])
    return "\n".join(lines)


def _unless(converged: int) -> str:
    return "" if converged else ", NOT CONVERGED"


def _when_and_where(table: Table) -> Cells:
    dates = np.datetime_as_string(t_to_utc(table["t_gaia"]) + np.timedelta64(500, "ms"), unit="s")
    return {
        "UTC at Gaia": [date.replace("T", " ") for date in dates],
        "t_bary (d)": _numbers(table["t_bary"], 5),
        "field": ["PF"[fov] for fov in table["fov"]],
        "row": _numbers(table["ccd_row"], 0),
    }


def _transits(table: Table) -> Cells:
    gaps = [f"gap: {_printable(gap.decode())}" if gap else "" for gap in np.asarray(table["gap"])]
    return _when_and_where(table) | {
        "angle": _numbers(table["scan_angle"], 1),
        "plx_al": _numbers(table["parallax_factor_al"], 3),
        **({"G": _numbers(table["mag"], 2)} if "mag" in table.colnames else {}),
        "P": _numbers(table["p_detect"], 3),
        "90%": _intervals(table["p_detect_low"], table["p_detect_high"], 2),
        **{name: _numbers(table[name], digits) for name, digits in _ERRORS.items() if name in table.colnames},
        "note": [gap or ("" if on else "dead strip") for gap, on in zip(gaps, table["on_ccd"], strict=True)],
    }


def _explained(table: Table) -> Cells:
    odds = np.max([table[name] for name in table.colnames if name.startswith("p_cause_")], axis=0)
    outcomes = [
        "detected" + ", but rejected" * bool(rejected)
        if detected
        else f"missed: {cause}" + f" ({p:.0%})" * (cause != "unknown")
        for detected, rejected, cause, p in zip(
            table["detected"], table["rejected"], table["cause"], odds, strict=True
        )
    ]
    return _when_and_where(table) | {
        "G": [text.strip("?") for text in _numbers(table["mag"], 2)],
        "P": _numbers(table["p_detect"], 3),
        "g_limit": [text.strip("?") for text in _numbers(table["g_limit"], 2)],
        "note": outcomes,
    }


def _counts(table: Table) -> Cells:
    return (
        {
            "G": _numbers(table["mag"], 2),
            "crossings": _numbers(table["n_transits"], 0),
            "n_unknown": _numbers(table["n_unknown"], 0),
            "detections": _numbers(table["n_mean"], 1),
            "90%": _intervals(table["n_low"], table["n_high"], 0),
        }
        | _at_least(table, f"P(N>={table['at_least'][0]})")
        | _cautions(table)
    )


def _distribution(table: Table) -> Cells:
    cells = {"n": _numbers(table["n"], 0), "P(N=n)": _numbers(table["probability"], 4)}
    return cells | _at_least(table, "P(N>=n)")


def _chances(table: Table) -> Cells:
    """Of a catalogue row, a selection function, or both."""
    cells = {"G": _numbers(table["mag"], 2)}
    shown = (
        ("P(selected)", "p_selected", 3),
        ("P(published)", "p_published", 3),
        ("P(parallax)", "p_parallax", 3),
        ("matched", "matched_transits", 0),
    )
    for heading, name, digits in shown:
        if f"{name}_low" in table.colnames:
            intervals = _intervals(table[f"{name}_low"], table[f"{name}_high"], digits)
            pairs = zip(_numbers(table[name], max(digits, 1)), intervals, strict=True)
            cells[f"{heading} (90%)"] = [f"{mean} ({ends})" if ends else mean for mean, ends in pairs]
        elif name in table.colnames:
            cells[heading] = _numbers(table[name], digits)
    if "parallax_error" in table.colnames:
        cells["periods"] = _numbers(table["visibility_periods_used"], 1)
        cells["parallax_error"] = _numbers(table["parallax_error"], 3)
    return cells | _cautions(table)


def _one_row(table: Table) -> Cells:
    """Every column of one star's row of the catalogue."""
    following = table.colnames[table.colnames.index("n_unknown") + 1 :]
    names = [name for name in following if not name.endswith(("_low", "_high", "extrapolated", "neighbours"))]
    cells: Cells = {
        "column": names,
        "expected": [],
        "90%": [],
        "unit": [str(table[n].unit or "") for n in names],
    }
    for name in names:
        digits = 3 if name.startswith("p_") or name.endswith(("_error", "_corr")) else 0
        ends = [table[name + end] for end in ("_low", "_high") if name + end in table.colnames]
        cells["expected"] += _numbers(table[name], digits or 1)
        cells["90%"] += _intervals(ends[0], ends[1], digits) if ends else [""]
    return cells


def _cautions(table: Table) -> Cells:
    marked = table["extrapolated"] if "extrapolated" in table.colnames else []
    return {"note": ["extrapolated" * bool(mark) for mark in marked]} if any(marked) else {}


def _at_least(table: Table, heading: str) -> Cells:
    interval = _intervals(table["p_at_least_low"], table["p_at_least_high"], 3)
    return {heading: _numbers(table["p_at_least"], 4), "its 90%": interval}


def _numbers(values: Any, digits: int) -> list[str]:
    return ["?" if np.isnan(value) else f"{value:.{digits}f}" for value in values.tolist()]


def _intervals(low: Any, high: Any, digits: int) -> list[str]:
    return [
        "" if a == "?" else f"{a}-{b}"
        for a, b in zip(_numbers(low, digits), _numbers(high, digits), strict=True)
    ]


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _aligned(cells: Cells) -> str:
    columns = []
    for heading, values in cells.items():
        width = max(map(len, [heading, *values]))
        pad = str.ljust if heading in ("star", "column", "unit", "note", "UTC at Gaia") else str.rjust
        columns.append([pad(text, width) for text in (heading, *values)])
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))
