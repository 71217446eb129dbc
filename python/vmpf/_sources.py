"""Whatever holds data, as what the library reads: a file's bytes, or columns."""

from __future__ import annotations

import io
import os
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.stable.v2 import dependencies

from ._cells import Cells, Kind, is_missing, of_array, of_series
from ._errors import DataError, FileError, LimitError, MissingFileError

if TYPE_CHECKING:
    from ._native import _Source

_MOST_BYTES = 1 << 30


@dataclass
class Origin:
    """What the data came in, so that tables can go back in the same."""

    # The frames' library. With none, tables are NumPy's structured arrays.
    backend: str | None = None
    kinds: dict[str, Kind] = field(default_factory=dict)
    # The columns that were levels of pandas' index, with the names that they had there.
    index: dict[str, Hashable] = field(default_factory=dict)


def read_file(path: str | os.PathLike[str]) -> tuple[str, bytes]:
    name = os.fspath(path)
    try:
        with Path(name).open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            # A pipe states no size.
            contents = b"" if size > _MOST_BYTES else file.read(size or _MOST_BYTES + 1)
    except OSError as cause:
        kind = MissingFileError if isinstance(cause, FileNotFoundError) else FileError
        raise kind(f"cannot read {name}: {cause.strerror}") from None
    if max(size, len(contents)) > _MOST_BYTES:
        raise LimitError(f"{name} is larger than the limit of {_MOST_BYTES >> 20} MB for such a file")
    return name, contents


def source_of(data: Any, role: str = "data", inputs: Collection[str] | None = None) -> tuple[_Source, Origin]:
    """`role` is the keyword that messages call it by, if it has no name.

    `inputs` are given where the observed columns are to be guessed from the others.
    """
    name = f"`{role}`"
    if isinstance(data, str | os.PathLike):
        return read_file(data), Origin()
    if isinstance(data, io.IOBase):
        contents = data.getvalue() if isinstance(data, io.StringIO | io.BytesIO) else data.read()
        own_name = getattr(data, "name", None)
        name = own_name if isinstance(own_name, str) else name
        return (name, contents.encode() if isinstance(contents, str) else contents), Origin()
    table = columns_of(data, name)
    if table is None:
        return (name, _npy(data, name)), Origin()
    columns, origin = table
    if inputs is None:
        return (name, columns, len(origin.index)), origin
    return (name, *_labels_first(columns, origin, inputs)), origin


def _labels_first(
    columns: list[tuple[str, Cells]], origin: Origin, inputs: Collection[str]
) -> tuple[list[tuple[str, Cells]], int]:
    """Beside numbers, a file's durations and its True and False are labels. Also gives how many labels lead."""
    labels = columns[: len(origin.index)]
    values: list[tuple[str, Cells]] = []
    rest = [(key, cells, origin.kinds[key.strip() or "row"].of) for key, cells in columns[len(labels) :]]
    has_numbers = any(kind in ("float", "integer") for _, _, kind in rest)
    for key, cells, kind in rest:
        is_label = has_numbers and key.lower() not in map(str.lower, inputs)
        if is_label and kind == "duration":
            labels.append((key, cells))
        elif is_label and kind == "boolean" and isinstance(cells, bytes):
            values.append((key, [str(bool(flag)) for flag in np.frombuffer(cells, "<f8")]))
        else:
            values.append((key, cells))
    return labels + values, len(labels)


def columns_of(data: Any, name: str) -> tuple[list[tuple[str, Cells]], Origin] | None:
    """The columns of a frame, a series, a mapping or a structured array; `None` for anything else."""
    origin = Origin()
    if dependencies.is_pandas_dataframe(data) or dependencies.is_pandas_series(data):
        origin.backend = "pandas"
        columns = _of_pandas(data, origin)
    elif isinstance(data, Mapping):
        columns = [(str(key), _of_vector(values, f"column `{key}` of {name}")) for key, values in data.items()]
    elif isinstance(data, np.ndarray) and (fields := data.dtype.names):
        columns = [(key, _of_vector(data[key], f"column `{key}` of {name}")) for key in fields]
    else:
        frame: Any = nw.from_native(data, pass_through=True, allow_series=True)
        if isinstance(frame, nw.LazyFrame):
            frame = frame.collect()
        if isinstance(frame, nw.Series):
            frame = frame.alias(frame.name or "0").to_frame()
        if not isinstance(frame, nw.DataFrame):
            return None
        origin.backend = frame.implementation.value
        columns = [(str(key), of_series(frame.get_column(key))) for key in frame.columns]
    # The library's name for a time column that has none is `row`.
    origin.kinds = {key.strip() or "row": kind for key, (_, kind) in columns}
    return [(key, cells) for key, (cells, _) in columns], origin


def _of_vector(values: Any, place: str) -> tuple[Cells, Kind]:
    series = nw.from_native(values, pass_through=True, series_only=True)
    if isinstance(series, nw.Series):
        return of_series(series)
    # NumPy would make text of all the cells, if one is censored.
    array = np.asanyarray(values, dtype=object if isinstance(values, list | tuple) else None)
    if array.ndim != 1:
        raise DataError(f"{place} must have one value for each row, but its shape is {array.shape}")
    return of_array(array)


def _of_pandas(data: Any, origin: Origin) -> list[tuple[str, tuple[Cells, Kind]]]:
    frame = data.to_frame() if data.ndim == 1 else data
    levels = [frame.columns.get_level_values(at) for at in range(frame.columns.nlevels)]
    # As in a file, a level that tells the columns apart is their name.
    telling = next(([level] for level in levels if level.is_unique), levels)
    names = ["_".join(str(part) for part in parts if part != "") for parts in zip(*telling, strict=True)]
    columns = [(name, _of_vector(frame.iloc[:, at], name)) for at, name in enumerate(names)]

    index, labels = frame.index, []
    is_counter = index.names == [None] and index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))
    for at, own_name in enumerate([] if is_counter else index.names):
        cells, kind = _of_vector(index.get_level_values(at).to_series(index=range(len(index))), "the index")
        name = str(own_name)
        if own_name is None:
            is_dated = kind.of in ("date", "period") and "date" not in map(str.lower, [*names, *origin.index])
            name = "date" if is_dated else "" if index.nlevels == 1 else f"level_{at}"
        if name not in names:
            origin.index[name.strip() or "row"] = own_name
            labels.append((name, (cells, kind)))
    return labels + columns


def _npy(data: Any, name: str) -> bytes:
    try:
        has_masks = isinstance(data, list | tuple) and np.ma.MaskedArray in set(map(type, data))
        array = np.ma.asanyarray(data) if has_masks else np.asanyarray(data)
    except ValueError:
        raise DataError(
            f"the rows of {name} differ in length: for several sequences, give a frame and its column as `sequence=`"
        ) from None
    if array.ndim == 0:
        raise TypeError(f"{name} must be a path, a file, an array, a frame or a series, not {type(data).__name__}")
    if array.dtype.kind == "O":
        array = np.where(np.frompyfunc(is_missing, 1, 1)(array).astype(bool), np.nan, array)
    try:
        if array.dtype.kind in "cmM":
            raise TypeError(f"its type is {array.dtype}")
        values = np.ma.filled(array.astype(np.float64), np.nan)
    except (TypeError, ValueError) as cause:
        raise DataError(f"{name} must hold real numbers, or else be a frame: {cause}") from None
    file = io.BytesIO()
    np.save(file, values)
    return file.getvalue()
