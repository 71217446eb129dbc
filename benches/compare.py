"""Times vmpf beside the JAX baseline and other packages, and prints the speed tables of docs/performance.md.

    benches/compare [--devices cpu,gpu] [--only TEXT]... [--simd-bits 256] [--rounds 3] [--keops] [--no-peers]

Each cell is the best of several rounds, taken in turn so that a noisy machine treats all alike. A round
is the median of whole runs after a warm-up. The rows on exchange rates, music and cholera need VMPF_DATA
to name a folder with their data (docs/paper.md says where to get them).
"""

import argparse
import json
import os
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

from peers import BASELINE, DATA, ROOT, print_table, run

# XLA's names for the instruction sets that VMPF_SIMD_BITS chooses.
XLA_ISA = {128: "SSE4_2", 256: "AVX2", 512: "AVX512"}


@dataclass(frozen=True)
class Job:
    model: str  # "lgssm", "sv" or "dmm"
    method: str
    particles: int
    targets: dict[str, float]  # JAX's time over ours, by device
    d: int = 0
    replicates: int = 1
    gradient: str = ""

    def title(self) -> str:
        parts = [{"sv": "volatility", "dmm": "deep Markov"}.get(self.model), self.method]
        parts += [self.gradient and f"{self.gradient} gradient", f"d = {self.d}" if self.d else None]
        parts += [f"N = {self.particles:,}", f"{self.replicates:,} replicates" if self.replicates > 1 else None]
        return ", ".join(part for part in parts if part)


JOBS = [
    Job("lgssm", "mpf", 16384, {"gpu": 1.3, "cpu": 6}, d=1),
    Job("lgssm", "mpf", 16384, {"gpu": 1.1, "cpu": 4.5}, d=4),
    Job("lgssm", "mpf", 8192, {"gpu": 0.45, "cpu": 2.3}, d=25),
    Job("lgssm", "mpf", 16, {"gpu": 0.8, "cpu": 8}, d=25, replicates=4096),
    Job("lgssm", "smc", 16, {"gpu": 0.3, "cpu": 3}, d=25, replicates=4096),
    Job("lgssm", "smc", 2**20, {"gpu": 1.5, "cpu": 6}, d=1),
    Job("lgssm", "mpf", 8192, {"gpu": 2, "cpu": 8}, d=1, gradient="biased"),
    Job("lgssm", "mpf", 4096, {"gpu": 0.45, "cpu": 2.5}, d=25, gradient="biased"),
    Job("sv", "mpf", 4, {"cpu": 4}, gradient="biased"),
    Job("sv", "mpf", 16, {"cpu": 8}, gradient="biased"),
    Job("sv", "mpf", 16, {"cpu": 15}, gradient="unbiased"),
    Job("dmm", "mpf", 4, {"cpu": 4}, gradient="biased"),
    Job("dmm", "mpf", 16, {"cpu": 5}, gradient="biased"),
    Job("dmm", "mpf", 512, {"gpu": 0.3, "cpu": 2}),
]


def files_of(job: Job, scratch: Path) -> list[Path]:
    if job.model == "lgssm":
        folder = ROOT / "data" / "lgssm" / f"dx{job.d}_dy{job.d}_sparse"
        return [folder / "model.toml", folder / "y.csv"]
    if job.model == "sv":
        return [ROOT / "models" / "volatility.toml", DATA / "FRB_H10.csv"]
    music, chorale = DATA / "music" / "jsb.json", scratch / "chorale.json"
    if music.exists():  # The baseline's piece: the first of 64 steps.
        piece = next(piece for piece in json.loads(music.read_text())["train"] if len(piece) == 64)
        chorale.write_text(json.dumps({"test": [piece]}))
    return [ROOT / "models" / "deep_markov.toml", chorale]


def time_jax(job: Job) -> float:
    method = "mpf-ug" if job.gradient == "unbiased" else job.method
    flags = ["--model", job.model, "--method", method, "-n", str(job.particles), "--replicates", str(job.replicates)]
    flags += ["--dx", str(job.d), "--dy", str(job.d)] * bool(job.d) + ["--grad"] * bool(job.gradient)
    return float(json.loads(run([sys.executable, str(BASELINE / "jax_baseline.py"), "time", *flags]))["seconds"])


def time_vmpf(binary: str, job: Job, files: list[Path], device: str) -> float:
    flags = ["--method", job.method, "-n", str(job.particles), "--replicates", str(job.replicates)]
    flags += ["--resampling", "multinomial", "--device", device, "--json"] + ["--gradient", job.gradient] * bool(
        job.gradient
    )
    return float(json.loads(run([binary, "bench", *map(str, files), *flags]))["results"][0]["seconds"])


def time_keops(job: Job) -> float:
    """The job's N × N sums alone: two in each of the nine steps after the first."""
    output = run([sys.executable, str(BASELINE / "keops_baseline.py"), str(job.particles), str(job.d)])
    return 18 * job.particles**2 / float(json.loads(output.splitlines()[-1])["pairs_per_second"])


def row(job: Job, files: list[Path], args: argparse.Namespace) -> list[str]:
    devices = [device for device in args.devices if device in job.targets]
    rounds = [
        [time_jax(job), *(time_vmpf(args.vmpf, job, files, device) for device in devices)] for _ in range(args.rounds)
    ]
    jax, *ours = map(min, zip(*rounds, strict=True))
    cells = {}
    for device, seconds in zip(devices, ours, strict=True):
        ratio, target = jax / seconds, job.targets[device]
        cells[device] = f"{seconds:.3g} s, {ratio:.2f}× (target {target}×{', missed' * (ratio < target)})"
    is_pair_bound = job.model == "lgssm" and job.method == "mpf" and job.replicates == 1 and not job.gradient
    keops = [f"{time_keops(job):.3g} s" if is_pair_bound else ""] if args.keops else []
    return [job.title(), f"{jax:.3g} s", *(cells.get(device, "") for device in args.devices), *keops]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--vmpf", default=str(ROOT / "target" / "release" / "vmpf"), help="the binary to time")
    parser.add_argument("--devices", type=lambda text: text.split(","), default=["gpu", "cpu"])
    parser.add_argument("--only", action="append", help="run the rows that have this text in their title; repeatable")
    parser.add_argument("--simd-bits", type=int, choices=XLA_ISA, help="cap both sides' vectors on x86: 256 is AVX2")
    parser.add_argument("--no-peers", action="store_true", help="leave out the table of other packages")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--keops", action="store_true", help="time KeOps on the N × N sums too")
    args = parser.parse_args()
    only = args.only or [""]
    if args.simd_bits:
        os.environ["VMPF_SIMD_BITS"] = str(args.simd_bits)
        os.environ["XLA_FLAGS"] = (
            f"{os.environ.get('XLA_FLAGS', '')} --xla_cpu_max_isa={XLA_ISA[args.simd_bits]}".strip()
        )
    header = ["Job", "JAX", *(f"`--device {device}`" for device in args.devices), *["KeOps, sums alone"] * args.keops]
    print(f"| {' | '.join(header)} |\n{'|---' * len(header)}|")
    with tempfile.TemporaryDirectory() as scratch:
        for job in JOBS:
            if any(text in job.title() for text in only) and set(args.devices) & set(job.targets):
                files = files_of(job, Path(scratch))
                cells = row(job, files, args) if files[1].exists() else [job.title(), "not run: set VMPF_DATA"]
                print(f"| {' | '.join(cells)} |", flush=True)
    if not args.no_peers:
        print_table(args.vmpf, only, args.rounds)


if __name__ == "__main__":
    main()
