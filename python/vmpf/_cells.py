"""A column as the cells that a file would have, and labels back in the column's own type."""

import contextlib
import numbers
import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import Any, Literal

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray

from ._errors import DataError

Cells = bytes | list[str]

_DAY = np.timedelta64(1, "D")
_OFFSET = re.compile(r"(?:Z|([+-])(\d\d):?(\d\d))$")


@dataclass(frozen=True)
class Kind:
    """What a column held. A `guess` stands for a file's, which has no types."""

    of: Literal["guess", "text", "integer", "float", "boolean", "date", "duration", "period"]
    # NumPy's type of a date or a duration, or the frequency of a period.
    unit: str = ""
    zone: str | None = None
    # The time of day never changes, so a forecast keeps it when the clocks do.
    follows_clock: bool = False


def floats(values: Any) -> bytes:
    return np.asarray(values, dtype="<f8").tobytes()


def is_missing(value: object) -> bool:
    if isinstance(value, str):
        return False
    return value is None or value is np.ma.masked or str(value) in ("nan", "NaN", "NaT", "<NA>")


def text_of(value: object) -> str:
    """One cell."""
    if is_missing(value):
        return ""
    if isinstance(value, timedelta | np.timedelta64):
        return repr(float(np.timedelta64(value) / _DAY))
    if isinstance(value, np.datetime64):
        return _dates(np.array([value]))[0]
    if isinstance(value, bool | np.bool_ | numbers.Integral):
        return str(int(value))
    if isinstance(value, numbers.Real):
        return repr(float(value)).removesuffix(".0")
    if isinstance(value, date):
        return value.isoformat()
    # A week is written as its first and last days.
    if type(value).__name__ == "Period":
        period: Any = value
        # A fiscal year is named for the calendar year in which it ends.
        is_fiscal = period.freqstr[0] in "QYA" and not period.freqstr.endswith("-DEC")
        return str(period.start_time.date() if is_fiscal else period).split("/")[0]
    return value.decode() if isinstance(value, bytes) else str(value)


def _dates(times: NDArray[Any], *, with_time: bool = False) -> list[str]:
    """In the coarsest unit that loses nothing."""
    known = times[~np.isnat(times)]
    units: list[Any] = ["D", "s", "ms", "us", "ns"][with_time:]
    unit: Any = next((unit for unit in units if (known.astype(f"datetime64[{unit}]") == known).all()), "ns")
    return ["" if label == "NaT" else label for label in np.datetime_as_string(times, unit=unit).tolist()]


def _of_objects(values: list[Any]) -> tuple[Cells, Kind]:
    known = [value for value in values if not is_missing(value)]
    if known and all(isinstance(value, date) and getattr(value, "tzinfo", None) is None for value in known):
        unit = "us" if any(isinstance(value, datetime) for value in known) else "D"
        return of_array(np.array([None if is_missing(value) else value for value in values], f"datetime64[{unit}]"))
    are_numbers = all(isinstance(value, numbers.Number) for value in known)
    return [text_of(value) for value in values], Kind("guess" if are_numbers else "text")


def of_array(values: NDArray[Any]) -> tuple[Cells, Kind]:
    """For a column of any of NumPy's types."""
    if np.ma.is_masked(values):
        return _of_objects(values.tolist())
    match values.dtype.kind:
        case "M":
            return _dates(values), Kind("date", str(values.dtype))
        case "m":
            return floats(values / _DAY), Kind("duration", str(values.dtype))
        case "f":
            return floats(values), Kind("float")
        case "b":
            return floats(values), Kind("boolean")
        case "i" | "u" if np.abs(values.astype(float)).max(initial=0) < 2**53:
            return floats(values), Kind("integer")
        case "c":
            raise DataError("complex numbers cannot be observed: make columns of their real and imaginary parts")
    return _of_objects(values.tolist())


def of_series(series: nw.Series[Any]) -> tuple[Cells, Kind]:
    """For a column of any frame."""
    dtype, native = series.dtype, series.to_native()
    if type(getattr(native, "dtype", None)).__name__ == "PeriodDtype":
        return [text_of(period) for period in native], Kind("period", str(native.dtype))
    if isinstance(dtype, nw.Datetime) and dtype.time_zone is not None:
        return _of_zoned(series, dtype)
    if dtype.is_float() or dtype.is_decimal():
        return floats(series.cast(nw.Float64).to_numpy()), Kind("float")
    is_plain = dtype.is_integer() or dtype.is_boolean()
    if (is_plain and not series.null_count()) or dtype in (nw.Datetime, nw.Date, nw.Duration):
        return of_array(series.to_numpy())
    return _of_objects(series.to_list())


def _of_zoned(series: nw.Series[Any], dtype: nw.Datetime) -> tuple[Cells, Kind]:
    unit = f"datetime64[{dtype.time_unit}]"
    local, universal = (
        times.dt.replace_time_zone(None).to_numpy().astype(unit)
        for times in (series, series.dt.convert_time_zone("UTC"))
    )
    minutes = np.nan_to_num((local - universal) / np.timedelta64(1, "m")).round().astype(int).tolist()
    labels = [
        label and f"{label}{'-' if offset < 0 else '+'}{abs(offset) // 60:02}:{abs(offset) % 60:02}"
        for label, offset in zip(_dates(local, with_time=True), minutes, strict=True)
    ]
    times_of_day = np.unique((local - local.astype("datetime64[D]"))[~np.isnat(local)])
    return labels, Kind("date", unit, dtype.time_zone, follows_clock=len(times_of_day) == 1)


def _numbers(labels: Iterable[str | None]) -> NDArray[np.float64]:
    return np.array([float(label or "nan") for label in labels])


def _moment(label: str | None, kind: Kind) -> np.datetime64:
    """In UTC, unless the column follows the clock."""
    offset = _OFFSET.search(label) if label and kind.zone else None
    if label is None or offset is None:
        return np.datetime64(label or "NaT")
    minutes = (
        0 if kind.follows_clock or not offset[1] else int(f"{offset[1]}1") * (60 * int(offset[2]) + int(offset[3]))
    )
    return np.datetime64(label[: offset.start()]) - np.timedelta64(minutes, "m")


def restore(labels: list[str | None], kind: Kind) -> NDArray[Any]:
    """The labels as values of that kind, or else as they are. Periods and zones are left for their frame to add."""
    with contextlib.suppress(ValueError):
        if kind.of == "date":
            return np.array([_moment(label, kind) for label in labels], dtype=kind.unit)
        if kind.of == "duration":
            return (_numbers(labels) * 86_400e6).round().astype("timedelta64[us]").astype(kind.unit)
    if kind.of in ("guess", "integer", "boolean"):
        # `007` is a name, and must not come back as 7.
        with contextlib.suppress(ValueError, OverflowError):
            whole = [int(label or "") for label in labels]
            return np.array(whole, np.int64) if list(map(str, whole)) == labels else np.array(labels, object)
    if kind.of in ("guess", "integer", "float"):
        with contextlib.suppress(ValueError):
            return _numbers(labels)
    return np.array(labels, dtype=object)
