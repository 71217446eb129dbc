"""Exceptions, pickles, displays, threads, signals and the command."""

import doctest
import json
import multiprocessing
import pickle
import signal
import subprocess
import sys
import threading
import tomllib
from pathlib import Path

import numpy as np
import pytest
import vmpf
from IPython.core.formatters import DisplayFormatter
from vmpf import _native

# Only a guard against hanging: nothing is meant to come near it.
PATIENCE = 60


def test_a_mistake_in_the_model_keeps_its_pointer(nile):
    with pytest.raises(vmpf.ModelError) as raised:
        vmpf.Model(nile.text.replace("normal(x, q)", "normal(x, qq)"))
    error = pickle.loads(pickle.dumps(raised.value))
    assert (error.file, error.line, error.column) == ("model", 7, 25)
    source, carets = str(error).splitlines()[-2:]
    assert source[carets.index("^") :].startswith("qq") and carets.strip() == "^^"


@pytest.mark.parametrize(
    ("settings", "kind", "words"),
    [
        ({"particle": 5}, TypeError, "did you mean 'particles'"),
        ({"particles": 2.5}, TypeError, "`particles=` must be a whole number"),
        ({"particles": -1}, vmpf.UsageError, "`particles=`"),
        ({"particles": 2**40}, vmpf.LimitError, "lower `particles=`"),
        ({"method": "smcc"}, ValueError, "choose one of mpf"),
        ({"device": "gpu", "precision": "f64", "method": "smc"}, vmpf.UsageError, 'use `device="cpu"`'),
        ({"adapter": "no such thing"}, vmpf.DeviceError, "no such thing"),
        ({"params": {"q": [1, 2]}}, vmpf.ModelError, "`q`"),
        ({"params": {"q": None}}, vmpf.ModelError, "real number"),
        ({"params": "absent.safetensors"}, FileNotFoundError, "absent.safetensors"),
        ({"client": "tcp"}, TypeError, "Client"),
    ],
)
def test_a_wrong_setting_is_named(nile, flow, settings, kind, words):
    with pytest.raises(kind, match=words):
        vmpf.bound(nile, flow, **settings)


def test_a_failed_run_names_its_step():
    tables = {"state": 1, "initial": "normal(0, 1)", "transition": "normal(x, 1)", "observation": "poisson(0 * x)"}
    with pytest.raises(vmpf.NumericalError) as raised:
        vmpf.bound({"model": tables}, [0, 0, 3], method="smc")
    assert (raised.value.step, raised.value.sequence, raised.value.parameter_set) == (2, 0, None)


def test_a_panic_is_an_exception(nile, flow):
    with pytest.raises(vmpf.InternalError, match="as asked"):
        _native.panic()
    assert vmpf.bound(nile, flow).steps == 100


def test_results_pickle_print_and_plot(nile, flow, tmp_path):
    results = {
        "-638.81": vmpf.bound(nile, flow),
        "std. error": vmpf.fit(nile, flow),
        "x0_mean": vmpf.filter(nile, flow),
        "100 rows": vmpf.filter(nile, flow.to_numpy()),
        "R-hat": vmpf.sample("models/nile_priors.toml", flow),
        "2 parameter sets": vmpf.bound_each(nile, flow, {"q": [30, 40]}),
        "volume": vmpf.simulate(nile, steps=3),
        "cpu (": vmpf.devices(),
    }
    for words, result in results.items():
        copy = pickle.loads(pickle.dumps(result))
        shown, _ = DisplayFormatter().format(copy)
        assert words in shown["text/plain"] and words in shown["text/html"] and repr(copy) == repr(result)
        if hasattr(result, "plot"):
            shown, _ = DisplayFormatter().format(copy.plot(tmp_path / "plot.svg"))
            assert "image/png" in shown and copy.plot().to_png().startswith(b"\x89PNG")
            assert (tmp_path / "plot.svg").read_text(encoding="utf-8") == result.plot().to_svg()


def test_the_plot_is_the_command_s(command, tmp_path):
    command("filter models/nile.toml data/nile.csv --plot", tmp_path / "plot.png")
    assert vmpf.filter("models/nile.toml", "data/nile.csv").plot().to_png() == (tmp_path / "plot.png").read_bytes()


def test_a_bar_shows_progress_only_where_it_is_wanted(flow, capsys):
    vmpf.sample("models/nile_priors.toml", flow)
    assert capsys.readouterr().err == ""
    vmpf.sample("models/nile_priors.toml", flow, draws=1200, progress=True)
    assert "1200/1200" in capsys.readouterr().err


def test_all_that_is_public_is_documented():
    assert all(getattr(vmpf, name).__doc__ for name in vmpf.__all__)
    assert doctest.testmod(vmpf) == (0, 3)


def test_other_threads_run_during_a_call(nile, flow):
    f, go, has_run = vmpf.Filter(nile, flow, method="smc", particles=2**16), threading.Event(), threading.Event()
    other = threading.Thread(target=lambda: go.wait() and has_run.set())
    other.start()
    usual = sys.getswitchinterval()
    # So the other thread gets the GIL only if this one lets it go.
    sys.setswitchinterval(PATIENCE)
    try:
        go.set()
        f.log_likelihood()
        assert has_run.is_set()
    finally:
        sys.setswitchinterval(usual)


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_forked_child_starts_threads_of_its_own(nile, flow):
    f = vmpf.Filter(nile, flow, method="smc", replicates=16, threads=2)
    expected = f.log_likelihood()
    child = multiprocessing.get_context("fork").Process(
        target=lambda: sys.exit(0 if f.log_likelihood() == expected else 1), daemon=True
    )
    child.start()
    child.join(PATIENCE)
    assert child.exitcode == 0


ENDLESS = """
import os, sys, time, tqdm, vmpf
tqdm.tqdm.monitor_interval = 0
model, data = "models/nile_priors.toml", "data/nile.csv"
device = "gpu" if "gpu" in sys.argv[2] else "auto"
vmpf.bound(model, data, method="smc", replicates=32, device=device)
idle = set(os.listdir("/proc/self/task"))
try:
    eval(f"vmpf.{sys.argv[2]}, progress=True)")
except KeyboardInterrupt:
    while set(os.listdir("/proc/self/task")) - idle:
        time.sleep(0.01)
    print(round(vmpf.bound(model, data, device=device).log_likelihood, 2))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize(
    "call",
    [
        "bound(model, data, particles=20_000, mixture='exact', replicates=10**5, gradient='score'",
        "bound(model, data, method='smc', particles=4096, replicates=10**6, device='gpu'",
        "filter(model, data, particles=20_000, smooth=True, mixture='exact', replicates=10**4",
        "fit(model, data, schedule='0.001x100000000', checkpoint=sys.argv[1]",
        "sample(model, data, draws=10**6, method='smc'",
    ],
)
def test_ctrl_c_stops_the_work_and_leaves_python_usable(call, tmp_path):
    saved = tmp_path / "fit.safetensors"
    with subprocess.Popen(
        [sys.executable, "-c", ENDLESS, saved, call], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as child:
        try:
            # The bar is drawn from within the call.
            while child.stderr.read(1) not in (b"]", b""):
                pass
            child.send_signal(signal.SIGINT)
            printed, said = child.communicate(timeout=PATIENCE)
        finally:
            child.kill()
    assert printed == b"-638.81\n" and b"panicked" not in said, said
    assert saved.exists() == ("checkpoint" in call)


def test_the_command_has_its_version_and_exit_statuses(executable):
    def run(*arguments):
        return subprocess.run([executable, *arguments], capture_output=True, text=True)

    version = tomllib.loads(Path("Cargo.toml").read_text(encoding="utf-8"))["package"]["version"]
    assert run("--version").stdout == f"vmpf {version}\n" and vmpf.__version__ == version
    assert (run("bound", "absent.toml", "absent.csv").returncode, run("bound", "--nonsense").returncode) == (1, 2)
    imports = "import sys, vmpf.__main__; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-I", "-c", imports]).returncode == 0


@pytest.mark.skipif(sys.platform == "win32", reason="sends a signal")
def test_the_command_streams_until_ctrl_c(executable):
    line = [executable, "filter", "models/nile.toml", "-", "--method", "kalman", "--json"]
    with subprocess.Popen(line, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as child:
        child.stdin.write(b"volume\n1120\n")
        child.stdin.flush()
        assert np.isclose(json.loads(child.stdout.readline())["x0_mean"], 1114.5198)
        child.send_signal(signal.SIGINT)
        assert child.wait(PATIENCE) == -signal.SIGINT and b"Traceback" not in child.stderr.read()
