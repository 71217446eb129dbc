"""Shares a call among the workers of a Dask cluster.

Every step runs on a worker, so the client needs no GPU. Each task follows from its arguments alone, so Dask can repeat
those of a worker that dies.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import json
import pickle
from collections.abc import Iterator
from time import monotonic
from typing import TYPE_CHECKING, Any

from . import _native
from ._job import Recipe
from ._plot import Plot
from ._progress import Tick

if TYPE_CHECKING:
    from ._native import _Output

# More than one each, so that a slow worker or a lost one costs little.
_SHARDS_PER_THREAD = 4
_FEWEST_SHARDS = 16


@functools.lru_cache(maxsize=4)
def _kept_job(pickled: bytes, threads: int) -> _native.Job:
    """The job keeps its built filters, and the process its device."""
    recipe: Recipe = pickle.loads(pickled)
    settings = {"threads": threads, **json.loads(recipe.settings)}
    return dataclasses.replace(recipe, settings=json.dumps(settings)).open()


def _job(pickled: bytes) -> _native.Job:
    from distributed import get_worker

    return _kept_job(pickled, min(get_worker().state.nthreads, 1024))


def _split(pickled: bytes, count: int) -> list[bytes]:
    return _job(pickled).split(count)


def _run_shard(pickled: bytes, shard: bytes) -> bytes:
    return _job(pickled).run_shard(shard)


def _merge(pickled: bytes, shards: list[bytes], seconds: float) -> _Output:
    return _job(pickled).merge(shards, seconds)


def _warm_up(pickled: bytes) -> list[bytes]:
    return _job(pickled).warm_up()


def _advance(pickled: bytes, chain: bytes) -> bytes:
    return _job(pickled).advance(chain)


def _gather(pickled: bytes, chains: list[bytes], seconds: float) -> tuple[list[bytes], tuple[_Output, Plot] | None]:
    chains, output = _job(pickled).gather(chains, seconds)
    if output is None or output["figure"] is None:
        return chains, None
    return chains, ({**output, "figure": None}, Plot(output["figure"]))


class _Run:
    def __init__(self, client: Any, recipe: Recipe, tick: Tick | None) -> None:
        if not hasattr(client, "nthreads") or client.asynchronous:
            raise TypeError(f"`client=` must be a dask.distributed.Client that is not asynchronous, not {client!r}")
        self._client, self._tick, self._began = client, tick, monotonic()
        # A task, and not scattered, so that it outlives the workers that hold it.
        self._recipe = client.submit(bytes, pickle.dumps(recipe), pure=False)
        self.futures = [self._recipe]

    def seconds(self) -> float:
        return monotonic() - self._began

    def each(self, task: Any, arguments: list[tuple[Any, ...]], text: str) -> list[Any]:
        """The futures of a task for each of the arguments, once all have succeeded."""
        from distributed import wait

        futures = [self._client.submit(task, self._recipe, *own, pure=False) for own in arguments]
        self.futures += futures
        while waiting := [future for future in futures if future.status != "finished"]:
            for future in waiting:
                if future.status in ("error", "cancelled"):
                    future.result()
            if self._tick:
                self._tick(len(futures) - len(waiting), len(futures) if len(futures) > 1 else None, text)
            with contextlib.suppress(TimeoutError):
                wait(waiting, timeout=0.2, return_when="FIRST_COMPLETED")
        return futures

    def one(self, task: Any, *arguments: Any, text: str) -> Any:
        return self.each(task, [arguments], text)[0].result()


@contextlib.contextmanager
def _running(client: Any, recipe: Recipe, tick: Tick | None) -> Iterator[_Run]:
    run = _Run(client, recipe, tick)
    try:
        yield run
    finally:
        # A traceback would keep them alive, and the cluster busy.
        for future in run.futures:
            future.release()


def bound(client: Any, recipe: Recipe, tick: Tick | None) -> _Output:
    with _running(client, recipe, tick) as run:
        count = max(_FEWEST_SHARDS, _SHARDS_PER_THREAD * sum(client.nthreads().values()))
        shards = run.one(_split, count, text="planning")
        done = run.each(_run_shard, [(shard,) for shard in shards], "shards")
        output: _Output = run.one(_merge, done, run.seconds(), text="merging")
        return output


def sample(client: Any, recipe: Recipe, tick: Tick | None) -> tuple[_Output, Plot]:
    with _running(client, recipe, tick) as run:
        chains = run.one(_warm_up, text="warming up")
        result: tuple[_Output, Plot] | None = None
        while result is None:
            advanced = run.each(_advance, [(chain,) for chain in chains], "chains at their next check")
            chains, result = run.one(_gather, advanced, run.seconds(), text="checking")
        return result
