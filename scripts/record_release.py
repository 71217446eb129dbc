"""Records what a release's command does, for tests/releases to hold later versions to.

Run: python3 scripts/record_release.py PATH_TO_THE_RELEASED_VMPF. It needs an adapter; a software one will do.

It writes tests/releases/VERSION/files (models, data and checkpoints) and record.json beside them.
docs/compatibility.md says what else a release adds.
"""

import json
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from release_cases import CALLS, EXACT, FAMILIES, FITS, NILE, OWN_FILES, PHASES, SAMPLE, VALUES, WARNED

ROOT = Path(__file__).resolve().parents[1]


def run(vmpf: Path, line: str, folder: Path) -> str:
    line, _, source = line.partition(" < ")
    given = (folder / source).read_text() if source else ""
    done = subprocess.run([vmpf, *line.split()], cwd=folder, input=given, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"vmpf {line}: {done.stderr}")
    return done.stdout


def kinds_in(value: Any, path: str, kinds: dict[str, set[str]]) -> None:
    names = {dict: "object", list: "array", str: "string", bool: "boolean", int: "integer", float: "number"}
    kinds.setdefault(path, set()).add(names.get(type(value), "null"))
    if isinstance(value, dict):
        for key, entry in value.items():
            kinds_in(entry, f"{path}/{key}", kinds)
    elif isinstance(value, list):
        for entry in value:
            kinds_in(entry, f"{path}/*", kinds)


def form_of(text: str, is_table: bool, has_advice: bool = False) -> Any:
    """JSON's types by path, or a table's header. Text for people has no form to keep."""
    if not text.startswith("{"):
        return text.splitlines()[0] if text and is_table else None
    kinds: dict[str, set[str]] = {}
    for document in text.splitlines() if text.count("\n{") else [text]:
        kinds_in(json.loads(document), "", kinds)
    kept = (path for path in kinds if path and (has_advice or not re.search(r"/(warnings|notes)/\*", path)))
    return {path: " ".join(sorted(kinds[path])) for path in kept}


def record_call(vmpf: Path, line: str, files: Path) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(shutil.copytree(files, temporary, dirs_exist_ok=True))
        forms = {"-": form_of(run(vmpf, line, folder), line.startswith(("filter", "simulate")), line == WARNED)}
        written = sorted(path for path in folder.glob("out*") if path.suffix != ".checkpoint")
        forms |= {path.name: form_of(path.read_text(), True) for path in written}
        return {name: form for name, form in forms.items() if form}


def run_in(checkpoint: Path) -> Any:
    contents = checkpoint.read_bytes()
    header = json.loads(contents[8 : 8 + int.from_bytes(contents[:8], "little")])
    return json.loads(header["__metadata__"]["vmpf"])["resume"]


def iterations_in(checkpoint: Path) -> int:
    saved = run_in(checkpoint)
    return int((saved["ascent"]["climb"] if "ascent" in saved else saved["counters"])["iterations"])


def interrupt(vmpf: Path, line: str, checkpoint: Path, seconds: float, is_wanted: Callable[[Path], bool]) -> None:
    """Stops a run of about `seconds` later and later, until it leaves the checkpoint that is wanted."""
    for power in range(-50, 3):
        checkpoint.unlink(missing_ok=True)
        quiet = subprocess.DEVNULL
        with subprocess.Popen([vmpf, *line.split()], cwd=checkpoint.parent, stdout=quiet, stderr=quiet) as child:
            time.sleep(1.15**power * seconds)
            child.send_signal(signal.SIGINT)
        if child.returncode and checkpoint.exists() and is_wanted(checkpoint):
            return
    sys.exit(f"no signal reached `vmpf {line}` at the right time: try again")


def record_fit(vmpf: Path, name: str, files: Path) -> dict[str, Any]:
    """The end of an unbroken run, and a checkpoint from the first half of another."""
    arguments, tolerance = FITS[name]
    whole = json.loads(run(vmpf, f"fit {arguments} -o {name}-whole.safetensors --json", files))
    checkpoint = files / f"{name}.safetensors"
    line, half = f"fit {arguments} -o {checkpoint.name}", whole["iterations"] / 2
    interrupt(vmpf, line, checkpoint, whole["fit_seconds"], lambda saved: 2 <= iterations_in(saved) <= half)
    keys = ["iterations", "method", "particles", "estimator"] if whole["converged"] is None else ["converged"]
    end = {key: whole[key] for key in [*keys, "params"]}
    return {"arguments": arguments, "stopped_at": iterations_in(checkpoint), "tolerance": tolerance, **end}


def record_sample(vmpf: Path, phase: str, whole: dict[str, Any], files: Path) -> dict[str, Any]:
    """The summary of the `whole` run, and a checkpoint from that phase of another."""
    checkpoint = files / f"{phase.lower()}.csv.checkpoint"
    line = f"sample {SAMPLE} -o {checkpoint.stem}"
    interrupt(vmpf, line, checkpoint, whole["seconds"], lambda saved: phase in run_in(saved)["sample"]["phase"])
    return {"arguments": SAMPLE, "checkpoint": checkpoint.name, "summary": whole["summary"]}


def write_inputs(vmpf: Path, files: Path) -> list[str]:
    """Returns each model with its data and a method."""
    gallery = re.findall(r"^(\w+)  ", run(vmpf, "init", files), re.MULTILINE)
    lines = []
    for name in gallery:
        run(vmpf, f"init {name}", files)
        [data] = files.glob(f"{name}.[cj]s*")
        lines.append(f"{name}.toml {data.name} --method {'kalman' if name in EXACT else 'smc'}")
    shutil.copy(ROOT / "tests/cases/files/nile.xlsx", files)
    for path in files.glob("*.csv"):
        if path.stat().st_size > 8000:
            path.write_text("".join(path.read_text().splitlines(keepends=True)[:13]))
    (files / "short.csv").write_text("".join((files / "nile.csv").read_text().splitlines(keepends=True)[:41]))
    for name, text in OWN_FILES.items():
        (files / name).write_text(text)
    for name, observation in FAMILIES.items():
        head = '[model]\nstate = 1\ninitial = "normal(0, 1)"\ntransition = "normal(0.8 * x, 0.5)"\n'
        (files / f"{name}.toml").write_text(f'{head}observation = "{observation}"\n')
    run(vmpf, f"fit {NILE} --schedule 0.05x20 -o finished.safetensors", files)
    return [*lines, *VALUES]


def check_every_flag_is_called(vmpf: Path, files: Path) -> None:
    for command in ("bound", "fit", "sample", "filter", "simulate", "bench", "devices", "init", "completions"):
        rows = re.findall(r"^ +(?:(-\w), )?(--[\w-]+)", run(vmpf, f"{command} -h", files), re.MULTILINE)
        used = {word.split("=")[0] for line in CALLS if line.startswith(command) for word in line.split()}
        if unused := {flag for row in rows for flag in row} - used - {"", "-h", "--help"}:
            sys.exit(f"no call gives `{command}` the flags {sorted(unused)}: add them to CALLS")


def main(vmpf: Path) -> None:
    version = run(vmpf, "--version", Path.cwd()).split()[1]
    files = ROOT / "tests/releases" / version / "files"
    files.mkdir(parents=True)  # A release is recorded once.
    check_every_flag_is_called(vmpf, files)
    lines = [f"bound {job} -n 8 --replicates 2 --precision f64" for job in write_inputs(vmpf, files)]
    posterior = json.loads(run(vmpf, f"sample {SAMPLE} --json", files))
    record = {
        "values": {line: json.loads(run(vmpf, f"{line} --json", files))["log_estimates"] for line in lines},
        "calls": {line: record_call(vmpf, line, files) for line in CALLS},
        "fits": {name: record_fit(vmpf, name, files) for name in FITS},
        "samples": {phase: record_sample(vmpf, phase, posterior, files) for phase in PHASES},
    }
    # An entry a line, to be read in a diff.
    parts = [
        f'"{part}": {{\n' + ",\n".join(f"  {json.dumps(key)}: {json.dumps(entries[key])}" for key in entries) + "\n}"
        for part, entries in record.items()
    ]
    (files.parent / "record.json").write_text("{\n" + ",\n".join(parts) + "\n}\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
