"""What the experiments share: resumable calls of `vmpf fit`, their options, tables and plots."""

import argparse
import csv
import json
import os
import resource
import subprocess
import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

ROOT = Path(__file__).resolve().parent.parent
DATA = Path(os.environ.get("VMPF_DATA", ROOT / "data"))
# The paper's name for each estimator, and its flags.
METHODS = {
    "IWVI": ["--method", "iwvi", "--gradient", "biased"],
    "VSMC": ["--method", "smc", "--gradient", "biased", "--resampling", "multinomial"],
    "TMC": ["--method", "tmc", "--gradient", "biased", "--proposal", "independent"],
    # The resampling is that of its evaluation by SMC, which the authors' code stratifies.
    "DPF": ["--method", "dpf", "--gradient", "biased", "--resampling", "stratified"],
    "VMPF-BG": ["--method", "mpf", "--gradient", "biased", "--resampling", "multinomial"],
    "VMPF-UG": ["--method", "mpf", "--gradient", "unbiased", "--resampling", "multinomial"],
}
LINEAR_SCHEDULE = "0.01x10000,0.001x10000"


@dataclass(frozen=True)
class Run:
    setting: str
    model: Path
    data: Path
    method: str
    particles: int
    schedule: str
    flags: tuple[str, ...] = ()
    start: "Run | None" = None

    def name(self) -> str:
        parts = [self.setting, self.method, f"N{self.particles}", self.schedule, *self.flags]
        return "_".join(part.strip("-") for part in parts) + (f"_from_{self.start.schedule}" if self.start else "")


@dataclass(frozen=True)
class Result:
    report: dict[str, Any]  # what `vmpf fit --json` printed
    cpu_seconds: float
    history: Path

    def column(self, name: str) -> tuple[list[float], list[float]]:
        """The iterations that have a value in this column of the history, and those values."""
        with self.history.open(newline="") as file:
            rows = [row for row in csv.DictReader(file) if row[name]]
        return [float(row["iteration"]) for row in rows], [float(row[name]) for row in rows]

    def bound(self) -> str:
        return f"{self.report['bound']:.2f} ± {self.report['standard_error']:.2f}"

    def time(self) -> str:
        return f"{self.cpu_seconds:.0f} s" if self.cpu_seconds < 120 else f"{self.cpu_seconds / 60:.0f} min"


def linear_run(setting: str, method: str, particles: int, *flags: str, start: Run | None = None) -> Run:
    folder = ROOT / "data" / "lgssm" / setting
    return Run(setting, folder / "model.toml", folder / "y.csv", method, particles, LINEAR_SCHEDULE, flags, start)


def parser_for(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--vmpf", default=str(ROOT / "target" / "release" / "vmpf"), help="the binary to use")
    parser.add_argument("--out", type=Path, default=ROOT / "runs", help="for checkpoints, histories and plots")
    parser.add_argument("--device", default="cpu", choices=["auto", "cpu", "gpu"])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--report", action="store_true", help="train nothing; show what has finished")
    return parser


def children_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


class Trainer:
    def __init__(self, args: argparse.Namespace) -> None:
        self.args = args
        self.folder: Path = args.out / f"seed{args.seed}-{args.device}"
        self.folder.mkdir(parents=True, exist_ok=True)

    def path(self, run: Run, suffix: str) -> Path:
        return self.folder / f"{run.name()}.{suffix}"

    def vmpf(self, *words: object) -> str:
        done = subprocess.run(
            [self.args.vmpf, *map(str, words), "--json"], stdout=subprocess.PIPE, text=True, check=False
        )
        if done.returncode:
            sys.exit("vmpf stopped; the same command goes on from its last checkpoint")
        return done.stdout

    def fit(self, run: Run, trains: bool = True) -> Result | None:
        """The run's result, from disk if it has finished; None if it has not and is not to be trained."""
        report, clock, history = (self.path(run, suffix) for suffix in ["json", "seconds", "csv"])
        if not report.exists():
            if self.args.report or not trains:
                return None
            self.train(run)
        return Result(json.loads(report.read_text()), sum(map(float, clock.read_text().split())), history)

    def train(self, run: Run) -> None:
        if not run.data.exists():
            sys.exit(
                f"there is no {run.data}: set VMPF_DATA to the data's folder (docs/paper.md says where to get them)"
            )
        flags = [*METHODS[run.method], *run.flags, "-n", run.particles, "--schedule", run.schedule]
        if run.start:
            self.fit(run.start)
            flags += ["--params", self.path(run.start, "safetensors")]
        flags += ["--seed", self.args.seed, "--device", self.args.device, "--threads", 1]
        flags += ["-o", self.path(run, "safetensors"), "--resume", "--history", self.path(run, "csv")]
        print(f"training {run.name()}", file=sys.stderr)
        before = children_seconds()
        try:
            report = self.vmpf("fit", run.model, run.data, *flags)
        finally:
            with self.path(run, "seconds").open("a") as clock:
                print(children_seconds() - before, file=clock)
        self.path(run, "partial").write_text(report)
        self.path(run, "partial").replace(self.path(run, "json"))

    def exact(self, run: Run) -> float:
        return float(json.loads(self.vmpf("bound", run.model, run.data, "--method", "kalman"))["bound"])

    def save(self, figure: Figure, name: str) -> None:
        figure.savefig(self.folder / name, dpi=100)
        print(f"wrote {self.folder / name}", file=sys.stderr)


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    print(f"| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for row in rows:
        print(f"| {' | '.join(row)} |")
    print(flush=True)


def panels(count: int) -> tuple[Figure, list[Axes]]:
    figure, axes = plt.subplots(1, count, figsize=(4.2 * count, 3.8), layout="constrained", squeeze=False)
    return figure, list(axes[0])


def plot_history(axes: Axes, result: Result, column: str, method: str, points: int = 100) -> None:
    """Draws a column of the history, averaged over equal stretches, in the method's own colour."""
    series = result.column(column)
    x, y = ([part.mean() for part in np.array_split(values, min(points, len(values)))] for values in series)
    label = "DPF's objective, no bound" if (method, column) == ("DPF", "bound") else method
    axes.plot(x, y, label=label, color=f"C{list(METHODS).index(method)}")
    axes.set_xlabel("iteration")
