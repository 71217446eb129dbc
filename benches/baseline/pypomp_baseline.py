"""pypomp's bootstrap filter on its own model of cholera in Dhaka. Prints the median time of warm runs.

pypomp_baseline.py PARTICLES RUNS
"""

import json
import statistics
import sys
import time

import jax
from pypomp.models import dhaka


def main() -> None:
    particles, runs = int(sys.argv[1]), int(sys.argv[2])
    model = dhaka()
    seconds = []
    for run in range(runs + 1):  # The first run compiles the filter.
        start = time.perf_counter()
        model.pfilter(J=particles, key=jax.random.key(run))
        seconds.append(time.perf_counter() - start)
    estimate = float(model.results()["logLik"].iloc[0])
    print(json.dumps({"log_likelihood": estimate, "seconds": statistics.median(seconds[1:])}))


if __name__ == "__main__":
    main()
