"""A filter that takes rows as they come."""

import csv
import io
import json
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Unpack

import numpy as np

from . import _native
from ._cells import Kind, is_missing, restore, text_of
from ._errors import DataError, warn
from ._model import ModelLike, Params, model_of, values_of
from ._settings import StreamSettings, encode
from ._sources import columns_of


class Row(dict[str, Any]):
    """One row of the table of states. Its keys, such as `x0_mean` and `warnings`, are attributes too."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"the row has no {name!r}, only {', '.join(self)}")
        return self[name]


def _line(cells: Iterable[str]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(cells)
    return text.getvalue()


def _as_mapping(row: Any) -> Mapping[Any, Any] | None:
    if hasattr(row, "_asdict"):
        return {name: value for name, value in row._asdict().items() if name != "Index"}
    if isinstance(row, np.void):
        return dict(zip(row.dtype.names or (), row.tolist(), strict=True))
    return dict(row.items()) if hasattr(row, "items") else None


def _by_position(values: Any, names: list[str] | None, what: str) -> dict[str, Any]:
    cells = np.ravel(np.asanyarray(values, dtype=object)).tolist()
    if names is not None and len(cells) != len(names):
        if not is_missing(values):
            raise DataError(f"a row has {len(names)} {what} ({', '.join(names)}), but {len(cells)} were given")
        cells *= len(names)
    return dict(zip(names or (f"y{at}" for at in range(len(cells))), cells, strict=False))


class Stream:
    """What `stream` gives. It reads its rows as the command reads a pipe, and keeps none of them."""

    def __init__(self, model: ModelLike, params: Params | None, settings: str) -> None:
        model, given = model_of(model), json.loads(settings)
        self._native = _native.Stream(model._native, values_of(params, model), settings)
        observed, self._inputs, time = model._native.columns()
        self._observed = given.get("columns", observed)
        time = given.get("time", time)
        self._time_name = "time" if time is None or time.lower() == "none" else time
        self._header: list[str] | None = None

    def step(self, observed: Any, inputs: Any = None, *, time: Any = None) -> Row | None:
        """Takes one row, and gives the state after it.

        Args:
            observed: A number or a vector, with None or NaN for a missing value; or a whole row by its columns' names.
            inputs: The model's inputs, by name or in their order.
            time: The row's time, as a number or a date.

        The first row gives `None` if a transform uses it up, or if its `dt` waits for the second. Times that a `step=`
        finds skipped are filtered too, but only `follow` gives their rows.
        """
        rows = self._take(self._named(observed, inputs, time))
        return rows[-1] if rows else None

    def follow(self, rows: Any) -> Iterator[Row]:
        """Yields the state after each of the `rows`, as soon as that arrives: any iterable of them, or a frame."""
        table = columns_of(rows, "`rows`")
        if table is not None:
            columns = {
                name or "row": np.frombuffer(cells, "<f8").tolist() if isinstance(cells, bytes) else cells
                for name, cells in table[0]
            }
            rows = (dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True))
        for row in rows:
            yield from self._take(self._named(row, None, None))

    def _named(self, observed: Any, inputs: Any, time: Any) -> dict[str, Any]:
        row = _as_mapping(observed)
        if row is None:
            row = _by_position(observed, self._observed, "observed values")
            self._observed = list(row)
        if inputs is not None:
            row = {**row, **(_as_mapping(inputs) or _by_position(inputs, self._inputs, "inputs"))}
        if time is not None:
            row = {self._time_name: time, **row}
        return {str(name): value for name, value in row.items()}

    def _take(self, row: dict[str, Any]) -> list[Row]:
        # A cell that the reader refuses ends the stream, so the usual mistakes are caught before it.
        for name, value in row.items():
            if self._header is not None and name not in self._header:
                raise DataError(f"the stream has no column `{name}`: its first row had {', '.join(self._header)}")
            if isinstance(value, float | np.floating) and math.isinf(value):
                raise DataError(f"column `{name}` is infinite; NaN is a missing value")
        header = self._header or list(row)
        cells = {name: text_of(row.get(name)) or "NA" for name in header}
        text = ("" if self._header else _line(header)) + _line(cells.values())
        self._header = header
        answer = json.loads(self._native.take(text))
        rows, time = [Row(one) for one in answer["rows"]], answer["time"]
        for one in rows:
            if isinstance(label := one.get(time), str):
                is_given = label == cells.get(time) and not isinstance(row.get(time), float)
                one[time] = row.get(time) if is_given else restore([label], Kind("guess")).tolist()[0]
            warn(one["warnings"])
        return rows


def stream(model: ModelLike, *, params: Params | None = None, **settings: Unpack[StreamSettings]) -> Stream:
    """Starts a filter that takes one row at a time, in constant memory: see `Stream.step` and `Stream.follow`.

    The arguments are those of `bound`. With no data to choose by, the method is `mpf` unless one is named.
    """
    return Stream(model, params, encode("stream", settings, StreamSettings))
