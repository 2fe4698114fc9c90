"""What programs rely on: names, arguments, flags and the models' variables. Run this to print them."""

import inspect
import json
import shutil
import tempfile
from importlib import import_module
from pathlib import Path

import typer

import gaiastate
from gaiastate.cli.app import app

RUN = Path(__file__).parent / "data" / "run_v1"
MODULES = (
    "gaiastate",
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


if __name__ == "__main__":
    print(json.dumps({"callables": callables(), "flags": flags(), "variables": variables()}))
