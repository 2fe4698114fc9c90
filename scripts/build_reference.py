"""Build the reference of every public name in build/reference: python scripts/build_reference.py"""

from importlib import import_module
from pathlib import Path

import pdoc

import gaiastate

FOLDER = Path(__file__).resolve().parents[1] / "build" / "reference"
MODULES = ("gaiastate", "gaiastate.scanninglaw.times", "gaiastate.scanninglaw.asf")


def main() -> None:
    """Write the pages, and fail if a public function or class has no entry."""
    # pdoc reads a module's namespace, and so would not see names that are imported on first use.
    vars(gaiastate).update({name: getattr(gaiastate, name) for name in gaiastate.__all__})
    pdoc.render.configure(docformat="google", show_source=False)
    pdoc.pdoc(*MODULES, output_directory=FOLDER)
    for module in (gaiastate.distributions, *map(import_module, MODULES)):
        page = (FOLDER / f"{module.__name__.replace('.', '/')}.html").read_text(encoding="utf-8")
        for name in module.__all__:
            if callable(getattr(module, name)) and f'<span class="name">{name}</span>' not in page:
                raise SystemExit(f"the reference has no entry for {module.__name__}.{name}")
    print(f"Open {FOLDER / 'index.html'}")


if __name__ == "__main__":
    main()
