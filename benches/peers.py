"""The rows of benches/compare that set whole answers beside other packages': likelihoods, fits and posteriors."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
BASELINE = ROOT / "benches" / "baseline"
DATA = Path(os.environ.get("VMPF_DATA", ROOT / "data"))
POUND = [str(ROOT / "models" / "pound_dollar.toml"), str(DATA / "pound_dollar.csv")]

# The rows with this word in their title need this file, which the repository may not hold.
OUTSIDE = {"pound": "pound_dollar.csv", "cholera": "cholera.csv"}


def run(command: list[str], **variables: str) -> str:
    done = subprocess.run(
        command, capture_output=True, text=True, env={**os.environ, "VMPF_DATA": str(DATA), **variables}, check=False
    )
    if done.returncode:
        sys.exit(f"{' '.join(command)} failed:\n{done.stderr}")
    return done.stdout


def against(ratio: float, target: float) -> str:
    return f"{ratio:,.1f}× (target {target}×{', missed' * (ratio < target)})"


def gallery(name: str) -> list[str]:
    return [str(ROOT / "models" / f"{name}.toml"), str(ROOT / "data" / f"{name}.csv")]


def particles(script: str, *arguments: str) -> str:
    """`particles` needs a NumPy that is too old for JAX, so it has an environment of its own."""
    python = [str(ROOT / "scripts" / "with-python"), str(BASELINE / "particles-requirements.txt")]
    return run([*python, str(BASELINE / script), POUND[1], *arguments], PYTHON_ENVIRONMENT="python-particles")


def accuracy(binary: str, rounds: int) -> list[str]:
    """1 / (variance of log p-hat × seconds). Our seconds are those of one run on one thread, its twist included."""
    peer = json.loads(particles("particles_baseline.py", "16384", "64"))
    theirs = 1 / (statistics.variance(peer["log_estimates"]) * peer["seconds"])
    flags = [*POUND, "--method", "lookahead", "-n", "1024", "--device", "cpu", "--json"]
    variance = statistics.variance(json.loads(run([binary, "bound", *flags, "--replicates", "256"]))["log_estimates"])
    timings = [json.loads(run([binary, "bench", *flags, "--threads", "1"])) for _ in range(rounds)]
    ours = 1 / (variance * min(timing["results"][0]["seconds"] for timing in timings))
    return [f"`particles`, SMC: {theirs:,.0f}", f"{ours:,.0f}, {against(ours / theirs, 500)}"]


def cholera(binary: str, rounds: int) -> list[str]:
    """One run of the bootstrap filter with 10,000 particles, on all threads."""
    python = [str(ROOT / "scripts" / "with-python"), str(BASELINE / "pypomp-requirements.txt")]
    script = [str(BASELINE / "pypomp_baseline.py"), "10000", "3"]
    text = (ROOT / "models" / "cholera.toml").read_text().replace('"../data/', f'"{DATA.resolve().as_posix()}/')
    peers, ours = [], []
    with tempfile.TemporaryDirectory() as scratch:
        model = Path(scratch) / "cholera.toml"
        model.write_text(text)
        flags = [str(model), str(DATA / "cholera.csv"), "--method", "smc", "-n", "10000", "--device", "cpu", "--json"]
        for _ in range(rounds):
            peers.append(json.loads(run([*python, *script], PYTHON_ENVIRONMENT="python-pypomp").splitlines()[-1]))
            ours.append(json.loads(run([binary, "bench", *flags, "--replicates", "1"]))["results"][0]["seconds"])
        estimate = json.loads(run([binary, "bound", *flags, "--replicates", "1"]))["log_likelihood"]
    peer = min(peers, key=lambda result: result["seconds"])
    return [
        f"pypomp: {peer['seconds']:.3g} s, to {peer['log_likelihood']:.0f}",
        f"{min(ours):.3g} s, to {estimate:.0f}, {against(peer['seconds'] / min(ours), 8)}",
    ]


def posterior(binary: str, rounds: int) -> list[str]:
    """The least bulk effective sample size, over the seconds on one thread. Ours is the median over `rounds` seeds."""
    import numpy as np
    from arviz_stats.base import array_stats

    peer = json.loads(particles("particles_pmmh.py", "200", os.environ.get("PMMH_ITERATIONS", "3000")))
    size = min(float(array_stats.ess(np.array([draws]), method="bulk")) for draws in peer["draws"].values())
    theirs, rates = size / peer["seconds"], []
    for seed in range(rounds):
        flags = ["--device", "cpu", "--threads", "1", "--seed", str(seed), "--json"]
        start = time.perf_counter()
        ours = json.loads(run([binary, "sample", str(ROOT / "models" / "pound_dollar_priors.toml"), POUND[1], *flags]))
        rates.append(min(value["ess"] for value in ours["summary"].values()) / (time.perf_counter() - start))
    rate = statistics.median(rates)
    return [
        f"`particles`, PMMH: {theirs:.2f}, from {size:.0f} in {peer['seconds']:.0f} s",
        f"{rate:.0f}, {against(rate / theirs, 100)}",
    ]


def whole_fit(binary: str, arguments: list[str], rounds: int) -> tuple[float, float]:
    """The least time of the whole process, and the maximum that it found."""
    seconds = []
    for _ in range(rounds):
        start = time.perf_counter()
        fit = json.loads(run([binary, "fit", *arguments, "--json"]))
        seconds.append(time.perf_counter() - start)
    return min(seconds), fit["log_likelihood"]


def airline(binary: str, rounds: int) -> list[str]:
    script = [sys.executable, str(BASELINE / "statsmodels_baseline.py"), gallery("airline")[1]]
    peer = min((json.loads(run(script)) for _ in range(rounds)), key=lambda fit: fit["seconds"])
    seconds, maximum = whole_fit(binary, gallery("airline"), rounds)
    return [
        f"statsmodels: {peer['seconds']:.3g} s, to {peer['log_likelihood']:.2f}",
        f"{seconds:.3g} s, to {maximum:.2f}, {against(peer['seconds'] / seconds, 3)}",
    ]


def particle_fit(arguments: list[str]) -> Callable[[str, int], list[str]]:
    def cells(binary: str, rounds: int) -> list[str]:
        seconds, maximum = whole_fit(binary, arguments, rounds)
        return ["", f"{seconds:.3g} s, to {maximum:.2f} (target 3 s{', missed' * (seconds > 3)})"]

    return cells


ROWS: dict[str, Callable[[str, int], list[str]]] = {
    "pound/dollar, accuracy per second": accuracy,
    "cholera, N = 10,000": cholera,
    "airline, fit": airline,
    "van drivers, fit": particle_fit(gallery("van_drivers")),
    "pound/dollar, fit": particle_fit([*POUND, "--set", "mu=0,phi=0.8,sigma=0.5"]),
    "pound/dollar, effective draws per second": posterior,
}


def print_table(binary: str, only: list[str], rounds: int) -> None:
    titles = [title for title in ROWS if any(text in title for text in only)]
    if titles:
        print("\n| Job | Peer | `vmpf` |\n|---|---|---|")
    for title in titles:
        has_data = all(word not in title or (DATA / name).exists() for word, name in OUTSIDE.items())
        cells = ROWS[title](binary, rounds) if has_data else ["not run: set VMPF_DATA", ""]
        print(f"| {' | '.join([title, *cells])} |", flush=True)
