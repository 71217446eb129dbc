"""Prints the tables of docs/lattice.md, and draws its plot. It runs on Linux.

cargo build --release && scripts/with-python experiments/requirements.txt benches/lattice.py
"""

import argparse
import tempfile
import time
from dataclasses import dataclass
from math import sin
from pathlib import Path

from compare import ROOT
from matplotlib.figure import Figure
from scaling import NILE, print_header, print_row, vmpf

STEPS = 5
MILLION = 2**20
# The exact kernel's largest N. Its time at a million is scaled from there by N².
EXACT_UP_TO = {"cpu": 2**16, "gpu": 2**15}
SDS = {"shared": "1", "own": "sqrt(1 + 0.1 * x^2)"}
MODEL = """[model]
state = {d}
initial = "normal(0, 1)"
transition = "normal(0.9 * x, {sd})"
observation = "normal(x, 1)"

[proposals]
default = "product(prior, normal(y, 1))"
"""


@dataclass(frozen=True)
class Job:
    device: str
    d: int
    sd: str = "shared"
    target: int | None = None

    def step(self, scratch: Path, particles: int, mixture: str) -> tuple[float, float]:
        """The seconds of a step, and the peak memory in MB. The first step, which has no mixture, counts as free."""
        model, data = scratch / "model.toml", scratch / "data.csv"
        model.write_text(MODEL.format(d=self.d, sd=SDS[self.sd]))
        rows = [[f"{2 * sin(0.7 * step + k):.3f}" for k in range(self.d)] for step in range(STEPS)]
        data.write_text("".join(",".join(row) + "\n" for row in [[f"y{k}" for k in range(self.d)], *rows]))
        job = ["bench", model, data, "-n", particles, "--device", self.device, "--mixture", mixture]
        report, peak = vmpf(*job)
        return report["results"][0]["seconds"] / (STEPS - 1), peak


JOBS = [
    Job("cpu", 1, target=1000),
    Job("cpu", 2, target=150),
    Job("cpu", 3, target=50),
    Job("gpu", 1, target=300),
    Job("cpu", 1, "own"),
    Job("cpu", 2, "own"),
]


def gains(scratch: Path) -> None:
    print_header("Device", "d", "sd", "Exact, scaled", "`auto`", "Gain")
    for job in JOBS:
        small = EXACT_UP_TO[job.device]
        exact = job.step(scratch, small, "exact")[0] * (MILLION / small) ** 2
        lattice = job.step(scratch, MILLION, "auto")[0]
        gain = exact / lattice
        verdict = f" (target {job.target:,}×{'' if gain >= job.target else ', missed'})" if job.target else ""
        print_row(job.device, job.d, job.sd, f"{exact:.0f} s", f"{lattice:.2g} s", f"{gain:,.0f}×{verdict}")


def tenfold(scratch: Path) -> None:
    print_header("Device", "d", "N = 100,000", "N = 1,000,000", "Ratios")
    for job in (job for job in JOBS if job.target):
        small, large = (job.step(scratch, particles, "auto") for particles in [100_000, 1_000_000])
        # What the process takes with next to no particles, a GPU's driver included.
        idle = job.step(scratch, 16, "lattice")[1]
        cells = [f"{seconds:.2g} s, {peak:.0f} MB" for seconds, peak in [small, large]]
        ratios = f"{large[0] / small[0]:.1f}, {(large[1] - idle) / (small[1] - idle):.1f}"
        print_row(job.device, job.d, *cells, ratios)


def smoother() -> None:
    print_header("Device", "Time", "Worst error of a mean", "Of an sd")
    job = ["filter", NILE, ROOT / "data" / "nile.csv", "--smooth"]
    exact = vmpf(*job, "--method", "kalman")[0]["rows"]
    for device in EXACT_UP_TO:
        start = time.perf_counter()
        rows = vmpf(*job, "-n", 100_000, "--device", device)[0]["rows"]
        seconds, pairs = time.perf_counter() - start, list(zip(rows, exact, strict=True))
        keys = ["x0_smooth_mean", "x0_smooth_sd"]
        errors = [max(abs(row[key] - truth[key]) / truth[keys[1]] for row, truth in pairs) for key in keys]
        print_row(device, f"{seconds:.2g} s", *(f"{error:.2g} sds" for error in errors))


def plot(scratch: Path, file: Path) -> None:
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    for index, job in enumerate(job for job in JOBS if job.target):
        name = f"d = {job.d}, {'CPU' if job.device == 'cpu' else 'lavapipe'}"
        for mixture, style, most in [("auto", "o-", MILLION), ("exact", "x--", EXACT_UP_TO[job.device])]:
            sizes = [size for size in (4**power for power in range(4, 11)) if size <= most]
            times = [job.step(scratch, size, mixture)[0] for size in sizes]
            axes.loglog(sizes, times, style, color=f"C{index}", markersize=4, label=f"{name}, {mixture}")
    axes.set(xlabel="particles", ylabel="seconds for a step of mpf")
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small", ncols=2, loc="lower right")
    figure.savefig(file, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["gains", "tenfold", "smoother", "plot"])
    only = parser.parse_args().only
    with tempfile.TemporaryDirectory() as directory:
        if only in (None, "gains"):
            gains(Path(directory))
        if only in (None, "tenfold"):
            tenfold(Path(directory))
        if only in (None, "smoother"):
            smoother()
        if only in (None, "plot"):
            plot(Path(directory), ROOT / "docs" / "images" / "lattice.png")
