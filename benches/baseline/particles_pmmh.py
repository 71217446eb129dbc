"""The `particles` package's PMMH on the pound/dollar posterior. Prints its draws and their time.

particles_pmmh.py DATA PARTICLES ITERATIONS

It is tuned at no cost: it starts at the posterior's mean, and its random walk has the posterior's covariance.
"""

import json
import sys
import time

import numpy as np
from particles import distributions, mcmc
from particles import state_space_models as ssm

NAMES = ["mu", "rho", "sigma"]
MEANS, SDS = (-0.867, 0.9753, 0.1720), np.array([0.3, 0.0129, 0.0364])
CORRELATIONS = np.array([[1, 0.25, -0.17], [0.25, 1, -0.71], [-0.17, -0.71, 1]])


def main() -> None:
    returns = np.loadtxt(sys.argv[1], delimiter=",", skiprows=1, usecols=-1)
    laws = [distributions.Normal(0, 2), distributions.Uniform(-1, 1), distributions.LogNormal(-2, 1)]
    prior = distributions.StructDist(dict(zip(NAMES, laws, strict=True)))
    covariance = 2.38**2 / len(NAMES) * CORRELATIONS * np.outer(SDS, SDS)
    np.random.seed(0)
    for iterations in [2, int(sys.argv[3])]:  # The first run compiles the resampler.
        sampler = mcmc.PMMH(
            niter=iterations,
            ssm_cls=ssm.StochVol,
            prior=prior,
            data=returns,
            Nx=int(sys.argv[2]),
            theta0=np.array([MEANS], dtype=prior.dtype),
            adaptive=False,
            rw_cov=covariance,
        )
        start = time.perf_counter()
        sampler.run()
        seconds = time.perf_counter() - start
    draws = {name: sampler.chain.theta[name].tolist() for name in NAMES}
    print(json.dumps({"draws": draws, "acceptance": sampler.acc_rate, "seconds": seconds}))


if __name__ == "__main__":
    main()
