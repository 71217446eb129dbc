"""Exceptions and warnings."""

import inspect
import re
import warnings
from collections.abc import Iterable, Mapping
from typing import Any


class Error(Exception):
    """Any failure of vmpf's.

    Where they apply, `step` and `sequence` say where a run failed and `parameter_set` which set did, all from 0;
    and `file`, `line` and `column` point into the model, from 1.
    """

    __module__ = "vmpf"
    step: int | None = None
    sequence: int | None = None
    parameter_set: int | None = None
    file: str | None = None
    line: int | None = None
    column: int | None = None


class ModelError(Error, ValueError):
    """The model, or a parameter's value, is wrong."""

    __module__ = "vmpf"


class DataError(Error, ValueError):
    """The data cannot be read, or do not suit the model."""

    __module__ = "vmpf"


class UsageError(Error, ValueError):
    """A setting is out of its range, or the settings contradict each other."""

    __module__ = "vmpf"


class NumericalError(Error, ArithmeticError):
    """A run met a value that it cannot go on from."""

    __module__ = "vmpf"


class DeviceError(Error, RuntimeError):
    """There is no such device, or it failed."""

    __module__ = "vmpf"


class LimitError(Error, RuntimeError):
    """The job is past a stated limit, or would not fit in memory."""

    __module__ = "vmpf"


class CheckpointError(Error, ValueError):
    """A checkpoint is damaged, or does not fit the model."""

    __module__ = "vmpf"


class FileError(Error, OSError):
    """A file cannot be read or written. If it is not there, this is a `FileNotFoundError` too."""

    __module__ = "vmpf"


class MissingFileError(FileError, FileNotFoundError):
    pass


class InternalError(Error, RuntimeError):
    """A bug in vmpf stopped the call. Other calls are not affected."""

    __module__ = "vmpf"


class VmpfWarning(UserWarning):
    """A reason to doubt a result. `code` names its kind; `step` and `sequence` say where, if anywhere."""

    __module__ = "vmpf"
    code: str
    step: int | None = None
    sequence: int | None = None


_KINDS: dict[str, type[Error]] = {
    "Model": ModelError,
    "Data": DataError,
    "Usage": UsageError,
    "Numerical": NumericalError,
    "Device": DeviceError,
    "Limit": LimitError,
    "Checkpoint": CheckpointError,
    "Io": FileError,
    "Internal": InternalError,
}
_POINTER = re.compile(r"(?:parameter set \d+: )?(.+?):(\d+):(\d+): ")


def rebuild(failure: Mapping[str, Any]) -> Error:
    """The exception for a failure that the Rust module describes."""
    message, kind = failure["message"], _KINDS.get(failure["kind"], Error)
    error = MissingFileError(message) if kind is FileError and "(os error 2)" in message else kind(message)
    error.step, error.sequence, error.parameter_set = failure["step"], failure["sequence"], failure["parameter_set"]
    if "^" in message and (pointer := _POINTER.match(message)):
        error.file, error.line, error.column = pointer[1], int(pointer[2]), int(pointer[3])
    return error


def warn(entries: Iterable[Mapping[str, Any]]) -> None:
    """Gives each warning of a JSON list at the line of the user's that led to it."""
    for entry in entries:
        level, frame = 1, inspect.currentframe()
        while frame is not None and frame.f_globals.get("__package__") == __package__:
            level, frame = level + 1, frame.f_back
        warning = VmpfWarning(entry["message"])
        warning.code, warning.step, warning.sequence = entry["code"], entry.get("step"), entry.get("sequence")
        warnings.warn(warning, stacklevel=level)
