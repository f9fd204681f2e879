"""
From a test plan to a filter in C
=================================

A heater needs a model, and a filter that runs on its controller. Plan the test, fit and
compare some models, try a loop against the uncertainty, save the best, tune its filter,
and compile that.
"""

import shutil
import subprocess
import tempfile
from pathlib import Path

import control
import matplotlib.pyplot as plt
import numpy as np
from scipy import signal

import sksysid
from sksysid import PEMSteadyState, diagnostics, signals
from sksysid.models import PolynomialModel, ProcessModel

# %%
# The plant
# ---------
# A simulated heater stands in for yours. It has two lags and a dead time, the room's
# temperature wanders, and it is logged once a second.

rng, folder = np.random.default_rng(0), Path(tempfile.mkdtemp())


def run_test(power):
    poles = np.exp(-1 / np.array([40.0, 8.0]))
    heat = signal.lfilter(
        [0] * 6 + [0.6 * np.prod(1 - poles)], np.poly(poles), power - 50
    )
    return (
        55
        + heat
        + rng.normal(0, 0.01, len(power)).cumsum()
        + rng.normal(0, 0.1, len(power))
    )


# %%
# Plan the test
# -------------
# A short first test gives a rough model. That foretells the errors which each longer
# test would leave, within the same limits on the power. They are only as good as that
# model's noise, and a short test shows little of a drift.

first = 50 + 5 * signals.prbs(600, band=(0.02, 0.15), random_state=0)
two_lags = ProcessModel(2, zero=False, integrator=False, underdamped=False)
rough = PEMSteadyState(model=two_lags).fit(first, run_test(first))
plans = {
    "quick bits": 50 + 10 * signals.prbs(2000, random_state=0),
    "slow bits": 50 + 10 * signals.prbs(2000, band=(0.005, 0.1), random_state=0),
    "multisine": 50 + 10 * signals.multisine(2000, band=(0.005, 0.2), random_state=0),
}
for name, plan in plans.items():
    errors = diagnostics.planned_errors(rough, plan)
    print(f"{name:11} would leave the gain within ± {errors['gain'].item():.4f}")

# %%
# Fit and compare
# ---------------
# The slow bits serve best. The candidates are judged on a record that none has seen.
# The drift would decide a free simulation, so they predict 20 seconds ahead. They do
# about as well, and two lags need the fewest parameters.

u = plans["slow bits"]
y = run_test(u)
candidates = {
    "impulse response": PEMSteadyState(model=PolynomialModel(nb="auto")).fit(u, y),
    "two lags": PEMSteadyState(model=two_lags).fit(u, y),
    "black box": PEMSteadyState().fit(u, y),
}
best = candidates["two lags"]
print(f"The test left it within ± {best.params_std_['gain'].item():.4f}")

fresh = plans["multisine"][:600]
measured = run_test(fresh)
comparison = diagnostics.compare(candidates, fresh, measured, horizon=20)
print(comparison)
comparison.plot()
plt.show()

# %%
# Try a controller against the uncertainty
# ----------------------------------------
# Each drawn model is one that the data would allow as well.

pi = control.tf([2.0, -2.0 * (1 - 1 / 40)], [1, -1], 1.0)
peaks = [
    control.step_response(
        control.feedback(own.to_control() * pi), np.arange(400.0)
    ).outputs.max()
    for own in diagnostics.sample_models(best, 30, random_state=0)
]
print(f"The loop's step response peaks at {min(peaks):.3f} to {max(peaks):.3f}")

# %%
# Save it, and tune its filter
# ----------------------------
# The file holds no code and no training rows. The controller's own sensor is noisier
# than the one of the test, so the filter is told that.

sksysid.save(best, folder / "heater.sksysid")
running = sksysid.load(folder / "heater.sksysid").make_filter(measurement_noise=0.5**2)
noisy = measured + rng.normal(0, 0.5, len(measured))
filtered = [running.update(*sample) for sample in zip(fresh, noisy)]

# %%
# Run it in C
# -----------
# ``to_c`` writes ``heater.c`` and ``heater.h``. This program reads a sample from each
# line, and prints the filtered temperature.

running.to_c(folder / "heater.c")
(folder / "main.c").write_text(r"""
#include <stdio.h>
#include "heater.h"

int main(void)
{
    heater filter;
    double power, temperature;
    heater_init(&filter);
    while (scanf("%lf %lf", &power, &temperature) == 2) {
        heater_update(&filter, &power, &temperature);
        printf("%.15g\n", filter.y[0]);
    }
    return 0;
}
""")
if shutil.which("cc"):
    build = "cc -std=c99 -O2 main.c heater.c -lm -o heater"
    subprocess.run(build.split(), cwd=folder, check=True)
    lines = "\n".join(f"{a} {b}" for a, b in zip(fresh, noisy))
    printed = subprocess.check_output(folder / "heater", input=lines, text=True)
    in_c = np.array(printed.split(), float)
    print(f"C and Python differ by {np.abs(in_c - filtered).max():.0e} at most")
else:
    print("There is no cc here, so the C was written but not run.")
