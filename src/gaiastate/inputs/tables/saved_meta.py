"""The YAML in which Astropy saves units, descriptions and frames inside ECSV, FITS and Parquet files."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import yaml

from gaiastate.inputs.tables.header import Heading


def with_saved_meta(headings: Sequence[Heading], text: str) -> tuple[list[Heading], dict[str, str]]:
    """The headings with what the YAML says of them, and its metadata. YAML that is not Astropy's is ignored.

    Every value is loaded as plain text, so a file can construct no object.
    """
    try:
        saved = yaml.load(text, getattr(yaml, "CBaseLoader", yaml.BaseLoader))
        columns = {column["name"]: column for column in saved["datatype"]}
        meta = _mapping(saved.get("meta"))
        objects = _mapping(meta.get("__serialized_columns__"))
        described = [_described(heading, columns.get(heading.name, {}), objects) for heading in headings]
    except (yaml.YAMLError, KeyError, TypeError, AttributeError, ValueError):
        return list(headings), {}
    return described, {key.lower(): value for key, value in meta.items() if isinstance(value, str)}


def _described(heading: Heading, column: dict[str, Any], objects: dict[str, Any]) -> Heading:
    stated = {name: column.get(name) for name in ("unit", "description")}
    stated["ucd"] = _mapping(column.get("meta")).get("ucd")
    owner = objects.get(heading.name.rpartition(".")[0], {})
    if "frame" in owner:
        times = [(word, owner.get(key)) for word, key in (("equinox", "equinox"), ("epoch", "obstime"))]
        years = [f"{word} {_year(time):.4f}" for word, time in times if isinstance(time, dict)]
        stated["system"] = " ".join([f"frame {owner['frame']}", *years])
    return replace(
        heading, **{key: value for key, value in stated.items() if value and isinstance(value, str)}
    )


def _year(time: dict[str, Any]) -> float:
    if not isinstance(time.get("jd1"), str):  # a time for each row, kept in columns of its own
        return float("nan")
    date = float(time["jd1"]) + float(time["jd2"])
    besselian = time["format"].startswith("byear")
    return 1900 + (date - 2415020.31352) / 365.242198781 if besselian else 2000 + (date - 2451545) / 365.25


def _mapping(value: Any) -> dict[str, Any]:
    """An ordered mapping is saved as a list of pairs."""
    items = value if isinstance(value, list) else [value]
    return {key: part for item in items if isinstance(item, dict) for key, part in item.items()}
