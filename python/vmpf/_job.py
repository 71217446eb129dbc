"""One call: what it was given, and what the library has made of that."""

from __future__ import annotations

import json
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from . import _native
from ._errors import warn
from ._model import Model, ModelLike, Params, model_of, values_of
from ._sources import Origin, source_of
from ._tables import table_of

if TYPE_CHECKING:
    from ._native import _Column, _Output, _Source, _Values


@dataclass(frozen=True)
class Recipe:
    """All that another process needs to do the same."""

    model: Model
    source: _Source | None
    values: _Values
    settings: str
    sets: tuple[int, _Values] | None = None
    is_fit: bool = False

    def open(self) -> _native.Job:
        names = [self.model._name, self.source[0] if self.source else "`data`"]
        title = " on ".join(Path(name).name for name in names if name not in ("model", "`data`"))
        return _native.Job(self.model._native, self.source, self.values, self.sets, self.settings, title, self.is_fit)


class Job:
    """Reads the data at once, so that their errors and warnings come before any long work."""

    def __init__(self, model: ModelLike, data: Any, params: Params | None, settings: str, call: str) -> None:
        model = model_of(model)
        observed, inputs, _ = model._native.columns()
        guessing_beside = inputs if json.loads(settings).get("columns", observed) is None else None
        has_no_data = data is None and call == "simulate"
        source, self.origin = (None, Origin()) if has_no_data else source_of(data, inputs=guessing_beside)
        self.recipe = Recipe(model, source, values_of(params, model), settings, is_fit=call == "fit")
        self.native = self.recipe.open()
        self._about = json.loads(self.native.about())
        warn(self._about["warnings"])

    def report(self, output: _Output) -> dict[str, Any]:
        """The JSON of a result, whose warnings are given now."""
        report: dict[str, Any] = json.loads(output["json"])
        warn(report["warnings"][len(self._about["warnings"]) :])
        return report

    def table(self, columns: list[_Column]) -> Any:
        return table_of(columns, self.origin, self._about["time"], self._about["sequence"])
