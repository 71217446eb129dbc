"""What the tests share. They run in the repository's root, against the installed package."""

import json
import subprocess
import sysconfig
from pathlib import Path

import pandas as pd
import pytest
import vmpf

ROOT = Path(__file__).parents[2]


@pytest.fixture(autouse=True)
def in_root(monkeypatch):
    monkeypatch.chdir(ROOT)


@pytest.fixture(scope="session")
def executable():
    return str(Path(sysconfig.get_path("scripts"), "vmpf"))


@pytest.fixture(scope="session")
def command(executable):
    """The JSON of a command line."""

    def run(line, *more):
        done = subprocess.run([executable, *line.split(), *map(str, more), "--json"], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    return run


@pytest.fixture(scope="session")
def numbers():
    """A result's JSON, without what may differ from run to run or is worded for people."""

    def of(result):
        report = result if isinstance(result, dict) else result.to_dict()
        kept = {key: report[key] for key in report.keys() - {"seconds", "fit_seconds", "notes", "device"}}
        return {**kept, "warnings": [{**entry, "message": None} for entry in report["warnings"]]}

    return of


@pytest.fixture(scope="session")
def nile():
    return vmpf.Model.from_file(ROOT / "models/nile.toml")


@pytest.fixture
def flow():
    return pd.read_csv(ROOT / "data/nile.csv", index_col="year")


@pytest.fixture(scope="session")
def walk():
    """The Nile's model, for any columns and with time that counts."""
    transition = "normal(x, q * sqrt(dt))"
    return vmpf.Model(
        {
            "model": {
                "state": 1,
                "initial": "normal(1100, 200)",
                "transition": transition,
                "observation": "normal(x, 122.878)",
            },
            "params": {"q": 38.329},
        }
    )
