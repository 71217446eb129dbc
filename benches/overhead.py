"""Times what a call of `vmpf.Filter` costs beyond its filter. It needs the package, built for release.

One observation under the Kalman filter is almost no work, so the whole call bounds the overhead from above.
"""

import timeit
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import vmpf

ROOT = Path(__file__).parents[1]
TARGET_MICROSECONDS = 50


def microseconds(call: Callable[[], object]) -> float:
    call()
    return min(timeit.repeat(call, number=1000, repeat=7)) * 1e3


def main() -> None:
    model = vmpf.Model.from_file(ROOT / "models" / "nile.toml")
    flow = np.loadtxt(ROOT / "data" / "nile.csv", delimiter=",", skiprows=1, usecols=1)
    print("| Job | `log_likelihood` | `value_and_gradient` |\n|---|---|---|")
    for title, f, is_overhead in [
        ("One observation, Kalman", vmpf.Filter(model, flow[:1], method="kalman"), True),
        ("The Nile, Kalman", vmpf.Filter(model, flow, method="kalman"), False),
    ]:
        cells = []
        for method in (f.log_likelihood, f.value_and_gradient):
            time = microseconds(partial(method, f.start))
            verdict = f" (target {TARGET_MICROSECONDS}{', missed' * (time > TARGET_MICROSECONDS)})"
            cells.append(f"{time:.0f} µs{verdict * is_overhead}")
        print(f"| {title} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
