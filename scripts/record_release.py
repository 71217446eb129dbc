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
from pathlib import Path
from typing import Any

GALLERY = "nile seasonal counts bearings robust pound_dollar volatility volatility_triangular deep_markov".split()

OWN_FILES = {
    "guided.toml": """format = 1
[model]
state = 2
origin = "0"
transition = "mvnormal(A @ x + drift, chol = L)"
observation = "normal(signal, r)"
[params]
A = { file = "A.csv" }
L = { shape = ["X", "X"], value = 0.5, range = "cholesky" }
r = { value = 0.8, range = "positive" }
share = { value = 0.4, range = [0, 1] }
size = { value = 0.1, fixed = true }
[networks]
h = { layers = [1, 3, 2], activation = "tanh" }
[let]
signal = "x[0] + share * x[1]"
drift = "size * sin(x)"
guess = "normal(h(y), 2)"
[proposals]
default = "product(prior, guess)"
[data]
observed = ["v"]
sequence = "site"
""",
    "A.csv": "0.9,0.5\n0,0.3\n",
    "guided.csv": "site,v\na,0.3\na,1.1\na,\na,-0.4\nb,0.8\nb,0.2\nb,1.5\nc,-1\nc,-0.6\n",
    # No state depends on the one before, so a rounding that changes an ancestor changes nothing else.
    "memoryless.toml": """[model]
state = 1
initial = "normal(mu, q)"
transition = "normal(mu, q)"
observation = "poisson(exp(x))"
[params]
mu = 1
q = { value = 0.3, range = "positive" }
""",
    "few.csv": "count\n3\n0\n9\n4\n1\n12\n2\n5\n",
    "future.csv": "promotion\n0\n1\n",
    "tunes.toml": """[model]
state = 1
origin = "0"
transition = "normal(a * x, 1)"
observation = "bernoulli(logit = x + b)"
[params]
a = 0.5
b = -3
""",
    "tunes.json": '{"train": [[[60, 64], [], [62]], [[60], [67]]], "valid": [[[60]]], "test": [[[72], [71]]]}\n',
}

FAMILIES = {
    "student": "student_t(4, 3 + x, 2)",
    "overdispersed": "negative_binomial(mean = exp(x), size = 2)",
    "share": "binomial(12, sigmoid(x) / 2)",
    "odds": "binomial(12, logit = x)",
}

NILE = "nile.toml short.csv"
START = "--params finished.safetensors --set r=100 --seed 3 --columns volume --transform none"
RUN = "--proposal guided --resampling stratified --ess-threshold 0.5 --first-replicate 2 --precision f64 --threads 1"
# What every command that runs a filter takes.
SHARED = [
    f"{NILE} --method smc --particles 16 --replicates 2 {START} {RUN} --device cpu",
    f"{NILE} -n 16 --method ipf --proposal independent --permutations 2 --exclude year --device gpu --adapter=",
    f"{NILE} -n 8 --method dpf --epsilon 0.6 --tolerance 0.01 --device auto",
    "tunes.toml tunes.json -n 8 --split train",
]
# `< FILE` is standard input. Files named `out…` are recorded with standard output.
CALLS = [
    *(f"{command} {NILE}{flag}" for command in ("bound", "filter") for flag in ("", " --json")),
    f"fit {NILE} --json",
    f"bench {NILE} --json",
    *(f"{command} {flags} --json" for command in ("bound", "filter", "bench") for flags in SHARED),
    *(f"fit {flags} --schedule 0.01x2 --json" for flags in SHARED),
    *(f"bound {NILE} -n 8 --method {method} --json" for method in ("mpf", "iwvi", "kalman")),
    f"bound {NILE} -n 8 --method tmc --proposal independent --precision f16 --json -o out.json",
    *(f"bound {NILE} -n 8 --resampling {kind} --json" for kind in ("systematic", "multinomial", "residual")),
    *(f"bound {NILE} -n 8 --transform {kind} --precision f32 --json" for kind in ("log", "diff", "log-returns")),
    *(f"bound tunes.toml tunes.json -n 8 --split {split} --json" for split in ("valid", "test")),
    f"bound {NILE} --gradient --json",
    f"bound {NILE} -n 8 --gradient unbiased --resampling inverse-cdf --json --output out.json",
    f"bound {NILE} -n 8 --gradient score --fix r --replicates 1 --json",
    "bound guided.toml guided.csv --gradient biased --json",
    f"fit {NILE} --gradient biased --fix r --schedule 0.01x3 --clip 5 --replicates 2 --history out.csv --plot a.svg",
    f"fit {NILE} --schedule 0.01x3 --output new.safetensors --resume --checkpoint-every 5 --json",
    "fit tunes.toml tunes.json --schedule 0.01x2 --batch 2 -o new.safetensors --history out.csv --json",
    *(f"filter {NILE} --smooth --forecast 2{flag}" for flag in ("", " --json", " --method kalman --json")),
    *(f"filter {NILE} --paths 2{flag}" for flag in ("", " --json")),
    f"filter {NILE} --paths 2 --paths-output out-paths.csv --output out.csv --plot a.png",
    "filter counts.toml counts.csv --forecast 2 --future future.csv -o out.csv",
    *(f"filter guided.toml guided.csv{flag}" for flag in ("", " --json", " --paths 1")),
    *(f"filter nile.toml -{flag} < short.csv" for flag in ("", " --json", " --method kalman")),
    *(f"simulate nile.toml --steps 3{flag}" for flag in ("", " --json")),
    f"simulate nile.toml --data short.csv {START} -o out.csv",
    "simulate counts.toml --data counts.csv --exclude date --json --output out.json",
    "simulate guided.toml --steps 3",
    "simulate tunes.toml --data tunes.json --split train",
    f"bench {NILE} -n 8,16 --gradient --fix r --plot a.svg --json --output out.json",
    "bench --device cpu -n 128 --budget 2 --json -o out.json",
    *(f"devices{flag}" for flag in ("", " --json", " --json -o out.json", " --json --output out.json")),
    "init",
    *(f"completions {shell}" for shell in ("bash", "elvish", "fish", "powershell", "zsh")),
]

# Each fit's arguments, and how closely its parameters must repeat. In f32 a rounding soon changes an
# ancestor, and from there on the Nile's fit has other noise.
FITS = {
    "flagged": (f"{NILE} --method smc -n 32 --gradient biased --precision f64 --schedule 0.01x1500,0.003x500", 1e-7),
    "guided": ("guided.toml guided.csv --precision f64 --schedule 0.002x600 --batch 2 --clip 9 --seed 5", 1e-7),
    "validated": ("tunes.toml tunes.json -n 16 --precision f64 --schedule 0.003x60", 1e-7),
    "bare": (NILE, 0.02),
    "bare-memoryless": ("memoryless.toml few.csv", 1e-4),
}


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


def form_of(text: str, is_table: bool) -> Any:
    """JSON's types by path, or a table's header. Text for people has no form to keep."""
    if not text.startswith("{"):
        return text.splitlines()[0] if text and is_table else None
    kinds: dict[str, set[str]] = {}
    for document in text.splitlines() if text.count("\n{") else [text]:
        kinds_in(json.loads(document), "", kinds)
    return {path: " ".join(sorted(names)) for path, names in kinds.items() if path}


def record_call(vmpf: Path, line: str, files: Path) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(shutil.copytree(files, temporary, dirs_exist_ok=True))
        forms = {"-": form_of(run(vmpf, line, folder), line.startswith(("filter", "simulate")))}
        forms |= {path.name: form_of(path.read_text(), True) for path in sorted(folder.glob("out*"))}
        return {name: form for name, form in forms.items() if form}


def iterations_in(checkpoint: Path) -> int:
    contents = checkpoint.read_bytes()
    header = json.loads(contents[8 : 8 + int.from_bytes(contents[:8], "little")])
    return int(json.loads(header["__metadata__"]["vmpf"])["resume"]["counters"]["iterations"])


def record_fit(vmpf: Path, name: str, files: Path) -> dict[str, Any]:
    """The end of an unbroken run, and a checkpoint from the first half of another."""
    arguments, tolerance = FITS[name]
    whole = json.loads(run(vmpf, f"fit {arguments} -o {name}-whole.safetensors --json", files))
    checkpoint = files / f"{name}.safetensors"
    for share in (0.05, 0.1, 0.2, 0.3, 0.5, 0.8, 1.2):
        checkpoint.unlink(missing_ok=True)
        command = [str(vmpf), "fit", *arguments.split(), "-o", checkpoint.name]
        with subprocess.Popen(command, cwd=files, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as child:
            time.sleep(share * whole["fit_seconds"])
            child.send_signal(signal.SIGINT)
        if checkpoint.exists() and 2 <= iterations_in(checkpoint) <= whole["iterations"] / 2:
            end = {key: whole[key] for key in ("iterations", "method", "particles", "estimator", "params")}
            return {"arguments": arguments, "stopped_at": iterations_in(checkpoint), "tolerance": tolerance, **end}
    sys.exit(f"no signal reached the fit `{name}` in its first half: try again")


def write_inputs(vmpf: Path, files: Path) -> list[str]:
    """Returns each model with its data."""
    for name in GALLERY:
        run(vmpf, f"init {name}", files)
    pairs = [f"{name}.toml {path.name}" for name in GALLERY for path in files.glob(f"{name}.[cj]s*")]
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
    own = ["guided.toml guided.csv", "tunes.toml tunes.json", *(f"{name}.toml few.csv" for name in FAMILIES)]
    return [*pairs, *own, f"{NILE} --params finished.safetensors"]


def check_every_flag_is_called(vmpf: Path, files: Path) -> None:
    for command in ("bound", "fit", "filter", "simulate", "bench", "devices", "init", "completions"):
        rows = re.findall(r"^ +(?:(-\w), )?(--[\w-]+)", run(vmpf, f"{command} -h", files), re.MULTILINE)
        used = {word.split("=")[0] for line in CALLS if line.startswith(command) for word in line.split()}
        if unused := {flag for row in rows for flag in row} - used - {"", "-h", "--help"}:
            sys.exit(f"no call gives `{command}` the flags {sorted(unused)}: add them to CALLS")


def main(vmpf: Path) -> None:
    version = run(vmpf, "--version", Path.cwd()).split()[1]
    files = Path(__file__).resolve().parents[1] / "tests/releases" / version / "files"
    files.mkdir(parents=True)  # A release is recorded once.
    check_every_flag_is_called(vmpf, files)
    lines = [f"bound {pair} --method smc -n 8 --replicates 2 --precision f64" for pair in write_inputs(vmpf, files)]
    record = {
        "values": {line: json.loads(run(vmpf, f"{line} --json", files))["log_estimates"] for line in lines},
        "calls": {line: record_call(vmpf, line, files) for line in CALLS},
        "fits": {name: record_fit(vmpf, name, files) for name in FITS},
    }
    # An entry a line, to be read in a diff.
    parts = [
        f'"{part}": {{\n' + ",\n".join(f"  {json.dumps(key)}: {json.dumps(entries[key])}" for key in entries) + "\n}"
        for part, entries in record.items()
    ]
    (files.parent / "record.json").write_text("{\n" + ",\n".join(parts) + "\n}\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
