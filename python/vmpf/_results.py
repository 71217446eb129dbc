"""Results. Each has the keys of the command's JSON as attributes."""

from __future__ import annotations

import copy
import html
import inspect
import os
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._model import Numbers, numbers_of
from ._plot import Plot

Floats = NDArray[np.float64]


class Result:
    """`warnings` has a dict for each reason to doubt the result, and `notes` says what was read and chosen."""

    warnings: list[dict[str, Any]]
    notes: list[str]

    def __init__(self, report: dict[str, Any], text: str = "") -> None:
        self._report, self._text = report, text
        vars(self).update(report)

    def to_dict(self) -> dict[str, Any]:
        """The command's JSON, without its tables."""
        return copy.deepcopy(self._report)

    def _remarks(self) -> str:
        lines = [f"note: {note}" for note in self._report.get("notes", [])]
        return "\n".join(lines + [f"warning: {entry['message']}" for entry in self.warnings])

    def __repr__(self) -> str:
        return f"{self._text.rstrip()}\n\n{self._remarks()}".strip()

    def _repr_html_(self) -> str:
        return f'<pre style="white-space: pre-wrap">{html.escape(repr(self))}</pre>'


class Plotted(Result):
    _plot: Plot

    def plot(self, path: str | os.PathLike[str] | None = None) -> Plot:
        """The command's plot, which a notebook shows. With a `path` that ends in `.svg` or `.png`, it is saved too."""
        if path is not None:
            self._plot.save(path)
        return self._plot


class Tabled(Result):
    rows: Any

    def __repr__(self) -> str:
        shown = _preview(self.rows) if isinstance(self.rows, np.ndarray) else repr(self.rows)
        return f"{shown}\n\n{self._remarks()}".strip()

    def _repr_html_(self) -> str:
        table = getattr(self.rows, "_repr_html_", lambda: None)()
        remarks = f'<pre style="white-space: pre-wrap">{html.escape(self._remarks())}</pre>'
        return table + remarks if table else super()._repr_html_()


def _preview(rows: NDArray[np.void]) -> str:
    """The ends of a structured array, in columns."""
    names = rows.dtype.names or ()
    shown = names if len(names) <= 9 else names[:8]
    places = range(len(rows)) if len(rows) <= 10 else [0, 1, 2, 3, None, -4, -3, -2, -1]

    def cell(name: str, at: int | None) -> str:
        value = "..." if at is None else rows[name][at]
        return f"{value:.6g}" if isinstance(value, float) else str(value)

    columns = [[name, *(cell(name, at) for at in places)] for name in shown]
    padded = [[text.rjust(max(map(len, column))) for text in column] for column in columns]
    more = f"; also {', '.join(names[len(shown) :][:30])}" if len(shown) < len(names) else ""
    return "\n".join(map("  ".join, zip(*padded, strict=True))) + f"\n[{len(rows)} rows, {len(names)} columns{more}]"


class Estimate(Result):
    """What `bound` gives: `log_likelihood` estimates log p(y), and `bound` is the mean of log p̂."""

    bound: float
    standard_error: float | None
    log_likelihood: float
    per_step: float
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
    log_estimates: Floats
    gradient: Numbers | None = None
    estimator: str | None = None
    gradient_of: str | None = None

    def __init__(self, report: dict[str, Any], text: str) -> None:
        super().__init__(report, text)
        self.log_estimates = np.array(report["log_estimates"], float)
        if "gradient" in report:
            self.gradient = numbers_of(report["gradient"])


def _interval(ends: Any) -> Any:
    """JSON has `null` for an infinite end, and for no interval at all."""
    if ends is None:
        return [np.nan, np.nan]
    return [-np.inf if ends[0] is None else ends[0], np.inf if ends[1] is None else ends[1]]


def _intervals(nested: Any, axes: int) -> Any:
    return [_intervals(inner, axes - 1) for inner in nested] if axes else _interval(nested)


class Fit(Estimate, Plotted):
    """What `fit` gives: `params`, their `standard_errors` and `intervals`, and an estimate at those values.

    A number that has no error has `None`, and an element of an array NaN. `history` has a row for each iteration.
    """

    params: Numbers
    standard_errors: Numbers | None
    intervals: Numbers | None
    converged: bool | None
    aic: float | None
    iterations: int
    skipped: int
    fit_seconds: float
    best_epoch: int | None
    at_boundary: list[str]
    not_identified: list[str]
    profiles: dict[str, Numbers] | None = None
    splits: dict[str, dict[str, float]] | None = None
    history: Any

    def __init__(self, report: dict[str, Any], text: str, history: Any, plot: Plot) -> None:
        super().__init__(report, text)
        self.params, self.history, self._plot = numbers_of(report["params"]), history, plot
        if report["standard_errors"] is not None:
            self.standard_errors = numbers_of(report["standard_errors"])
            self.intervals = {
                name: None if ends is None else np.array(_intervals(ends, np.ndim(self.params[name])))
                for name, ends in report["intervals"].items()
            }
        if "profiles" in report:
            self.profiles = {
                name: numbers_of({**profile, "interval": _interval(profile["interval"])})
                for name, profile in report["profiles"].items()
            }


class States(Tabled, Plotted):
    """What `filter` gives: `rows` has the states at each step, and `paths` any trajectories that were asked for."""

    device: str
    mixture: str | None
    paths: Any

    def __init__(self, report: dict[str, Any], rows: Any, paths: Any, plot: Plot) -> None:
        super().__init__(report)
        self.rows, self.paths, self._plot = rows, paths, plot


class Simulation(Tabled):
    """What `simulate` gives: `rows` has the states and the observations, and can be given as data."""

    steps: int
    seed: int

    def __init__(self, report: dict[str, Any], rows: Any) -> None:
        super().__init__(report)
        self.rows = rows


class Posterior(Plotted):
    """What `sample` gives: a `summary` of each value, the `log_evidence`, and in `rows` each draw."""

    summary: dict[str, dict[str, float]]
    log_evidence: float | None
    log_evidence_error: float | None
    converged: bool
    chains: int
    draws: int
    acceptance: float
    undefined: int
    evaluations: int
    method: str
    particles: int
    log_likelihood_sd: float
    device: str
    seconds: float
    seed: int
    rows: Any

    def __init__(self, report: dict[str, Any], text: str, rows: Any, columns: list[str], plot: Plot) -> None:
        super().__init__(report, text)
        self.rows, self._columns, self._plot = rows, columns, plot

    def to_arviz(self) -> Any:
        """The draws for ArviZ, each parameter in its own shape. log p̂ is `sample_stats.log_likelihood_estimate`."""
        try:
            import arviz
        except ImportError as cause:
            raise ImportError("to_arviz needs ArviZ: install the extra `vmpf[arviz]`") from cause
        *columns, log_likelihood = (
            np.asarray(self.rows[name], float).reshape(self.chains, self.draws) for name in self._columns[2:]
        )
        elements: dict[str, dict[tuple[int, ...], Floats]] = {}
        for label, column in zip(self.summary, columns, strict=True):
            name, *indices = label.replace("]", "").split("[")
            elements.setdefault(name, {})[tuple(map(int, indices))] = column
        posterior = {}
        for name, own in elements.items():
            # The elements that are not drawn are the zeros of a Cholesky factor.
            posterior[name] = np.zeros((self.chains, self.draws, *(at + 1 for at in max(own))))
            for place, column in own.items():
                np.moveaxis(posterior[name], (0, 1), (-2, -1))[place] = column
        groups = {"posterior": posterior, "sample_stats": {"log_likelihood_estimate": log_likelihood}}
        # Before its version 1, ArviZ took each group as a keyword.
        takes_keywords = "posterior" in inspect.signature(arviz.from_dict).parameters
        return arviz.from_dict(**groups) if takes_keywords else arviz.from_dict(groups)


class Devices(Result):
    """What `devices` gives: the `cpu`, and a dict for each of the `adapters`."""

    cpu: str
    adapters: list[dict[str, Any]]

    def __repr__(self) -> str:
        lines = (f"gpu ({one['name']} ({one['backend']}){', software' * one['software']})" for one in self.adapters)
        return "\n".join([self.cpu, *lines])
