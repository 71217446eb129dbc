"""Prints the scaling and half-precision tables of docs/performance.md. It needs no package, and runs on Linux.

cargo build --release && python3 benches/scaling.py
"""

import json
import re
import subprocess
import sys
import tempfile
import time
from math import dist, sqrt
from pathlib import Path
from typing import Any

from compare import ROOT

VMPF = ROOT / "target" / "release" / "vmpf"
NILE = ROOT / "models" / "nile.toml"
DEVICES = ["cpu", "gpu"]
# N, T and replicates: a base, then each of them ten times over.
SIZES = [(2048, 10, 2), (20480, 10, 2), (2048, 100, 2), (2048, 10, 20)]


def peak_megabytes(child: subprocess.Popen[bytes]) -> float:
    """Watches it to its end. The system's own account of a child would count this process's memory too."""
    peak = 0.0
    while child.poll() is None:
        if found := re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{child.pid}/status").read_text()):
            peak = int(found[1]) * 1024 / 1e6
        time.sleep(0.02)
    return peak


def vmpf(*words: object) -> tuple[Any, float]:
    """The command's JSON, and its peak resident memory in MB."""
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as notes:
        child = subprocess.Popen([VMPF, *map(str, words), "--json"], stdout=out, stderr=notes)
        peak = peak_megabytes(child)
        out.seek(0)
        notes.seek(0)
        if child.returncode:
            sys.exit(notes.read())
        return json.load(out), peak


def print_row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def print_header(*cells: str) -> None:
    print(f"\n| {' | '.join(cells)} |\n{'|---' * len(cells)}|")


def scaling(scratch: Path) -> None:
    print_header("N", "T", "Replicates", "CPU", "CPU, gradient", "GPU", "GPU, gradient")
    for particles, steps, replicates in SIZES:
        data = scratch / "nile.csv"
        data.write_text("".join((ROOT / "data" / "nile.csv").read_text().splitlines(keepends=True)[: steps + 1]))
        job = ["bench", NILE, data, "--proposal", "guided", "-n", particles, "--replicates", replicates]
        runs = [vmpf(*job, "--device", device, *flags) for device in DEVICES for flags in [[], ["--gradient"]]]
        cells = [f"{report['results'][0]['seconds']:.3g} s, {peak:.0f} MB" for report, peak in runs]
        print_row(f"{particles:,}", steps, replicates, *cells)


def half_precision() -> None:
    print_header("d", "Error of log p̂", "Monte Carlo sd", "Time over f32's, CPU", "GPU")
    for d in [1, 4, 25]:
        folder = ROOT / "data" / "lgssm" / f"dx{d}_dy{d}_sparse"
        files, precisions = [folder / "model.toml", folder / "y.csv"], ["f16", "f32"]
        # TMC draws no ancestors, so both precisions weigh the very same particles.
        job = ["bound", *files, "--method", "tmc", "--proposal", "independent", "--replicates", 64]
        half, single = (vmpf(*job, "--precision", precision)[0] for precision in precisions)
        count = single["replicates"]
        error = dist(half["log_estimates"], single["log_estimates"]) / sqrt(count)
        ratios = []
        for device in DEVICES:
            job = ["bench", *files, "-n", 8192, "--device", device]
            times = [vmpf(*job, "--precision", precision)[0]["results"][0]["seconds"] for precision in precisions]
            ratios.append(f"{times[0] / times[1]:.2f}")
        print_row(d, f"{error:.1g}", f"{single['standard_error'] * sqrt(count):.2g}", *ratios)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as directory:
        scaling(Path(directory))
    half_precision()
