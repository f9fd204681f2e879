"""The running filter as C: its step time, and its accuracy in single precision.

python examples/benchmarks/c_filters.py

It needs the system's ``cc``, and CasADi for the cell. The tests use `Compiled` too.
"""

import ctypes
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

from sksysid import GVISteadyState, PEMSteadyState
from sksysid.datasets import make_linear_system

FLAGS = "-std=c99 -pedantic -Wall -Wextra -Wshadow -Wdouble-promotion -Werror -O2"
DRIVER = """
#include <string.h>
#include "plant.h"
int run(long n_rows, int nu, int ny, int nx, const plant_real *u, const plant_real *y,
        plant_real *x, plant_real *variance, plant_real *outputs)
{
    static plant filter;
    int n_refused = 0;
    plant_init(&filter);
    for (long k = 0; k < n_rows; k++) {
        n_refused -= plant_update(&filter, u + k * nu, y + k * ny);
        memcpy(x + k * nx, &filter, nx * sizeof *x);
        memcpy(variance + k * nx, filter.variance, nx * sizeof *x);
        memcpy(outputs + k * ny, filter.y, ny * sizeof *x);
    }
    return n_refused;
}
"""


class Compiled:
    """A filter's C, run on whole records."""

    def __init__(self, running, folder, dtype="float64"):
        self.dtype, self.n_states = dtype, len(running.state_)
        folder = Path(tempfile.mkdtemp(dir=folder))
        running.to_c(folder / "plant.c", dtype=dtype)
        (folder / "run.c").write_text(DRIVER)
        command = f"cc {FLAGS} -shared -fPIC plant.c run.c -lm -o plant.so"
        subprocess.run(command.split(), cwd=folder, check=True)
        self.library = ctypes.CDLL(str(folder / "plant.so"))

    def __call__(self, u, y):
        """Return the states, their variances, and the outputs without their noise."""
        u, y = (np.array(a, self.dtype, order="C").reshape(len(y), -1) for a in (u, y))
        found = [*np.ones((2, len(y), self.n_states), self.dtype), np.ones_like(y)]
        arrays = [own.ctypes.data_as(ctypes.c_void_p) for own in (u, y, *found)]
        sizes = ctypes.c_long(len(y)), u.shape[1], y.shape[1], self.n_states
        began = time.perf_counter()
        self.n_refused = self.library.run(*sizes, *arrays)
        self.seconds = time.perf_counter() - began
        return found


def linear():
    data = make_linear_system(
        10**6, n_states=4, n_inputs=2, n_outputs=2, random_state=3
    )
    estimator = PEMSteadyState(4).fit(data.u[:5000], data.y[:5000])
    return estimator.make_filter(), data.u, data.y


def cell():
    """Its record is run forwards, and then again and again from where it ended."""
    import curves

    rig, params, settings, _ = curves.cell(300)
    estimator = GVISteadyState(model=rig.model(params, **settings)).fit(rig.u, rig.y)
    tuning = {"P0": [0.04, 1e-6, 1e-6], "process_noise": [1e-10, 1e-10, 1e-10]}
    running = estimator.make_filter([0.78, 0.0, 0.0], **tuning)
    u = np.tile(np.vstack([rig.u[1], rig.u[1][::-1] * [-1, 1]]), (125, 1))
    y = estimator.predict(u) + np.random.default_rng(0).normal(0, 0.001, len(u))
    return running, u, y


def main():
    for study in linear, cell:
        running, u, y = study()
        with tempfile.TemporaryDirectory() as folder:
            double, single = (
                Compiled(running, folder, k) for k in ("float64", "float32")
            )
            x, rounded = double(u, y)[0], single(u, y)[0]
        began, states = time.perf_counter(), []
        for row in zip(u[:2000], y):
            running.update(*row)
            states.append(running.state_)
        python = (time.perf_counter() - began) / 2000
        spread = np.abs(rounded - x)[100:].max(axis=0) / x.std(axis=0)
        print(
            f"{study.__name__}: {double.seconds:.2f} µs a step in float64, "
            f"{single.seconds:.2f} in float32, {1e6 * python:.0f} in Python. float64 "
            f"is within {np.abs(x[:2000] - states).max():.1e} of Python. Over a "
            f"million steps float32 is within {spread.max():.1e} of a state's spread."
        )
        if study is cell:
            charge = 0.98 - (u[:, 0].cumsum() - u[:, 0]) / 2500
            errors = np.abs(x[:, 0] - charge)
            print(
                "Begun 0.2 off, the charge is last 0.01 off at row",
                np.flatnonzero(np.append(0.2, errors) > 0.01)[-1],
            )


if __name__ == "__main__":
    main()
