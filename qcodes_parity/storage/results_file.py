"""Files of reports with their data: the steps of a calibration, or an experiment's outcome."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import fields
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from qcodes_parity import __version__
from qcodes_parity._figures.panels import Curve, Panel
from qcodes_parity._util.files import PathLike, as_path, new_file
from qcodes_parity.results import Check, Quantity, Result, Summary
from qcodes_parity.storage._hdf5 import RESULTS_FORMAT, VERSIONS, create_hdf5, open_hdf5, text

# The dataclasses that a report is made of, by the name that the JSON gives as their "@type".
_TYPES = {kind.__name__: kind for kind in (Check, Curve, Panel, Quantity, Summary)}


def save_results(
    path: PathLike,
    results: Iterable[Result],
    *,
    attachments: Mapping[str, str] | None = None,
    overwrite: bool = False,
) -> None:
    """Write each result's numbers, checks, plots and data, and any texts such as a snapshot.

    Raises:
        FileExistsError: If the file exists and `overwrite` is not set.
    """
    with new_file(as_path(path), overwrite) as scratch, create_hdf5(scratch) as file:
        file.attrs.update(
            format=RESULTS_FORMAT,
            format_version=VERSIONS[RESULTS_FORMAT],
            software=f"qcodes-parity {__version__}",
            created=datetime.now(UTC).isoformat(timespec="seconds"),
        )
        file.update(attachments or {})
        reports = file.create_group("results")
        for index, result in enumerate(results):
            group = reports.create_group(str(index))
            summary = result.summary()
            group.attrs["title"] = summary.title
            group["report"] = json.dumps(_encode(summary, group, ""))


def load_results(path: PathLike, *, data: bool = True) -> list[Summary]:
    """Read what `save_results` wrote; without `data`, leave out the arrays that no plot needs.

    Returns:
        The reports in their order.

    Raises:
        FileFormatError: If the file holds no results, is damaged, or is newer than this release.
    """
    with open_hdf5(as_path(path), RESULTS_FORMAT) as file:
        summaries = []
        for index in range(len(file["results"])):
            group = file["results"][str(index)]
            report = json.loads(group["report"][()])
            report.setdefault("about", {"created": text(file.attrs["created"])})  # for version 1
            if not data:
                report["data"] = {}
            summaries.append(_decode(report, group))
        return summaries


def _encode(value: Any, group: h5py.Group, place: str) -> Any:
    """A value as plain data for JSON. Its arrays are written to `group`, and named in their stead.

    `place` is the path from the report to this value, such as "panels/0/", and names those arrays.
    """
    for name, kind in _TYPES.items():
        if isinstance(value, kind):  # a typed result is saved as the `Summary` that it is
            parts = {field.name: getattr(value, field.name) for field in fields(kind)}
            return {"@type": name, **_encode(parts, group, place)}
    if isinstance(value, Mapping):
        return {key: _encode(item, group, f"{place}{key}/") for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_encode(item, group, f"{place}{index}/") for index, item in enumerate(value)]
    if isinstance(value, np.ndarray):
        dataset = place.removesuffix("/")
        group[dataset] = value
        return {"@array": dataset}
    return value.item() if isinstance(value, np.generic) else value


def _decode(value: Any, group: h5py.Group) -> Any:
    """The inverse of `_encode`."""
    if isinstance(value, list):
        return [_decode(item, group) for item in value]
    if not isinstance(value, dict):
        return value
    if "@array" in value:
        return group[value["@array"]][()]
    parts = {key: _decode(item, group) for key, item in value.items() if key != "@type"}
    return _TYPES[value["@type"]](**parts) if "@type" in value else parts


def read_attachments(path: Path) -> dict[str, str]:
    """The texts that were saved beside the reports."""
    with open_hdf5(path, RESULTS_FORMAT) as file:
        return {name: text(item[()]) for name, item in file.items() if name != "results"}
