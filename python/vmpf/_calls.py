"""The commands, as functions."""

from __future__ import annotations

import json
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Unpack

from . import _cluster, _native
from ._errors import UsageError
from ._job import Job
from ._model import ModelLike, Params
from ._plot import Plot
from ._progress import progress_bar
from ._results import Devices, Estimate, Fit, Posterior, Simulation, States
from ._settings import FileSettings, Names, Settings, encode
from ._sources import source_of

if TYPE_CHECKING:
    from ._native import _Output


def gradient_word(gradient: bool | str | None) -> str | None:
    """An empty word asks for the method's usual gradient."""
    return "" if gradient is True else gradient or None


def _plot_of(output: _Output) -> Plot:
    assert output["figure"] is not None
    return Plot(output["figure"])


def bound(
    model: ModelLike,
    data: Any,
    *,
    params: Params | None = None,
    replicates: int = 8,
    gradient: bool | str | None = None,
    fix: Names | None = None,
    client: Any = None,
    progress: bool | None = None,
    **settings: Unpack[Settings],
) -> Estimate:
    """Estimates log p(y) and its lower bound. With no setting of the method, it chooses its own.

    Args:
        model: A `Model`, or the path, text or dict of one.
        data: A frame, a series, a dict of columns, an array, a path or an open file.
        params: Numbers and arrays by name, or a checkpoint's path, in place of the model's own values.
        replicates: Independent runs to average.
        gradient: `"score"` or `"path"` for that of log p(y), `"biased"` or `"unbiased"` for that of the bound, or
            `True` for the method's usual one.
        fix: Parameters or networks to hold constant.
        client: A Dask client, whose workers share the runs. The result is that of one machine.
        progress: Whether to show a bar. By default a slow call does, in a terminal or a notebook.
        **settings: The command's flags. Of the data: `columns`, `exclude`, `transform`, `time`, `step`, `sequence`,
            `sheet`, `split`. Of the method: `method`, `particles`, `proposal`, `resampling`, `ess_threshold`,
            `permutations`, `epsilon`, `tolerance`, `precision`, `mixture`, `seed`, `first_replicate`. Of the
            device: `device`, `adapter`, `threads`.
    """
    encoded = encode("bound", settings, Settings, replicates=replicates, gradient=gradient_word(gradient), fix=fix)
    job = Job(model, data, params, encoded, "bound")
    with progress_bar("bound", progress) as tick:
        output = job.native.bound(tick) if client is None else _cluster.bound(client, job.recipe, tick)
    return Estimate(job.report(output), output["text"])


def fit(
    model: ModelLike,
    data: Any,
    *,
    params: Params | None = None,
    fix: Names | None = None,
    profile: Names | None = None,
    replicates: int | None = None,
    gradient: str | None = None,
    schedule: str | Sequence[tuple[float, int]] | None = None,
    clip: float | None = None,
    batch: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float | None = None,
    resume: bool = False,
    progress: bool | None = None,
    **settings: Unpack[Settings],
) -> Fit:
    """Learns the parameters: by default it climbs to the maximum likelihood, and gives standard errors.

    Args:
        params: The values to start from.
        fix: Parameters or networks to hold at those.
        profile: Values, such as `"q"` or `"mu[0]"`, whose profile likelihood is wanted.
        replicates: Independent runs behind each gradient.
        gradient: The estimator, as in `bound`.
        schedule: Trains by Adam: `"0.01x1000,0.001x1000"`, or pairs of a learning rate and its epochs.
        clip: The largest norm of a gradient.
        batch: Sequences in each update.
        checkpoint: A file that is written at intervals and at the end, and that `params=` and the command read.
        checkpoint_every: The seconds between checkpoints.
        resume: Whether to go on from `checkpoint`, if it is there.

    The other arguments are those of `bound`.
    """
    encoded = encode(
        "fit",
        settings,
        Settings,
        fix=fix,
        profile=profile,
        replicates=replicates,
        gradient=gradient,
        schedule=schedule,
        clip=clip,
        batch=batch,
        checkpoint=checkpoint,
        checkpoint_every=checkpoint_every,
        resume=resume,
    )
    job = Job(model, data, params, encoded, "fit")
    with progress_bar("fit", progress) as tick:
        output = job.native.fit(tick)
    return Fit(job.report(output), output["text"], job.table(output["tables"][0]), _plot_of(output))


def filter(
    model: ModelLike,
    data: Any,
    *,
    params: Params | None = None,
    smooth: bool = False,
    residuals: bool = False,
    forecast: int = 0,
    future: Any = None,
    paths: int = 0,
    draws: Any = None,
    replicates: int | None = None,
    progress: bool | None = None,
    **settings: Unpack[Settings],
) -> States:
    """Estimates the hidden states. The table, `.rows`, is of the kind that the data were.

    Args:
        smooth: Adds each state given all the data.
        residuals: Adds each observation's prediction, and a residual that is standard normal if the model is right.
        forecast: Steps to predict past the end.
        future: A table of the forecast's inputs or times.
        paths: Whole trajectories to draw, for `.paths`.
        draws: A `Posterior`, or a table of draws, whose uncertainty the states then carry.
        replicates: Independent runs to pool.

    The other arguments are those of `bound`.
    """
    encoded = encode(
        "filter",
        settings,
        Settings,
        smooth=smooth,
        residuals=residuals,
        forecast=forecast,
        paths=paths,
        replicates=replicates,
    )
    if future is not None and not forecast:
        raise UsageError("`future=` is for a forecast: give its steps with `forecast=`")
    job = Job(model, data, params, encoded, "filter")
    future = None if future is None else source_of(future, "future")[0]
    draws = None if draws is None else source_of(draws.rows if isinstance(draws, Posterior) else draws, "draws")[0]
    with progress_bar("filter", progress) as tick:
        output = job.native.states(future, draws, tick)
    rows, drawn = output["tables"]
    return States(job.report(output), job.table(rows), job.table(drawn) if paths else None, _plot_of(output))


def sample(
    model: ModelLike,
    data: Any,
    *,
    params: Params | None = None,
    fix: Names | None = None,
    chains: int | None = None,
    draws: int | None = None,
    warmup: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float | None = None,
    resume: bool = False,
    client: Any = None,
    progress: bool | None = None,
    **settings: Unpack[Settings],
) -> Posterior:
    """Draws from the posterior of the parameters, and estimates the evidence. Each that is not fixed needs a prior.

    Args:
        chains: 4 by default.
        draws: To keep from each chain. By default the chains run until they have converged.
        warmup: Moves for each chain that only tune the proposal.
        checkpoint: A file that is written at intervals and at the end.
        checkpoint_every: The seconds between checkpoints.
        resume: Whether to go on from `checkpoint`, if it is there.
        client: A Dask client, whose workers share the chains. The draws are those of one machine.

    The other arguments are those of `bound`.
    """
    encoded = encode(
        "sample",
        settings,
        Settings,
        fix=fix,
        chains=chains,
        draws=draws,
        warmup=warmup,
        checkpoint=checkpoint,
        checkpoint_every=checkpoint_every,
        resume=resume,
    )
    if client is not None and (checkpoint is not None or resume):
        raise UsageError("chains on a cluster keep no checkpoint: give `client=` or `checkpoint=`, not both")
    job = Job(model, data, params, encoded, "sample")
    with progress_bar("sample", progress) as tick:
        if client is None:
            output = job.native.sample(tick)
            plot = _plot_of(output)
        else:
            output, plot = _cluster.sample(client, job.recipe, tick)
    (table,) = output["tables"]
    return Posterior(job.report(output), output["text"], job.table(table), [column[0] for column in table], plot)


def simulate(
    model: ModelLike,
    data: Any = None,
    *,
    steps: int | None = None,
    params: Params | None = None,
    seed: int = 0,
    **settings: Unpack[FileSettings],
) -> Simulation:
    """Draws states and observations from a model.

    Args:
        data: Gives the observed columns' names, the inputs and the times. Its observations are not used.
        steps: The length of the series; by default that of `data`.
        seed: Decides the draws.

    The other arguments are those of `bound`, with its settings of the data.
    """
    if isinstance(data, int):
        raise TypeError(f"the second argument of simulate() is its data: write `steps={data}`")
    job = Job(model, data, params, encode("simulate", settings, FileSettings, steps=steps, seed=seed), "simulate")
    output = job.native.simulate()
    return Simulation(job.report(output), job.table(output["tables"][0]))


def devices() -> Devices:
    """The CPU and the GPU adapters of this machine."""
    return Devices(json.loads(_native.devices()))
