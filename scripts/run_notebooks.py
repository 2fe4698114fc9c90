"""Execute the notebooks in place: all of them, or those named. notebooks/example_data.py chooses the data."""

import base64
import io
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

FOLDER = Path(__file__).resolve().parents[1] / "notebooks"


def execute(path: Path) -> nbformat.NotebookNode:
    """The notebook with fresh outputs, without warnings and timings, which speak of this machine."""
    notebook = nbformat.read(path, as_version=4)
    resources = {"metadata": {"path": path.parent}}
    NotebookClient(notebook, timeout=None, record_timing=False, resources=resources).execute()
    for cell in notebook.cells:
        for output in [output for output in cell.get("outputs", []) if output.get("name") == "stderr"]:
            print(f"{path.name}: {output.text}", file=sys.stderr)
            cell.outputs.remove(output)
        for data in [
            output.data for output in cell.get("outputs", []) if "image/png" in output.get("data", {})
        ]:
            data["image/png"] = in_256_colours(data["image/png"])
    return notebook


def in_256_colours(png: str) -> str:
    """The same figure, in base64, in under half the bytes."""
    image, packed = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB"), io.BytesIO()
    image.quantize(method=Image.Quantize.MAXCOVERAGE).save(packed, "png", optimize=True)
    return base64.b64encode(packed.getvalue()).decode()


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:] or sorted(FOLDER.glob("*.ipynb"))):
        nbformat.write(execute(path), path)
        print(f"Executed {path}")
