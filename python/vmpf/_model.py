"""A model, and the values of its parameters."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import tomli_w
from numpy.typing import ArrayLike, NDArray

from . import _native
from ._cells import floats
from ._errors import ModelError
from ._sources import read_file, source_of

if TYPE_CHECKING:
    from ._native import _Source, _Values


class Model:
    """A state space model: the text of a model file, or a dict with its tables.

    `covariates` is a table of any kind, in place of the file that `[covariates]` names. Other files that the model
    names are found from the working directory. They are read now, and are pickled with the model.
    """

    def __init__(self, source: str | Mapping[str, Any], *, covariates: Any = None) -> None:
        if isinstance(source, Mapping):
            source = tomli_w.dumps(_plain(source))
        elif not isinstance(source, str) or is_path(source):
            raise TypeError(f"a Model is made from its text or a dict, not {source!r}: for a file, use Model.from_file")
        self._read("model", source, "", covariates)

    @classmethod
    def from_file(cls, path: str | os.PathLike[str], *, covariates: Any = None) -> Self:
        """Reads a model file. The files that it names are relative to it."""
        model, name = cls.__new__(cls), os.fspath(path)
        model._read(name, _native.read_model_text(name), os.path.dirname(name), covariates)
        return model

    @property
    def text(self) -> str:
        """The model as a file would have it."""
        return self._text

    def _read(self, name: str, text: str, folder: str, covariates: Any) -> None:
        self._name, self._text, self._folder = name, text, folder
        self._covariates = None if covariates is None else source_of(covariates, "covariates")[0]
        self._held: list[_Source] = []
        self._parse()
        self._held = [read_file(path) for path in self._native.files()]

    def _parse(self) -> None:
        self._native = _native.Model(self._name, self._text, self._folder, self._held, self._covariates)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_native"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._parse()

    def __repr__(self) -> str:
        return f"<vmpf.Model {Path(self._name).name}>\n{self._text.strip()}"


ModelLike = Model | str | os.PathLike[str] | Mapping[str, Any]
Params = Mapping[str, ArrayLike] | str | os.PathLike[str]
Numbers = dict[str, Any]


def is_path(text: str) -> bool:
    return "=" not in text and "\n" not in text or text.endswith(".toml")


def model_of(model: ModelLike) -> Model:
    if isinstance(model, Model):
        return model
    if isinstance(model, os.PathLike) or (isinstance(model, str) and is_path(model)):
        return Model.from_file(model)
    if not isinstance(model, str | Mapping):
        raise TypeError(f"the model must be a Model, a path, a model's text or a dict, not {type(model).__name__}")
    return Model(model)


def _plain(value: Any) -> Any:
    """What TOML can write."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return np.asarray(value).tolist() if hasattr(value, "__array__") else value


def array_of(name: str, value: Any) -> NDArray[np.float64]:
    try:
        if value is None or np.iscomplexobj(value) or np.ma.is_masked(value):
            raise TypeError
        return np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise ModelError(f"parameter `{name}` must be a real number or an array of them, not {value!r:.80}") from None


def values_of(params: Params | None, model: Model) -> _Values:
    """From a mapping, or from the path of a checkpoint."""
    if isinstance(params, str | os.PathLike):
        params = json.loads(model._native.read_params(os.fspath(params)))
    if params is not None and not hasattr(params, "items"):
        raise TypeError(f"`params=` must map names to values, or be a checkpoint's path, not {type(params).__name__}")
    arrays = [] if params is None else [(name, array_of(name, value)) for name, value in params.items()]
    return [(str(name), array.shape, floats(array)) for name, array in arrays]


def numbers_of(nested: Mapping[str, Any]) -> Numbers:
    """The JSON of some parameters, with arrays for its lists."""
    return {name: np.array(value, float) if isinstance(value, list) else value for name, value in nested.items()}
