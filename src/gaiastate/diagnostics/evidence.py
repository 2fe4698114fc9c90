"""Everything that the report says about a run, computed from whichever stages it has."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from gaiastate.diagnostics import gap_agreement, predictive
from gaiastate.diagnostics.attitude import attitude_figures, attitude_table
from gaiastate.diagnostics.chains import chain_figures, convergence_table, watched_draws
from gaiastate.diagnostics.compare import WITH_OWN, comparison_table, load_scores
from gaiastate.diagnostics.effects import effects_table
from gaiastate.diagnostics.overview import overview_figure
from gaiastate.diagnostics.placement import placement_figure, placement_table
from gaiastate.diagnostics.predictive_figures import calibration_figure, predictive_figure
from gaiastate.fits.gap_table import gap_table
from gaiastate.fits.run_flags import checked_flags, flag_batches
from gaiastate.state.fitted import State
from gaiastate.state.stored import BASELINE, find_fit, fit_command, fitted_state, own_fits
from gaiastate.storage.attitude import attitude_stages
from gaiastate.storage.netcdf import read_netcdf
from gaiastate.storage.run_folder import RunFolder

ESA = "ESA's list"
_PAPER = "fit-paper-posterior"


@dataclass
class Evidence:
    """A part is None or empty if the run lacks the stages for it."""

    stages: dict[str, dict[str, Any]]
    simulated: bool = False
    figures: dict[str, Figure] = field(default_factory=dict)
    # The summaries of the chosen posterior and of the baseline, in that order, as "posterior" and "baseline".
    fits: dict[str, dict[str, Any]] = field(default_factory=dict)
    state: State | None = None  # of the best fit, as are the next two
    gaps: pd.DataFrame | None = None
    detected_share: float | None = None  # of the transits outside its gaps
    agreement: pd.DataFrame | None = None
    esa: dict[str, gap_agreement.EsaScore] = field(default_factory=dict)
    placement: pd.DataFrame | None = None
    placed_in: dict[str, Any] | None = None  # the summary of the posterior that holds the baseline's values
    convergence: pd.DataFrame | None = None
    checks: dict[str, dict[str, predictive.Check]] = field(default_factory=dict)
    check_step: int = 1  # the checks use every such revolution
    comparisons: dict[tuple[str, str], pd.DataFrame] = field(default_factory=dict)  # by stage and scheme
    # By the title of a panel, and by model.
    calibrations: dict[str, dict[str, predictive.Calibration]] = field(default_factory=dict)
    effects: pd.DataFrame | None = None
    other_own: list[str] = field(default_factory=list)  # the user's named fits that are not reported on
    attitude: dict[str, Any] | None = None
    attitude_table: pd.DataFrame | None = None

    @property
    def best(self) -> dict[str, Any] | None:
        """The summary of the fit that the report is about."""
        return next(iter(self.fits.values()), None)

    @property
    def base_model(self) -> str | None:
        """The built-in model that this fit is of, or that the user changed."""
        return None if self.best is None else self.best.get("base_model", self.best["model"])


def gather(folder: RunFolder, model: str | None = None) -> Evidence:
    """Run every diagnostic that the run's stages allow, on the fit of `model` or the best built-in one."""
    found = Evidence(folder.stages())
    told = found.stages.get("detections", {}).get("result", {}).get("simulated", False)
    found.simulated = (
        told or (folder.path / "simulation" / "simulation.json").is_file()
    )  # a demo of version 1
    curves, found.other_own = found.calibrations, [name for name in own_fits(folder.path) if name != model]
    if model is not None or any(name.startswith("fit-") for name in found.stages):
        best = find_fit(folder.path, model)
        if best["method"] == "posterior":
            found.fits["posterior"] = best
        if BASELINE in found.stages:
            found.fits["baseline"] = found.stages[BASELINE]["result"]
        states = {name: fitted_state(folder, fit) for name, fit in found.fits.items()}
        _add_gaps(found, folder, states, best)
        curves["In sample"] = _add_checks(found, folder, states, best)
        if "posterior" in found.fits:
            _add_posterior(found, folder)
    # A scheme's calibration is drawn from the first of these that has it.
    own = found.best is not None and "base_model" in found.best
    for stage in (WITH_OWN, "comparison", "ladder") if own else ("comparison", WITH_OWN, "ladder"):
        for scheme, scores in load_scores(folder.path, stage).items() if stage in found.stages else ():
            found.comparisons[stage, scheme] = comparison_table(scores)
            models = scores["model"].to_numpy().tolist()
            counts = scores[["count", "expected", "detected"]].to_dataarray()
            shown = models if stage != "ladder" else (models[0], models[-1])
            curves.setdefault(
                f"Held-out {scheme}",
                {m: predictive.Calibration(*counts.sel(model=m).to_numpy()) for m in shown},
            )
    if curves:
        found.figures["calibration"] = calibration_figure(curves)
    if names := attitude_stages(folder):
        found.attitude, found.attitude_table = found.stages[names[0]]["result"], attitude_table(folder)
        found.figures |= attitude_figures(folder, found.gaps)
    return found


def _add_gaps(found: Evidence, folder: RunFolder, states: dict[str, State], best: dict[str, Any]) -> None:
    tables = {name: gap_table(state.outages[0]).to_pandas() for name, state in states.items()}
    spans = {name: table[["start", "end"]].to_numpy(dtype=float) for name, table in tables.items()}
    name = next(iter(states))
    state, own, table = states[name], spans[name], tables[name]
    esa, descriptions = gap_agreement.esa_spans(best["release"], state.start, state.end) or (None, [])
    lists = spans if esa is None else spans | {ESA: esa}
    counts = gap_agreement.tally(flag_batches(folder, bool(best["count_rejected"])), lists.values())
    table["transits"] = counts.within(own, counts.transits)
    if len(spans) > 1:
        table["baseline"] = gap_agreement.overlaps(own, spans["baseline"]).any(axis=1)
    if esa is not None:
        shared = gap_agreement.overlaps(own, esa)
        table["esa"] = [descriptions[row.argmax()] or "listed" if row.any() else "" for row in shared]
        found.esa = {fit: gap_agreement.esa_score(counts, gaps, esa) for fit, gaps in spans.items()}
    outside = ~counts.covered(own)
    if transits := counts.transits[outside].sum():
        found.detected_share = float(counts.detections[outside].sum() / transits)
    found.state, found.gaps, found.agreement = state, table, gap_agreement.agreement_table(counts, spans, esa)
    found.figures["overview"] = overview_figure(state, lists)


def _add_checks(
    found: Evidence, folder: RunFolder, states: dict[str, State], best: dict[str, Any]
) -> dict[str, predictive.Calibration]:
    flags, found.check_step = checked_flags(folder, bool(best["count_rejected"]))
    curves = {}
    for name, fit in found.fits.items():
        if fit["count_rejected"] == best["count_rejected"]:
            found.checks[name] = predictive.predictive_checks(states[name], flags)
            curves[fit["model"] if name == "posterior" else name] = predictive.calibration(
                states[name], flags
            )
    found.figures["predictive"] = predictive_figure(found.checks)
    return dict(reversed(curves.items()))


def _add_posterior(found: Evidence, folder: RunFolder) -> None:
    best = found.fits["posterior"]
    tree = read_netcdf(folder, best["file"], fit_command(best), "posterior", "prior", "sample_stats")
    watched = watched_draws(tree)
    found.convergence = convergence_table(watched)
    found.figures |= chain_figures(tree, watched, found.convergence)
    if found.state is not None and found.state.effects is not None:
        found.effects = effects_table(found.state.effects, tree["posterior"].to_dataset())
    if "baseline" in found.fits and "base_model" not in best:  # a user's model may lack the baseline's values
        found.placed_in = host = found.stages[_PAPER]["result"] if _PAPER in found.stages else best
        posterior = read_netcdf(folder, host["file"], fit_command(host), "posterior")["posterior"]
        baseline = found.fits["baseline"]
        estimate = read_netcdf(folder, baseline["file"], fit_command(baseline), "estimate")["estimate"]
        found.placement = placement_table(estimate.to_dataset(), posterior.to_dataset())
        found.figures["placement"] = placement_figure(found.placement, host["model"])
