"""Writes tests/fixtures/chain-diagnostics.json: seeded chains, with ArviZ's R-hat and effective sample sizes.

Run: PYTHON_ENVIRONMENT=python-arviz scripts/with-python scripts/arviz-requirements.txt scripts/chain_diagnostics.py
"""

import json
from pathlib import Path

import numpy as np
from arviz_stats.base import array_stats
from numpy.typing import NDArray

Chains = NDArray[np.float64]
RANDOM = np.random.default_rng(0)


def autoregression(chains: int, draws: int, memory: float) -> Chains:
    values = RANDOM.standard_normal((chains, draws))
    for draw in range(1, draws):
        values[:, draw] = memory * values[:, draw - 1] + np.sqrt(1 - memory**2) * values[:, draw]
    return values


def sticky(chains: int, draws: int) -> Chains:
    """Each value stays for a while, as under Metropolis-Hastings."""
    moves = np.where(RANDOM.random((chains, draws)) < 0.3, np.arange(draws), 0)
    return np.take_along_axis(RANDOM.standard_normal((chains, draws)), np.maximum.accumulate(moves, axis=1), axis=1)


CASES = {
    "independent": autoregression(4, 60, 0),
    "slow, of odd length": autoregression(4, 151, 0.9),
    "antithetic": autoregression(2, 100, -0.8),
    "with ties": sticky(4, 120),
    "heavy tails": autoregression(3, 80, 0.5) / autoregression(3, 80, 0.5),
    "one chain apart": autoregression(4, 50, 0.3) + np.array([[0], [0], [0], [2]]),
    "one chain wider": autoregression(4, 50, 0.3) * np.array([[1], [1], [1], [4]]),
    "drifting": autoregression(2, 64, 0.2) + np.linspace(0, 3, 64),
    "short": autoregression(4, 11, 0.5),
    "shortest": autoregression(4, 4, 0),
}


def record(name: str, chains: Chains) -> str:
    chains = chains.round(3)
    figures = {
        "mean": chains.mean(),
        "sd": chains.std(ddof=1),
        "q05": np.quantile(chains, 0.05),
        "ess": array_stats.ess(chains, method="bulk"),
        "ess_tail": array_stats.ess(chains, method="tail", prob=(0.05, 0.95)),
        "r_hat": array_stats.rhat(chains, method="rank"),
    }
    case = {"name": name, **{key: float(value) for key, value in figures.items()}, "chains": chains.tolist()}
    return json.dumps(case, separators=(",", ":"))


if __name__ == "__main__":
    path = Path(__file__).resolve().parent.parent / "tests" / "fixtures" / "chain-diagnostics.json"
    path.write_text("[\n" + ",\n".join(record(name, chains) for name, chains in CASES.items()) + "\n]\n")
