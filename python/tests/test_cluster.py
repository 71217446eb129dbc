"""A cluster of processes against one machine, bit for bit."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import vmpf
from distributed import Client, LocalCluster, WorkerPlugin
from vmpf import _cluster

pytestmark = pytest.mark.filterwarnings("ignore::vmpf.VmpfWarning")


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard": False}}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture
def panel():
    """Sequences of several lengths, one with a gap."""
    frame = pd.read_csv("data/nile.csv").astype({"volume": float})
    frame.loc[20, "volume"] = np.nan
    return frame.assign(site=np.repeat(list("abcde"), [10, 30, 15, 25, 20]))


def same(there, here):
    def plain(result):
        return repr({**result.to_dict(), "seconds": None, "device": result.device[:3]})

    assert plain(there) == plain(here)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"method": "kalman", "gradient": True},
        {"particles": 16, "replicates": 301, "gradient": "score", "first_replicate": 7},
        {"method": "smc", "particles": 256, "replicates": 40, "params": {"r": 20}},
        {"method": "smc", "particles": 512, "replicates": 9, "gradient": "path", "device": "gpu"},
    ],
)
def test_replicates_of_many_sequences_are_one_machine_s(client, nile, panel, settings):
    here = vmpf.bound(nile, panel, sequence="site", **settings)
    same(vmpf.bound(nile, panel, sequence="site", client=client, **settings), here)
    assert here.warnings or "params" not in settings


@pytest.mark.parametrize(
    "settings", [{}, {"method": "kalman"}, {"particles": 32, "gradient": "score", "device": "gpu"}]
)
def test_parameter_sets_are_one_machine_s(client, nile, panel, settings):
    arguments = (nile, panel, {"q": np.linspace(20, 60, 7)[:, None], "r": [100, 120, 140]})
    here = vmpf.bound_each(*arguments, sequence="site", **settings)
    same(vmpf.bound_each(*arguments, sequence="site", client=client, **settings), here)


@pytest.mark.parametrize("settings", [{"method": "kalman"}, {"method": "smc"}, {"method": "smc", "device": "gpu"}])
def test_a_set_that_fails_on_a_worker_is_named_or_skipped(client, walk, flow, settings):
    sets = {"q": [30, 40, -1, np.nan, 50]}
    here, there = (vmpf.bound_each(walk, flow, sets, skip_errors=True, client=on, **settings) for on in (None, client))
    same(there, here)
    assert repr(there.errors) == repr(here.errors) and list(here.errors) == [2, 3]
    with pytest.raises(type(here.errors[2]), match="^parameter set 2: ") as raised:
        vmpf.bound_each(walk, flow, {"q": sets["q"][:3]}, client=client, **settings)
    assert raised.value.parameter_set == 2


def test_both_workers_work_and_keep_their_job(client, nile, flow):
    def built():
        return _cluster._kept_job.cache_info().misses

    before = client.run(built)
    for _ in range(2):
        vmpf.bound(nile, flow, method="smc", replicates=200, seed=11, client=client)
    assert [count - before[worker] for worker, count in client.run(built).items()] == [1, 1]


@pytest.mark.parametrize("settings", [{}, {"method": "smc", "particles": 64, "draws": 60, "warmup": 20, "chains": 3}])
def test_chains_are_one_machine_s(client, flow, settings):
    model = Path("models/nile_priors.toml").resolve()
    here, there = (vmpf.sample(model, flow[:40], client=on, **settings) for on in (None, client))
    same(there, here)
    assert there.rows.equals(here.rows) and there.plot().to_svg() == here.plot().to_svg()


@pytest.mark.parametrize("task", ["run_shard", "advance"])
def test_a_worker_may_die_in_mid_run(client, panel, tmp_path, task):
    class Death(WorkerPlugin):
        """Of the first worker to finish such a task and start another: it takes that result with it."""

        started = 0

        def transition(self, key, start, finish, **_):
            self.started += finish == "executing" and task in key
            if self.started == 2 and not (tmp_path / "died").exists():
                (tmp_path / "died").touch()
                os._exit(1)

    call, own = (vmpf.bound, {"method": "smc", "replicates": 64}) if task == "run_shard" else (vmpf.sample, {})
    client.wait_for_workers(2)
    client.register_plugin(Death(), name="death")
    try:
        there = call("models/nile_priors.toml", panel, sequence="site", client=client, **own)
    finally:
        client.wait_for_workers(2)
        client.unregister_worker_plugin("death")
    assert (tmp_path / "died").exists()
    same(there, call("models/nile_priors.toml", panel, sequence="site", **own))
