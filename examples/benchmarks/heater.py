"""A process model of a measured heater, by each estimator in a process of its own.

The file is four hours of a Temperature Control Lab, logged by J. D. Hedengren.
"""

import subprocess
import sys
import time

import sksysid
from sksysid import logs
from sksysid.metrics import fit_percent
from sksysid.models import ProcessModel

ESTIMATORS = {
    "PEM, simulation": (sksysid.PEMSteadyState, {"focus": "simulation"}),
    "PEM, prediction": (sksysid.PEMSteadyState, {}),
    "time-varying": (sksysid.GVITimeVarying, {}),
    "steady-state": (sksysid.GVISteadyState, {}),
    "convolution": (sksysid.GVIConvSmoother, {}),
}
N_TRAIN = 10_000


def report(path, name):
    u, y = logs.read_csv(path, inputs="Q1", outputs="T1", time=False)
    make, settings = ESTIMATORS[name]
    started = time.perf_counter()
    fit = make(model=ProcessModel(), **settings).fit(u[:N_TRAIN], y[:N_TRAIN])
    seconds = time.perf_counter() - started
    values = ", ".join(
        " and ".join(f"{value:.4g}" for value in own.flat)
        for own in fit.params_.values()
    )
    held_out = fit_percent(y[N_TRAIN:], fit.predict(u)[N_TRAIN:])
    print(f'"{name}", {values}, {held_out:.1f}, {seconds:.1f}')


if __name__ == "__main__":
    if len(sys.argv) == 3:
        report(*sys.argv[1:])
    elif len(sys.argv) == 2:
        for name in ESTIMATORS:
            subprocess.run([sys.executable, *sys.argv, name], check=True)
    else:
        sys.exit("Pass the path of the heater's CSV file.")
