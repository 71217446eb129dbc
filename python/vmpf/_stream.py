"""A filter that takes rows as they come."""

import csv
import io
import json
import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from datetime import date, timedelta
from typing import Any, Unpack

import numpy as np

from . import _native
from ._cells import Kind, is_missing, restore, text_of
from ._errors import DataError, warn
from ._model import ModelLike, Params, model_of, values_of
from ._settings import StreamSettings, encode
from ._sources import Origin, columns_of

# A pipe would take a header with such a name for a row.
_NUMBER = re.compile(r"[-+.\d][-+.,\deE]*")


class Row(dict[str, Any]):
    """One row of the table of states. Its keys, such as `x0_mean` and `warnings`, are attributes too."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"the row has no {name!r}, only {', '.join(self)}")
        return self[name]


def _line(cells: Iterable[str], *, is_header: bool = False) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_ALL if is_header else csv.QUOTE_MINIMAL).writerow(cells)
    return text.getvalue()


def _as_mapping(row: Any) -> Mapping[Any, Any] | None:
    if hasattr(row, "_asdict"):
        cells = dict(row._asdict())
        index = cells.pop("Index", None)
        # Beside several columns, a number from pandas' index may only count the rows.
        is_time = isinstance(index, date | timedelta) or (isinstance(index, int | float) and len(cells) == 1)
        return {"time": index, **cells} if is_time else cells
    if isinstance(row, np.void):
        return {name: row[name] for name in row.dtype.names or ()}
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
        self._model, self._settings = model_of(model), json.loads(settings)
        self._values = values_of(params, self._model)
        self._open()
        observed, self._inputs, time = self._model._native.columns()
        self._observed = self._settings.get("columns", observed)
        time = self._settings.get("time", time)
        self._guesses_time = time is None
        self._time_name = "time" if time is None or time.lower() == "none" else time
        self._header: list[str] | None = None

    def _open(self, **settings: Any) -> None:
        """Starts afresh, which is free before the first row."""
        self._settings.update(settings)
        self._native = _native.Stream(self._model._native, self._values, json.dumps(self._settings))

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
        if isinstance(rows, str | os.PathLike):
            raise TypeError("`follow` takes rows or a frame: for a file, call `vmpf.filter`")
        table = columns_of(rows, "`rows`")
        if table is not None:
            self._take_times_from(table[1])
            columns = {
                name or "row": np.frombuffer(cells, "<f8").tolist() if isinstance(cells, bytes) else cells
                for name, cells in table[0]
            }
            rows = (dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True))
        for row in rows:
            yield from self._take(self._named(row, None, None))

    def _take_times_from(self, origin: Origin) -> None:
        """A pipe finds dates by itself, but cannot tell an index of numbers from a column."""
        kinds = {kind.of for kind in origin.kinds.values()}
        if self._header is None and self._guesses_time and len(origin.index) == 1 and not kinds & {"date", "period"}:
            [(name, own_name)] = origin.index.items()
            if origin.kinds[name].of != "text" and (own_name is not None or len(origin.kinds) == 2):
                self._open(time=name)

    def _header_line(self, header: list[str]) -> str:
        numbered = [name for name in header if _NUMBER.fullmatch(name)]
        aliases = {name: f"column {name}" for name in numbered}
        if set(self._observed or ()) & set(numbered):
            self._open(columns=[aliases.get(name, name) for name in self._observed])
        elif self._observed and not set(self._observed) & set(header):
            # As in a frame, columns with no names go by their position.
            aliases.update(zip(numbered, self._observed, strict=False))
        return _line((aliases.get(name, name) for name in header), is_header=True)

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
        text = ("" if self._header else self._header_line(header)) + _line(cells.values())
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
