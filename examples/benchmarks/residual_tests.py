"""How often the residual tests reject the right model, and one of too low an order.

Usage: python examples/benchmarks/residual_tests.py [RUNS]
"""

import sys
import warnings

import numpy as np
from scipy import signal

from sksysid import GVISteadyState, PEMSteadyState
from sksysid.diagnostics import input_correlation_test, whiteness_test

N_SAMPLES = 1000
A = np.array([[0.8, 0.4], [-0.4, 0.8]])
C = np.array([[1.0, 0.0], [0.7, 0.7]])
CASES = {  # estimator, inputs, outputs
    "1 input, 1 output": (PEMSteadyState(2), 1, 1),
    "2 inputs, 2 outputs": (GVISteadyState(2), 2, 2),
    "time series": (PEMSteadyState(2), 0, 1),
    "1 state for 2": (PEMSteadyState(1), 1, 1),
}


def simulate(rng, n_inputs, n_outputs):
    u = signal.lfilter([1], [1, -0.5], rng.normal(size=(N_SAMPLES, n_inputs)), axis=0)
    drive = u @ np.eye(n_inputs, 2) + rng.normal(0, 0.3, (N_SAMPLES, 2))
    y = signal.dlsim((A, np.eye(2), C, np.zeros((2, 2)), 1), drive)[1][:, :n_outputs]
    return u if n_inputs else None, y + rng.normal(0, 0.3, y.shape)


def main(n_runs):
    warnings.simplefilter("ignore")
    print(f"Per cent of {n_runs} records rejected at the 5 % level")
    print(f"{'':22}{'whiteness':>16}{'inputs':>16}\n{'':22}" + "   train   fresh" * 2)
    for name, (estimator, n_inputs, n_outputs) in CASES.items():
        rng, p_values = np.random.default_rng(0), []
        tests = [whiteness_test, input_correlation_test][: 2 if n_inputs else 1]
        for _ in range(n_runs):
            estimator.fit(*simulate(rng, n_inputs, n_outputs))
            u, y = simulate(rng, n_inputs, n_outputs)
            p_values.append(
                [
                    test(estimator, *data).p_value
                    for test in tests
                    for data in [(), (u, y)]
                ]
            )
        rates = 100 * np.mean(np.less(p_values, 0.05), axis=0)
        print(f"{name:22}" + "".join(f"{rate:8.1f}" for rate in rates), flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 300)
