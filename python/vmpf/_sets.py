"""Estimates for many parameter sets at once."""

import dataclasses
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import narwhals.stable.v2 as nw
import numpy as np

from . import _cluster
from ._calls import gradient_word
from ._cells import floats
from ._errors import Error, UsageError, rebuild, warn
from ._job import Job
from ._model import ModelLike, array_of, values_of
from ._progress import progress_bar
from ._results import Floats, Result
from ._settings import Names, Settings, encode

_OF_EACH = ("bound", "standard_error", "log_likelihood", "per_step", "log_estimates")


class Estimates(Result):
    """What `bound_each` gives: as an `Estimate`, with an array in the sets' shape for each number that differs.

    A warning's `parameter_set` is its set's position in the flattened arrays. With `skip_errors=True` the sets that
    failed have NaN, and `errors` has the exception of each by that position.
    """

    bound: Floats
    standard_error: Floats
    log_likelihood: Floats
    per_step: Floats
    log_estimates: Floats
    gradient: dict[str, Floats] | None = None
    errors: dict[int, Error]
    steps: int
    sequences: int
    particles: int
    replicates: int
    method: str
    mixture: str | None
    device: str
    seconds: float
    seed: int
    first_replicate: int
    is_bound: bool
    estimator: str | None = None
    gradient_of: str | None = None

    def __init__(self, report: dict[str, Any], shape: tuple[int, ...]) -> None:
        estimates = report["estimates"]
        errors = dict(sorted((failure["parameter_set"], rebuild(failure)) for failure in report["failures"]))
        usable = [estimate for estimate in estimates if estimate is not None]
        if not usable:
            raise errors[0]
        is_usable = np.array([estimate is not None for estimate in estimates])

        def stacked(values: list[Any]) -> Floats:
            known = np.array(values, float)
            array = np.full((len(estimates), *known.shape[1:]), np.nan)
            array[is_usable] = known
            return array.reshape(shape + known.shape[1:])

        whole = {**usable[0], **{key: stacked([estimate[key] for estimate in usable]) for key in _OF_EACH}}
        if "gradient" in whole:
            whole["gradient"] = {name: stacked([one["gradient"][name] for one in usable]) for name in whole["gradient"]}
        whole["mixture"] = max((estimate["mixture"] for estimate in usable), key=str)
        whole["notes"] = report["notes"]
        whole["warnings"] = report["warnings"] + [
            {**entry, "parameter_set": at} for at, one in enumerate(estimates) if one for entry in one["warnings"]
        ]
        super().__init__(whole)
        self.errors = errors

    def to_dict(self) -> dict[str, Any]:
        """The attributes but `errors`, with nested lists for the arrays."""
        plain: dict[str, Any] = json.loads(json.dumps(self._report, default=np.ndarray.tolist))
        return plain

    def _summed_up(self) -> list[dict[str, Any]]:
        """One warning for each kind that the sets have."""
        kinds: dict[str, list[dict[str, Any]]] = {}
        for entry in self.warnings:
            if "parameter_set" in entry:
                kinds.setdefault(entry["code"], []).append(entry)
        summed = []
        for first, *others in kinds.values():
            more = f" (and {len(others)} more)" if others else ""
            summed.append({**first, "message": f"parameter set {first['parameter_set']}{more}: {first['message']}"})
        return summed

    def __repr__(self) -> str:
        values = self.log_likelihood
        best = tuple(map(int, np.unravel_index(np.nanargmax(values), values.shape)))
        lines = [
            f"{values.size} parameter sets by {self.method} on {self.device}",
            f"log-likelihood from {np.nanmin(values):.4f} to {values[best]:.4f}, which is at {list(best)}",
            *(f"note: {note}" for note in self.notes),
            *(f"warning: {entry['message']}" for entry in self.warnings if "parameter_set" not in entry),
            *(f"warning: {entry['message']}" for entry in self._summed_up()),
        ]
        return "\n".join(lines + [f"{len(self.errors)} failed: see .errors"] * bool(self.errors))


def _columns(params: Any) -> tuple[dict[str, Floats], int]:
    """An array for each parameter, and how many of its first axes are known to count the sets."""
    frame = nw.from_native(params, pass_through=True, eager_only=True)
    known_axes = int(not isinstance(params, Mapping))
    if isinstance(frame, nw.DataFrame):
        params = {series.name: series.to_list() for series in frame.iter_columns()}
    elif isinstance(params, Sequence) and all(isinstance(one, Mapping) for one in params):
        if any(one.keys() != params[0].keys() for one in params):
            raise UsageError("each parameter set must name the same parameters")
        params = {name: [one[name] for one in params] for name in (params[0] if params else ())}
    if not isinstance(params, Mapping):
        raise TypeError(f"`params=` must be a dict of arrays, a list of dicts or a frame, not {type(params).__name__}")
    return {name: array_of(name, values) for name, values in params.items()}, known_axes


def bound_each(
    model: ModelLike,
    data: Any,
    params: Any,
    *,
    replicates: int = 8,
    gradient: bool | str | None = None,
    fix: Names | None = None,
    skip_errors: bool = False,
    client: Any = None,
    progress: bool | None = None,
    **settings: Unpack[Settings],
) -> Estimates:
    """`bound` for many parameter sets in one batch, all with the same random numbers.

    Args:
        params: A dict of arrays, a list of dicts, or a frame with a row for each set. An array's last axes are its
            parameter's own, and those before them count the sets. These broadcast, so a grid is
            `{"q": qs[:, None], "r": rs}`, and a plain value holds for all sets.
        skip_errors: Whether a set that fails gets NaN, and does not end the call.
        client: A Dask client, whose workers share the sets and their runs. The result is that of one machine.

    The other arguments are those of `bound`. A method is chosen once, at the values that the sets do not vary.
    """
    encoded = encode(
        "bound_each",
        settings,
        Settings,
        replicates=replicates,
        gradient=gradient_word(gradient),
        fix=fix,
        skip_errors=skip_errors,
    )
    (columns, known_axes), job = _columns(params), Job(model, data, None, encoded, "bound")
    shapes = {name: np.shape(value) for name, value in json.loads(job.native.params()).items()}
    varied = {}
    for name in columns.keys() & shapes.keys():
        own, given = shapes[name], columns[name].shape
        # One number for each set fills a parameter of any shape.
        own = own if given[max(len(given) - len(own), known_axes) :] == own else ()
        if len(given) > len(own):
            varied[name] = (given[: len(given) - len(own)], own)
    shared = values_of({name: array for name, array in columns.items() if name not in varied}, job.recipe.model)
    try:
        shape = np.broadcast_shapes(*(sets for sets, _ in varied.values()))
    except ValueError:
        sizes = ", ".join(f"`{name}` has {varied[name][0]}" for name in columns if name in varied)
        raise UsageError(f"the parameters must have as many sets each, or broadcast, but {sizes}") from None
    if not columns or math.prod(shape) == 0:
        raise UsageError("`params=` has no parameter sets")
    sets = [
        (name, own, floats(np.broadcast_to(columns[name], shape + own))) for name, (_, own) in sorted(varied.items())
    ]
    recipe = dataclasses.replace(job.recipe, values=shared, sets=(math.prod(shape), sets))
    native = recipe.open()
    with progress_bar("bound_each", progress) as tick:
        output = native.bound(tick) if client is None else _cluster.bound(client, recipe, tick)
    estimates = Estimates(job.report(output), shape)
    warn(estimates._summed_up())
    return estimates
