"""A filter for the caller's own optimiser or sampler."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from . import _native
from ._errors import ModelError, NumericalError, UsageError, warn
from ._job import Job, Recipe
from ._model import ModelLike, Numbers, Params, numbers_of, values_of
from ._results import Floats
from ._settings import Names, Settings, encode

Point = ArrayLike | Mapping[str, ArrayLike]

# How far within its range a bound is: a share of the range's width, or else of the starting value.
_MARGIN = 1e-6


class Filter:
    """A model and its data, built once and then evaluated at one point after another.

    A point is a vector of the free values, in their own units and in the order of `names`; or a dict of the parameters
    that differ from `start`. With no setting of the method, it is chosen once, at `start`.

    Each call draws the same random numbers, as an optimiser needs. A pseudo-marginal sampler needs fresh ones, and
    gets them from a `first_replicate` that goes up by `replicates` at each call. Each kind of warning is given once.

    Args:
        params: The values of `start`, and of the parameters that are fixed.
        fix: Parameters or networks to leave out of the vector.
        gradient: The estimator. By default it is that of log p(y), where the method has one.
        replicates: Independent runs behind each value.
        skip_errors: Whether a point where the model is undefined has the value −∞, and a gradient of 0.

    The other arguments are those of `bound`.

    Attributes:
        names: Of the vector's elements, such as `q` and `A[0][1]`.
        start: The vector at the model's values.
        bounds: For each element, two limits just within its range, as SciPy takes them.
        method: The method that runs.
    """

    names: list[str]
    start: Floats
    bounds: list[tuple[float, float]]
    method: str

    def __init__(
        self,
        model: ModelLike,
        data: Any,
        *,
        params: Params | None = None,
        fix: Names | None = None,
        gradient: str | None = None,
        replicates: int = 1,
        skip_errors: bool = False,
        **settings: Unpack[Settings],
    ) -> None:
        encoded = encode(
            "Filter", settings, Settings, fix=fix, gradient=gradient, replicates=replicates, skip_errors=skip_errors
        )
        job = Job(model, data, params, encoded, "Filter")
        self._settle(job.recipe, job.native)

    def _settle(self, recipe: Recipe, job: _native.Job) -> None:
        self._recipe, self._native = recipe, _native.Objective(job)
        self._skips_errors = json.loads(recipe.settings)["skip_errors"]
        self._warned: set[str] = set()
        self._has_gradient = False
        about = json.loads(self._native.about())
        self.names, self.start, self.method = about["names"], np.array(about["start"], float), about["method"]
        self.bounds = [_within(low, high, at) for (low, high), at in zip(about["ends"], about["start"], strict=True)]

    def log_likelihood(self, point: Point | None = None, *, first_replicate: int | None = None) -> float:
        """The log of an unbiased estimate of p(y), at `point` or else at `start`."""
        return self._evaluate(point, first_replicate, False)[0]

    def value_and_gradient(
        self, point: Point | None = None, *, first_replicate: int | None = None
    ) -> tuple[float, Floats]:
        """The log-likelihood and its gradient, as a vector. With a gradient of the bound, the value is the bound."""
        value, gradient = self._evaluate(point, first_replicate, True)
        return value, np.frombuffer(gradient, "<f8").copy()

    def loss(self, point: Point) -> tuple[float, Floats]:
        """Minus `value_and_gradient`, for `scipy.optimize.minimize(f.loss, f.start, jac=True, bounds=f.bounds)`."""
        value, gradient = self._evaluate(point, None, True)
        return -value, -np.frombuffer(gradient, "<f8")

    def params(self, point: Point | None = None) -> Numbers:
        """All the parameters at a point, as `params=` takes them."""
        return numbers_of(json.loads(self._native.params_of(self._elements(point))))

    def _elements(self, point: Any) -> bytes:
        if type(point) is not np.ndarray:
            if point is None:
                point = self.start
            elif hasattr(point, "items"):
                return self._native.elements_of(values_of(point, self._recipe.model))
        vector = np.asarray(point, "<f8")
        if vector.ndim > 1:
            raise UsageError(f"a point is a vector of {len(self.names)} values, but its shape is {vector.shape}")
        return vector.tobytes()

    def _evaluate(self, point: Any, first_replicate: int | None, with_gradient: bool) -> tuple[float, bytes]:
        try:
            value, gradient, warnings = self._native.evaluate(self._elements(point), first_replicate, with_gradient)
        except (ModelError, NumericalError):
            if not self._skips_errors:
                raise
            # A wrong name or shape, or a model that fails everywhere, must not pass for an unlikely point.
            if hasattr(point, "items"):
                own = self.params()
                if any(
                    name not in own or np.shape(point[name]) not in ((), np.shape(own[name])) for name in point.keys()
                ):
                    raise
            if with_gradient and not self._has_gradient:
                self._native.evaluate(self._elements(None), None, True)
                self._has_gradient = True
            return -math.inf, bytes(8 * len(self.names))
        if warnings is not None:
            new = [entry for entry in json.loads(warnings) if entry["code"] not in self._warned]
            self._warned.update(entry["code"] for entry in new)
            warn(new)
        return value, gradient

    def __getstate__(self) -> Recipe:
        return self._recipe

    def __setstate__(self, recipe: Recipe) -> None:
        self._settle(recipe, recipe.open())

    def __repr__(self) -> str:
        names = ", ".join(self.names[:8] + ["..."] * (len(self.names) > 8))
        return f"<vmpf.Filter by {self.method}, of {len(self.names)} values: {names}>"


def _within(low: float | None, high: float | None, start: float) -> tuple[float, float]:
    if low is None or high is None:
        return (-math.inf if low is None else low + _MARGIN * (start - low), math.inf if high is None else high)
    return low + _MARGIN * (high - low), high - _MARGIN * (high - low)
