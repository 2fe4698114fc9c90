"""What programs rely on: names, arguments, flags, columns and the models' variables. Run it to list them."""

import inspect
import json
import shutil
import tempfile
from importlib import import_module
from pathlib import Path

import pandas as pd
import typer
from astropy.table import Table

import gaiastate
from gaiastate.cli.app import app

RUN = Path(__file__).parent / "data" / "run_v1"
MODULES = (
    "gaiastate",
    "gaiastate.distributions",
    "gaiastate.scanninglaw.asf",
    "gaiastate.scanninglaw.times",
    "gaiastate.scanninglaw.source",
    "gaiastate.scanninglaw.config",
)


def arguments(function):
    """Each as its name, kind and default."""
    return [
        [p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def callables():
    found = {}
    for module in map(import_module, MODULES):
        for name in getattr(module, "__all__", ()):
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            plain = (
                inspect.ismodule(value)
                or not callable(value)
                or (issubclass(type(value), type) and issubclass(value, Exception))
            )
            found[path] = [] if plain else arguments(value)
            for member, method in (
                inspect.getmembers(value, inspect.isfunction) if inspect.isclass(value) else ()
            ):
                if method.__module__.startswith("gaiastate") and (member == "__call__" or member[0] != "_"):
                    found[f"{path}.{member}"] = arguments(method)
    return found


def flags():
    commands = typer.main.get_command(app).commands
    return {
        name: sorted(f for p in command.params for f in (*p.opts, *p.secondary_opts))
        for name, command in commands.items()
    }


def variables():
    with tempfile.TemporaryDirectory() as scratch:
        run = shutil.copytree(RUN, Path(scratch, "run"))
        models = {name: gaiastate.build_model(run, name) for name in ("paper", "hierarchical", "full")}
    return {
        name: {v.name: [v in model.free_RVs, v.ndim] for v in model.unobserved_RVs}
        for name, model in models.items()
    }


def columns():
    """The columns of each table, in order, and the keys of the predictions' `meta`."""
    predictor, star = gaiastate.Predictor(), {"name": ["A"], "ra": [10.0], "dec": [20.0]}
    tables = {
        "transits": predictor.transits(star, mag=17),
        "transits, all options": predictor.transits(star, mag=17, draws=True, gaia_position=True),
        "counts": predictor.counts(star, mag=17),
        "counts, draws": predictor.counts(star, mag=17, draws=True),
        "catalogue": predictor.catalogue(star, mag=17),
        "catalogue, draws": predictor.catalogue(star, mag=17, draws=True),
        "distribution": predictor.distribution(star, mag=17),
        "sky_map": gaiastate.sky_map(17, nside=1),
    }
    found = {name: table.colnames for name, table in tables.items()}
    found |= {f"meta of {name}": sorted(tables[name].meta) for name in ("transits", "catalogue", "sky_map")}
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        gaiastate.export(None, folder / "efficiency.ecsv", "ecsv", start=1700, end=1700.1)
        gaiastate.export(None, folder / "pointing.csv", "pointing", start=1700, end=1700.01)
        gaiastate.write_table(tables["transits"], folder / "gost.csv", "gost")
        survey = gaiastate.simulate(folder / "survey", stars=300, days=5)
        gaiastate.prepare(survey.light_curves, folder / "run", sources=survey.sources)
        gaiastate.fit(folder / "run", method="ml")
        for path in sorted([*folder.glob("*.*"), *folder.glob("run/*.parquet"), *folder.glob("run/*.ecsv")]):
            read = {".ecsv": Table.read, ".csv": pd.read_csv, ".parquet": pd.read_parquet}[path.suffix]
            found[path.name] = list(read(path).columns)
    return found


if __name__ == "__main__":
    print(json.dumps({part.__name__: part() for part in (callables, flags, variables, columns)}))
