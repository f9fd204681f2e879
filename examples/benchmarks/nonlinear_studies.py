"""``NonlinearModel`` under process noise, and on ever longer records.

    python examples/benchmarks/nonlinear_studies.py noise
    python examples/benchmarks/nonlinear_studies.py scale N_SAMPLES

The plant is a resonance ahead of a saturating sensor. Times are processor seconds.
"""

import argparse
import resource
import time
import warnings

import numpy as np
from scipy import signal

from sksysid import GVIConvSmoother, GVISteadyState, GVITimeVarying, PEMSteadyState
from sksysid.models import NonlinearModel

ESTIMATORS = {
    "simulation": lambda **own: PEMSteadyState(focus="simulation", **own),
    "prediction": PEMSteadyState,
    "varying": GVITimeVarying,
    "steady": GVISteadyState,
    "conv": GVIConvSmoother,
}


def record(n_samples, process_noise, seed):
    """Return the input, the measured output, and the output with no noise at all."""
    test, load, noise = np.random.default_rng(seed).standard_normal((3, n_samples))
    u = signal.lfilter([0.6], [1, -0.8], test)

    def plant(drive):
        return np.tanh(signal.lfilter([0, 0.1, 0.08], [1, -1.55, 0.7], drive))

    return u, plant(u + process_noise * load) + 0.02 * noise, plant(u)


def fitted_row(name, structure, train, fresh):
    estimator = ESTIMATORS[name](n_states=2, model=NonlinearModel(structure=structure))
    began = time.process_time()
    with warnings.catch_warnings(record=True, action="always") as caught:
        estimator.fit(*train[:2])
        seconds, (u, _, clean) = time.process_time() - began, fresh
        error = np.sqrt(np.mean((estimator.predict(u) - clean)[50:] ** 2)) / clean.std()
    return (
        f"{name}, {structure}: error {100 * error:.2f} %, {seconds:.0f} s, "
        f"{estimator.n_iter_} steps, {len(caught)} warnings"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["noise", "scale"])
    parser.add_argument("n_samples", type=int, nargs="?", default=3000)
    parser.add_argument("--estimators", nargs="+", default=["simulation", "steady"])
    parser.add_argument("--structure", default="general")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1000, 1001, 1002])
    arguments = parser.parse_args()
    fresh = record(3000, 0.0, 0)
    if arguments.study == "scale":
        train = record(arguments.n_samples, 0.0, arguments.seeds[0])
        print(fitted_row("simulation", arguments.structure, train, fresh))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        return print(f"peak memory {peak / 1024:.0f} MiB")
    for seed in arguments.seeds:
        train = record(arguments.n_samples, 1.5, seed)
        for name in arguments.estimators:
            print(seed, fitted_row(name, arguments.structure, train, fresh), flush=True)


if __name__ == "__main__":
    main()
