"""statsmodels' fit of the airline model, with its standard errors. Prints the maximum and the time of a warm fit.

statsmodels_baseline.py DATA
"""

import json
import sys
import time

import numpy as np
from statsmodels.tsa.statespace.structural import UnobservedComponents


def main() -> None:
    passengers = np.log(np.loadtxt(sys.argv[1], delimiter=",", skiprows=1, usecols=-1))
    seconds = []
    for _ in range(4):
        start = time.perf_counter()
        model = UnobservedComponents(passengers, "local linear trend", seasonal=12, use_exact_diffuse=True)
        fit = model.fit(disp=False)
        errors = fit.bse
        seconds.append(time.perf_counter() - start)
    print(json.dumps({"log_likelihood": fit.llf, "errors": list(errors), "seconds": float(np.median(seconds[1:]))}))


if __name__ == "__main__":
    main()
