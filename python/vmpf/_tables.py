"""The library's tables, in the kind of frame that the data came in."""

from __future__ import annotations

import contextlib
from typing import TYPE_CHECKING, Any

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray

from ._cells import Kind, restore
from ._sources import Origin

if TYPE_CHECKING:
    from ._native import _Column


def table_of(columns: list[_Column], origin: Origin, time: str | None = None, sequence: str | None = None) -> Any:
    """`time` and `sequence` name the data's own columns, whose labels the table has."""
    arrays: dict[str, NDArray[Any]] = {}
    kinds: dict[str, Kind] = {}
    index = {}
    for name, numbers, are_counts, labels in columns:
        if labels is None:
            arrays[name] = np.frombuffer(numbers, "<f8").astype(np.int64 if are_counts else np.float64)
            continue
        own = (sequence if name == "sequence" else time) or ""
        kinds[name] = origin.kinds.get(own, Kind("guess"))
        arrays[name] = restore(labels, kinds[name])
        if own in origin.index:
            index[name] = origin.index[own]
    if origin.backend is None:
        return _structured(arrays)

    backend: Any = origin.backend
    frame = nw.from_dict({name: _series(name, array, kinds.get(name), backend) for name, array in arrays.items()})
    native = frame.to_native()
    for name, kind in kinds.items():
        if kind.of == "period":
            with contextlib.suppress(ValueError):
                native[name] = native[name].astype(kind.unit)
    return native.set_index(list(index)).rename_axis(list(index.values())) if index else native


def _structured(arrays: dict[str, NDArray[Any]]) -> NDArray[np.void]:
    table = np.empty(len(next(iter(arrays.values()))), [(name, array.dtype) for name, array in arrays.items()])
    for name, array in arrays.items():
        table[name] = array
    return table


def _series(name: str, array: NDArray[Any], kind: Kind | None, backend: Any) -> nw.Series[Any]:
    series = nw.new_series(name, array.tolist() if array.dtype.kind == "O" else array, backend=backend)
    if array.dtype.kind == "f" and backend != "pandas":
        return series.fill_nan(None)
    if array.dtype.kind != "M" or kind is None or kind.zone is None:
        return series
    if not kind.follows_clock:
        return series.dt.replace_time_zone("UTC").dt.convert_time_zone(kind.zone)
    # Each library has its own error for a time of day that the clocks skip or repeat. Such a column stays local.
    with contextlib.suppress(Exception):
        return series.dt.replace_time_zone(kind.zone)
    return series
