"""The `particles` package's bootstrap filter on the pound/dollar model. Prints each run's log p-hat and time.

particles_baseline.py DATA PARTICLES RUNS [--qmc]
"""

import json
import sys
import time

import numpy as np
import particles
from particles import state_space_models as ssm


def main() -> None:
    returns = np.loadtxt(sys.argv[1], delimiter=",", skiprows=1, usecols=-1)
    count, runs, qmc = int(sys.argv[2]), int(sys.argv[3]), "--qmc" in sys.argv
    model = ssm.StochVol(mu=-0.9183, rho=0.9743, sigma=0.1697)
    np.random.seed(0)
    estimates, seconds = [], []
    for _ in range(runs + 1):  # The first run compiles the resampler.
        start = time.perf_counter()
        run = particles.SMC(fk=ssm.Bootstrap(ssm=model, data=returns), N=count, qmc=qmc, collect="off")
        run.run()
        seconds.append(time.perf_counter() - start)
        estimates.append(float(run.logLt))
    print(json.dumps({"log_estimates": estimates[1:], "seconds": float(np.median(seconds[1:]))}))


if __name__ == "__main__":
    main()
