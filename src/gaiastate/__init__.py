"""Gaia's attitude, data gaps and detection efficiency, inferred from its public light curves.

Each name is imported on first use, so that `import gaiastate` is instant and a prediction never loads PyMC.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gaiastate.errors import ConvergenceWarning, InputError, InputWarning

if TYPE_CHECKING:
    from gaiastate import distributions
    from gaiastate.archive.fetch import fetch
    from gaiastate.archive.resolvers import look_up
    from gaiastate.data_prep.prepare import prepare
    from gaiastate.data_prep.simulation.simulate import simulate
    from gaiastate.diagnostics.compare import compare
    from gaiastate.diagnostics.report import report
    from gaiastate.fits.attitude.fit import attitude_at, build_attitude_model, fit_attitude, load_attitude
    from gaiastate.fits.fit import build_model, fit
    from gaiastate.fits.sampler.sample import sample_posterior
    from gaiastate.inputs.readers.stars.options import StarList
    from gaiastate.models.traces import by_block
    from gaiastate.parallel import use_scheduler
    from gaiastate.pipeline import run
    from gaiastate.products.epochs.explain import explain
    from gaiastate.products.epochs.observe import observe
    from gaiastate.products.epochs.plot import plot_explanation
    from gaiastate.products.exports.export import export
    from gaiastate.products.exports.writers import write_table
    from gaiastate.products.selection.calibrate import calibrate
    from gaiastate.products.selection.function import SelectionFunction
    from gaiastate.products.selection.mock import mock_catalogue
    from gaiastate.products.selection.sky_map import plot_sky, sky_map
    from gaiastate.products.transits.plot import plot_transits
    from gaiastate.products.transits.predict import Predictor, predict
    from gaiastate.progress import show_progress

__all__ = [
    "ConvergenceWarning",
    "InputError",
    "InputWarning",
    "Predictor",
    "SelectionFunction",
    "StarList",
    "attitude_at",
    "build_attitude_model",
    "build_model",
    "by_block",
    "calibrate",
    "compare",
    "distributions",
    "explain",
    "export",
    "fetch",
    "fit",
    "fit_attitude",
    "load_attitude",
    "look_up",
    "mock_catalogue",
    "observe",
    "plot_explanation",
    "plot_sky",
    "plot_transits",
    "predict",
    "prepare",
    "report",
    "run",
    "sample_posterior",
    "show_progress",
    "simulate",
    "sky_map",
    "use_scheduler",
    "write_table",
]

_MODULES = {
    "Predictor": "products.transits.predict",
    "SelectionFunction": "products.selection.function",
    "StarList": "inputs.readers.stars.options",
    "attitude_at": "fits.attitude.fit",
    "build_attitude_model": "fits.attitude.fit",
    "build_model": "fits.fit",
    "by_block": "models.traces",
    "calibrate": "products.selection.calibrate",
    "compare": "diagnostics.compare",
    "explain": "products.epochs.explain",
    "export": "products.exports.export",
    "fetch": "archive.fetch",
    "fit": "fits.fit",
    "fit_attitude": "fits.attitude.fit",
    "load_attitude": "fits.attitude.fit",
    "look_up": "archive.resolvers",
    "mock_catalogue": "products.selection.mock",
    "plot_explanation": "products.epochs.plot",
    "observe": "products.epochs.observe",
    "plot_sky": "products.selection.sky_map",
    "plot_transits": "products.transits.plot",
    "predict": "products.transits.predict",
    "prepare": "data_prep.prepare",
    "report": "diagnostics.report",
    "run": "pipeline",
    "sample_posterior": "fits.sampler.sample",
    "show_progress": "progress",
    "simulate": "data_prep.simulation.simulate",
    "sky_map": "products.selection.sky_map",
    "use_scheduler": "parallel",
    "write_table": "products.exports.writers",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("gaiastate")
    if name == "distributions":
        return import_module("gaiastate.distributions")
    if name not in _MODULES:
        raise AttributeError(f"module 'gaiastate' has no attribute {name!r}")
    return getattr(import_module(f"gaiastate.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
