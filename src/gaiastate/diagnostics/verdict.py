"""What a run found and whether to trust it, in plain sentences."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gaiastate.diagnostics.evidence import Evidence
from gaiastate.diagnostics.gap_agreement import FEWEST_TO_FIND
from gaiastate.diagnostics.predictive import FEWEST, RUN_EDGES, Check
from gaiastate.models.options import MODELS
from gaiastate.spacecraft.magnitude_bins import BIN_EDGES
from gaiastate.state.fitted import LEAST_FLAGS

_LEAST_MATCHED = 0.995
_LEAST_LISTED = 0.85
_MOST_CALIBRATION_ERROR = 0.005
_GROUPS = {"time": "time", "magnitude": "magnitude", "site": "CCD row", "offset": "place across a row"}


class Finding(NamedTuple):
    """One sentence or two, with a level: "good", "note", "caution" or "bad"."""

    level: str
    text: str


class Verdict(NamedTuple):
    """The top of the report."""

    headline: Finding
    result: str
    findings: list[Finding]


def verdict(found: Evidence) -> Verdict:
    """Judge a run. The worst findings come first."""
    parts = (_data, _own, _fits, _held_fixed, _matching, _magnitudes, _esa, _checks, _held_out, _attitude)
    order = ("bad", "caution", "good", "note")
    findings = sorted((f for part in parts for f in part(found)), key=lambda f: order.index(f.level))
    best = found.best
    if best is None and found.other_own:
        return Verdict(
            Finding("note", "No built-in model has been fitted."), "Choose a fit of your own.", findings
        )
    if best is None:
        headline = Finding("note", "Gaps and efficiency have not been fitted yet.")
        return Verdict(headline, "Run gaiastate fit on this folder, then gaiastate report again.", findings)
    cautions = sum(finding.level == "caution" for finding in findings)
    if not best["converged"]:
        headline = Finding("bad", "The fit has NOT CONVERGED. Do not rely on these results.")
    elif cautions:
        headline = Finding("caution", f"The fit converged, with {_count(cautions, 'caution')}.")
    else:
        headline = Finding("good", "The fit converged and passes its checks.")
    days = best["end"] - best["start"]
    if best["gaps"]:
        share = best["gap_days"] / max(days, best["gap_days"], 1e-9)
        result = (
            f"Over {_duration(days)} it finds {_count(best['gaps'], 'gap')} in the data, "
            f"lasting {_duration(best['gap_days'])} in all ({share:.1%} of the time)."
        )
    else:
        result = f"Over {_duration(days)} it finds no gap in the data."
    if found.simulated:
        result = "Simulated data. " + result
    if found.detected_share is not None:
        result += f" {found.detected_share:.1%} of the predicted transits outside gaps were detected."
    return Verdict(headline, result, findings)


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _duration(days: float) -> str:
    return f"{days:,.{int(days < 100)}f} days" if days >= 1 else f"{24 * days:.2g} hours"


def _data(found: Evidence) -> Iterator[Finding]:
    if found.simulated:
        text = "These data are SIMULATED, with ESA's gaps put in. Nothing here is a finding about Gaia."
        yield Finding("note", text)
    if found.best and (share := found.best.get("star_share", 1)) < 1:
        yield Finding(
            "note", f"The fit and its checks use {share:.1%} of the stars, chosen by a hash of source_id."
        )


def _own(found: Evidence) -> Iterator[Finding]:
    if found.best and "changes" in found.best:
        name, changes = found.best["model"], found.best["changes"]
        how = "unchanged" if changes == "none" else f"with these changes: {changes}"
        yield Finding("note", f"This is your own model, {name}. It is {found.base_model}, {how}.")
    if found.other_own:
        text = f"For a report on your own {_listed(found.other_own)}, run gaiastate report with --model"
        yield Finding("note", f"{text} {found.other_own[0]}{', and so on' * (len(found.other_own) > 1)}.")


def _held_fixed(found: Evidence) -> Iterator[Finding]:
    if "posterior" not in found.fits:
        return
    text = "The posterior holds the pointing and the stars' positions fixed."
    if MODELS[str(found.base_model)].profile:
        text += (
            " It is also conditional on the focal plane's profile and the shared dips, which are estimated "
            "first, from the same transits. The errors of these two are added to the intervals of "
            "predictions, but not to those of gaps or parameters."
        )
    yield Finding("note", text)


def _fits(found: Evidence) -> Iterator[Finding]:
    for name, stage in found.stages.items():
        fit = stage["result"]
        if not (name.startswith("fit-") or fit == found.best):
            continue
        what = f"The {fit['model']} posterior" if fit["method"] == "posterior" else "The baseline"
        if not fit["converged"]:
            advice = " Fit again with more --draws and --overwrite." * (fit["method"] == "posterior")
            level = "bad" if fit == found.best else "caution"
            yield Finding(level, f"{what} has not converged: {fit['problems']}.{advice}")
        elif fit == found.best and fit["method"] == "posterior":
            figures = f"R-hat is at most {fit['max_rhat']:.3f} and bulk ESS at least {fit['min_ess']:,.0f}"
            yield Finding("good", f"{what} converged: {figures}, with no divergence.")
    if list(found.fits) == ["baseline"]:
        yield Finding("note", "This is the paper's point estimate. Run gaiastate fit for its uncertainty.")
    if len({fit["count_rejected"] for fit in (*found.fits.values(), found.placed_in) if fit}) > 1:
        yield Finding(
            "caution", "The fits differ on whether rejected epochs count, so they fit different data."
        )


def _matching(found: Evidence) -> Iterator[Finding]:
    if "flags" in found.stages:
        counts = found.stages["flags"]["result"]
        total = counts["detections_matched"] + counts["detections_unmatched"]
        if counts["detections_matched"] < _LEAST_MATCHED * total:
            share = counts["detections_unmatched"] / total
            yield Finding(
                "caution", f"{share:.1%} of detections match no predicted transit. Check the positions."
            )


def _magnitudes(found: Evidence) -> Iterator[Finding]:
    if found.state is None or found.state.constrained.all():
        return
    edges = BIN_EDGES[np.diff(found.state.constrained, prepend=False, append=False)].reshape(-1, 2)
    if len(edges):
        ranges = ", ".join(f"{low:g}–{high:g}" for low, high in edges)
        text = f"The efficiency is measured for G in {ranges}. Other bins have under {LEAST_FLAGS} transits."
        yield Finding("note", text)
    else:
        yield Finding(
            "caution", f"No magnitude bin has {LEAST_FLAGS} transits: too few to measure an efficiency."
        )


def _esa(found: Evidence) -> Iterator[Finding]:
    score = next(iter(found.esa.values()), None)
    if score is None or not (score.empty or score.listed is not None):
        return
    text = "ESA's list of gaps, which the " + ("simulation used, " if found.simulated else "fit never saw, ")
    if score.empty:
        text += (
            f"has {_count(score.empty, 'period')} with {FEWEST_TO_FIND} or more transits and no detection; "
        )
        text += f"the fit finds {score.found} of {score.empty}."
    if score.listed is not None:
        text += (
            f"{' The list ' * bool(score.empty)}covers {score.listed:.0%} of the transits in the fitted gaps."
        )
    agrees = score.found == score.empty and (score.listed is None or score.listed >= _LEAST_LISTED)
    yield Finding("good" if agrees else "caution", text)


def _checks(found: Evidence) -> Iterator[Finding]:
    checks = next(iter(found.checks.values()), {})
    passed = [name for name, check in checks.items() if check.tested().any() and not check.fails()]
    if "runs" in checks and checks["runs"].fails():
        yield Finding("caution", f"Even in sample, the fit does not reproduce {_run_miss(checks['runs'])}.")
    if failed := [name for name in _GROUPS if name in checks and checks[name].fails()]:
        errors = {_GROUPS[name]: 100 * checks[name].errors() for name in failed}
        sizes = (
            f"by {name}, {e.mean():.2g} on average and {e.max():.2g} at most" for name, e in errors.items()
        )
        text = "Even in sample, the fit misses the detection rate by more than chance."
        yield Finding("caution", f"{text} The miss in percentage points is, {'; '.join(sizes)}.")
    if passed and found.state is not None and found.state.constrained.any():
        parts = ["the runs of misses"] * ("runs" in passed)
        if rates := [_GROUPS[name] for name in passed if name != "runs"]:
            parts.append(f"the detection rate by {_listed(rates)}")
        text = f"In sample, it agrees with {', and with '.join(parts)}."
        yield Finding("good", f"{text} That is a weak test, since it was fitted to these transits.")


def _run_miss(check: Check) -> str:
    (inside, total), worst = check.inside(), check.worst()
    first, last = RUN_EDGES[worst], RUN_EDGES[worst + 1] - 1
    seen, expected = check.observed[worst], check.band()[1, worst]
    excess = f" ({seen / expected - 1:+.0%})".replace("-", "−") if expected >= FEWEST else ""
    return (
        f"the runs of misses. Of the {total} classes of length that could fail, {total - inside} "
        f"{'lies' if total - inside == 1 else 'lie'} outside the 90% band. The worst is length "
        f"{first if first == last else f'{first} to {last}'}, with {_count(int(seen), 'run')} "
        f"where the fit expects {expected:,.0f}{excess}"
    )


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _held_out(found: Evidence) -> Iterator[Finding]:
    best = found.best
    if best is None:
        return
    model = best["model"] if best["method"] == "posterior" else "baseline"
    tables = [
        (scheme, table)
        for (stage, scheme), table in found.comparisons.items()
        if stage != "ladder" and model in table.index
    ]
    if not tables:
        command = "gaiastate compare" + f" --model {found.base_model} --model {model}" * ("changes" in best)
        yield Finding("note", f"This model has not been scored on held-out data. Run {command} for that.")
        return
    scheme, table = min(tables, key=lambda pair: pair[0] != "stars")
    own, winner = table.loc[model], table["elpd"].idxmax()
    beaten = abs(own["elpd_diff"]) > 2 * own["dse"]
    calibrated = own["calibration_error"] < _MOST_CALIBRATION_ERROR
    curve = found.calibrations.get(f"Held-out {scheme}", {}).get(model)
    by_chance = curve is not None and curve.error <= curve.most_by_chance
    excuse = ", as chance alone can make it with so few transits" * by_chance
    limit = "" if calibrated else f" (above {_MOST_CALIBRATION_ERROR:.1%}{excuse})"
    text = f"On held-out {scheme} its calibration error is {own['calibration_error']:.2%}{limit}, and "
    if beaten:
        text += f"{winner} predicts better."
    else:
        other = next(
            name
            for name in (found.base_model, "paper", *table.index)
            if name != model and name in table.index
        )
        change = own["log_loss"] / table["log_loss"][other] - 1
        side = "above" if change > 0 else "below"
        digits = 2 if abs(change) < 0.01 else 0
        text += f"its log-loss is {abs(change):.{digits}%} {side} that of the {other} model."
    yield Finding("good" if calibrated and not beaten else "caution", text)


def _attitude(found: Evidence) -> Iterator[Finding]:
    attitude = found.attitude
    if attitude is None:
        return
    if not attitude["converged"]:
        yield Finding("caution", f"The attitude has not converged: {'; '.join(attitude['problems'])}.")
        return
    preceding, following = (f"{x:+.1f}″".replace("-", "−") for x in attitude["across_scan_offsets"])
    text = f"The attitude converged. The two fields lie {preceding} and {following} across scan from nominal."
    yield Finding("good", text)
