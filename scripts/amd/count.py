"""Reads AMD's machine code for the kernels in a folder, and fails if one spills or is too long.

The files are named TUNING-D-FORM-NUMBER-KERNEL.wgsl. Usage: count.py COMPILER FOLDER
"""

import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

DRIVER = {
    "VK_ICD_FILENAMES": "/usr/share/vulkan/icd.d/radeon_icd.x86_64.json",
    "RADV_FORCE_FAMILY": "navi23",
    "RADV_DEBUG": "shaders,shaderstats,nocache",
}
# The most vector instructions for a pair, in the dot form at d = 25 with a shared sd.
LIMITS = {"forward": 36, "by rows": 64, "by columns": 64}
SHOWN = (1, 4, 25)


@dataclass(frozen=True)
class Loop:
    """An innermost loop's instructions for each pair."""

    vector: float
    scalar: float


@dataclass(frozen=True)
class Kernel:
    tuning: str
    d: int
    form: str
    name: str
    registers: int
    spills: int
    loops: list[Loop]


def innermost_loops(code: str) -> list[list[str]]:
    """The mnemonics from each label to a branch back to it, where there is no such branch between."""
    mnemonics: list[str] = []
    labels: dict[str, int] = {}
    loops, last_end = [], -1
    for line in code.splitlines():
        if label := re.match(r"(BB\d+):", line):
            labels[label[1]] = len(mnemonics)
        elif instruction := re.match(r"\s+(\w+) *(\S*).*; [0-9a-f]{8}", line):
            mnemonics.append(instruction[1])
            if "branch" in instruction[1] and instruction[2] in labels:
                if labels[instruction[2]] > last_end:
                    loops.append(mnemonics[labels[instruction[2]] :])
                last_end = len(mnemonics) - 1
    return loops


def statistic(code: str, name: str) -> int:
    found = re.search(rf"^{name}: (\d+)", code, re.MULTILINE)
    if not found:
        sys.exit(f"the driver printed no `{name}`:\n{code[-2000:]}")
    return int(found[1])


def examine(compiler: str, path: Path) -> Kernel:
    done = subprocess.run([compiler, path], env=os.environ | DRIVER, capture_output=True, text=True, check=False)
    code = done.stdout + done.stderr
    if done.returncode != 0:
        sys.exit(f"{path.name} does not compile:\n{code[-2000:]}")
    tuning, d, form, _, name = path.stem.split("-")
    constants = {key: int(value) for key, value in re.findall(r"^const (\w+) = (\d+)u;", path.read_text(), re.M)}
    loops = []
    if name in ("pair", "pair_back"):
        name = ["forward", "by rows", "by columns"][constants["BACK"] + constants["BY_COLUMNS"]]
        pairs = constants["ROWS"] * constants["ABREAST"] * constants["BUNDLES"]
        for loop in innermost_loops(code):
            if any(mnemonic.startswith("v_exp") for mnemonic in loop):
                # Loads of vector registers count as vector instructions.
                scalar = sum(mnemonic.startswith("s_") for mnemonic in loop)
                loops.append(Loop((len(loop) - scalar) / pairs, scalar / pairs))
        if len(loops) != constants["FORMS"]:
            sys.exit(f"{path.name}: found {len(loops)} loops over pairs, where there are {constants['FORMS']}")
    spills = sum(statistic(code, each) for each in ("Spilled SGPRs", "Spilled VGPRs", "Scratch size"))
    loops.sort(key=lambda loop: loop.vector)
    return Kernel(tuning, int(d), form, name, statistic(code, "VGPRs"), spills, loops)


def faults_of(kernels: list[Kernel]) -> list[str]:
    faults = [f"{kernel} spills" for kernel in kernels if kernel.spills]
    for tuning in ("integrated", "discrete"):
        for name, limit in LIMITS.items():
            wanted = (tuning, 25, "shared", name)
            counts = [k.loops[0].vector for k in kernels if (k.tuning, k.d, k.form, k.name) == wanted]
            if not counts or max(counts) > limit:
                faults.append(f"{wanted} takes {counts} vector instructions a pair, and the limit is {limit}")
    return faults


def main() -> None:
    compiler, folder = sys.argv[1:]
    # A kernel that several jobs share is compiled once.
    paths = {path.read_text(): path for path in sorted(Path(folder).glob("*.wgsl"), key=lambda p: "shared" in p.name)}
    with ThreadPoolExecutor() as pool:
        kernels = list(pool.map(lambda path: examine(compiler, path), paths.values()))
    print("| Tuning | d | sd | Pass | Vector instructions a pair | Scalar | Registers |\n|---|---|---|---|---|---|---|")
    for kernel in sorted(kernels, key=lambda k: (k.tuning, k.form, k.d, k.name)):
        if kernel.loops and kernel.d in SHOWN:
            vector = " or ".join(f"{loop.vector:.1f}" for loop in kernel.loops)
            cells = [kernel.tuning, kernel.d, kernel.form, kernel.name, vector, f"{kernel.loops[0].scalar:.1f}"]
            print("|", " | ".join(map(str, [*cells, kernel.registers])), "|")
    print(f"{len(kernels)} kernels, with at most {max(kernel.registers for kernel in kernels)} registers")
    if faults := faults_of(kernels):
        sys.exit("\n".join(faults))


if __name__ == "__main__":
    main()
