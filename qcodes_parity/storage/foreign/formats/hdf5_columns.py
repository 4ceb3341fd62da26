"""The names of a table's columns, where an HDF5 file keeps them apart from the numbers.

Without its names, a table of time, I and Q would be taken for two parities.
"""

from typing import Any, NamedTuple

import h5py
import numpy as np

from qcodes_parity.storage.foreign.axes import MOST_CHANNELS
from qcodes_parity.storage.foreign.contents import name_of
from qcodes_parity.storage.foreign.formats.labelled import as_text

# Attributes in which people list the columns of a dataset.
_ATTRIBUTES = ("columns", "column_names", "channels", "channel_names")


class NamedColumns(NamedTuple):
    """The names along a dataset's dimension "channel", and the names of all its dimensions."""

    names: list[str]
    dims: tuple[str, ...]


def named_columns(node: h5py.Dataset) -> NamedColumns | None:
    """The columns of a dataset, if the file names each of them in one of the known ways."""
    if node.ndim == 3 and name_of(node.name) == "Data":
        names = _labber_names(node.parent)
        dims = ("sample", "channel", "record")
        return NamedColumns(names, dims) if len(names) == node.shape[1] else None
    if node.ndim != 2:
        return None
    rows, columns = node.shape
    # pandas' to_hdf stores block0_values with the names in block0_items and the index in axis1.
    if "pandas_type" in node.parent.attrs and node.name.endswith("_values"):
        names = _texts(node.parent.get(name_of(node.name).replace("_values", "_items"), ()))
        return NamedColumns(names, ("axis1", "channel")) if len(names) == columns else None
    listed = [_texts(node.attrs.get(key, ())) for key in _ATTRIBUTES]
    for names in filter(None, [*listed, _pycqed_names(node.parent)]):
        if len(names) == columns:
            return NamedColumns(names, ("dim_0", "channel"))
        if len(names) == rows:
            return NamedColumns(names, ("channel", "dim_1"))
    return None


def _labber_names(group: h5py.Group) -> list[str]:
    """Labber lists a name and an "info" for each, which is Real or Imaginary for a complex one."""
    listed = group.get("Channel names")
    if not isinstance(listed, h5py.Dataset) or listed.dtype.names != ("name", "info"):
        return []
    return [f"{as_text(name)} {as_text(info)}".strip() for name, info in np.ravel(listed[()])]


def _pycqed_names(group: h5py.Group) -> list[str]:
    """PycQED lists what was swept and then what was measured, with their units."""
    names = []
    for kind in ("sweep_parameter", "value"):
        own = _texts(group.attrs.get(f"{kind}_names", ()))
        units = _texts(group.attrs.get(f"{kind}_units", ()))
        if len(units) == len(own):
            own = [
                f"{name} ({unit})" if unit else name for name, unit in zip(own, units, strict=True)
            ]
        names += own
    return names


def _texts(listed: Any) -> list[str]:
    """The texts in an attribute or a dataset; none if it is no short list of texts."""
    if np.ndim(listed) != 1 or len(listed) > MOST_CHANNELS:
        return []
    texts = [as_text(each) for each in listed]
    return texts if any(texts) else []
