"""The keywords that calls share, and their way into JSON."""

import difflib
import json
import math
import numbers
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import timedelta
from typing import Any, TypedDict

import numpy as np

from ._errors import UsageError

Names = str | int | Iterable[str | int]


class DataSettings(TypedDict, total=False):
    columns: Names | None
    exclude: Names | None
    transform: str | None
    time: str | int | None
    step: str | float | timedelta | None


class FileSettings(DataSettings, total=False):
    sequence: str | int | None
    sheet: str | int | None
    split: str | None


class MethodSettings(TypedDict, total=False):
    method: str | None
    particles: int | None
    proposal: str | None
    resampling: str | None
    ess_threshold: float | None
    permutations: int | None
    epsilon: float | None
    tolerance: float | None
    first_replicate: int | None
    precision: str | None
    mixture: str | None
    seed: int | None
    device: str | None
    adapter: str | None
    threads: int | None


class Settings(FileSettings, MethodSettings, total=False):
    pass


class StreamSettings(DataSettings, MethodSettings, total=False):
    pass


def count(name: str, value: object) -> int:
    is_whole = isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer())
    if not is_whole or isinstance(value, bool):
        raise TypeError(f"`{name}=` must be a whole number, not {value!r}")
    whole = int(value)  # type: ignore[call-overload]
    if not 0 <= whole < 2**64:
        raise UsageError(f"`{name}=` must not be negative, nor past 2**64, but it is {value}")
    return int(whole)


def _number(name: str, value: object) -> float:
    if not isinstance(value, numbers.Real):
        raise TypeError(f"`{name}=` must be a number, not {value!r}")
    if not math.isfinite(value):
        raise UsageError(f"`{name}=` must be finite, not {value}")
    return float(value)


def _flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{name}=` must be True or False, not {value!r}")
    return bool(value)


def _word(name: str, value: object) -> str:
    if not isinstance(value, str):
        raise TypeError(f"`{name}=` must be a string, not {value!r}")
    return value


def _name(name: str, value: object) -> str:
    return str(value) if isinstance(value, numbers.Integral) and not isinstance(value, bool) else _word(name, value)


def _names(name: str, value: object) -> list[str]:
    return [
        _name(name, one) for one in (value if isinstance(value, Iterable) and not isinstance(value, str) else [value])
    ]


def _step(name: str, value: object) -> str:
    if isinstance(value, np.timedelta64):
        unit, size = np.datetime_data(value.dtype)
        if unit in ("M", "Y"):
            return f"{size * value.astype(int)} {'month' if unit == 'M' else 'year'}"
        value = value.astype("timedelta64[us]").item()
    if isinstance(value, timedelta):
        return f"{value.total_seconds()} second" if value % timedelta(days=1) else f"{value.days} day"
    return value if isinstance(value, str) else str(_number(name, value))


def _schedule(name: str, value: Any) -> str:
    if isinstance(value, Sequence) and all(isinstance(phase, tuple | list) and len(phase) == 2 for phase in value):
        return ",".join(f"{_number(name, rate)}x{count(name, epochs)}" for rate, epochs in value)
    return _word(name, value)


_KINDS: dict[Callable[[str, Any], object], str] = {
    count: "particles permutations first_replicate seed threads replicates steps forecast paths batch "
    "chains draws warmup",
    _number: "ess_threshold epsilon tolerance clip checkpoint_every",
    _flag: "smooth residuals resume skip_errors",
    _word: "transform split method proposal resampling precision mixture device adapter gradient",
    _name: "time sequence sheet",
    _names: "columns exclude fix profile",
    _step: "step",
    _schedule: "schedule",
    lambda _, path: os.fspath(path): "checkpoint",
}
_CHECKS = {name: check for check, names in _KINDS.items() for name in names.split()}


def encode(call: str, shared: Mapping[str, object], known: type, **own: object) -> str:
    """The JSON of a call's `own` keywords and of the `shared` ones, which must be among those of `known`."""
    for name in shared.keys() - known.__annotations__.keys():
        near = difflib.get_close_matches(name, [*known.__annotations__, *own, "params"], 1)
        advice = f"; did you mean {near[0]!r}?" if near else ""
        raise TypeError(f"{call}() got an unexpected keyword argument {name!r}{advice}")
    given = {name: value for name, value in {**shared, **own}.items() if value is not None}
    if given.keys() >= {"columns", "exclude"}:
        raise UsageError("give `columns=` or `exclude=`, not both")
    return json.dumps({name: _CHECKS[name](name, value) for name, value in given.items()})
