"""
A building's thermal model
==========================

The thermal resistances and capacities of a small building, from a heating test.

Usage::

    python examples/building_rc.py PATH

PATH is a CSV file: a header, then half-hourly rows of outdoor temperature (°C), heating
power (W), solar irradiance (W/m²) and indoor temperature (°C). The example was written
for the Armadillo Box record that LOCIE, Université Savoie Mont Blanc, publishes with
pySIP.
"""

import argparse

import numpy as np

from sksysid import GVIConvSmoother, GVISteadyState, GVITimeVarying, PEMSteadyState
from sksysid.metrics import fit_percent
from sksysid.models import LinearGreyBox, Param


def matrices(p):
    """The states are the temperatures of the walls and of the indoor air."""
    outer, inner = 1 / p["R_outer"], 1 / p["R_inner"]
    capacities = p["C_wall"], p["C_air"]
    flows = [[-outer - inner, inner], [inner, -inner]]
    sources = [[outer, 0.0, p["solar_wall"]], [0.0, 1.0, p["solar_air"]]]
    A = [[entry / c for entry in row] for row, c in zip(flows, capacities)]
    B = [[entry / c for entry in row] for row, c in zip(sources, capacities)]
    return A, B, [[0.0, 1.0]], [[0.0, 0.0, 0.0]]


# Orders of magnitude, in K/W, J/K and m².
MODEL = LinearGreyBox(
    matrices,
    params={
        "R_outer": Param(1e-2, lower=0.0),
        "R_inner": Param(1e-3, lower=0.0),
        "C_wall": Param(1e7, lower=0.0),
        "C_air": Param(1e6, lower=0.0),
        "solar_wall": 0.0,
        "solar_air": 0.0,
    },
    dt=1800.0,
)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path")
    table = np.loadtxt(parser.parse_args().path, delimiter=",", skiprows=1)
    table = table[:-1]  # the record ends in a jump of the sensor
    u, y, split = table[:, :3], table[:, 3], int(0.7 * len(table))

    estimators = {
        "GVITimeVarying": GVITimeVarying(model=MODEL),
        "GVISteadyState": GVISteadyState(model=MODEL),
        "GVIConvSmoother": GVIConvSmoother(model=MODEL),
        "PEM, prediction": PEMSteadyState(model=MODEL),
        "PEM, simulation": PEMSteadyState(model=MODEL, focus="simulation"),
    }
    print(f"{'':18}{'test fit, %':>12}{'heat loss, W/K':>18}")
    for name, estimator in estimators.items():
        estimator.fit(u[:split], y[:split])
        x0 = estimator.estimate_initial_state(u[split:], y[split:])
        fit = np.mean(fit_percent(y[split:], estimator.predict(u[split:], x0=x0)))
        # The two resistances come first in params, and so in params_cov_.
        resistance = estimator.params_["R_outer"] + estimator.params_["R_inner"]
        std = np.sqrt(estimator.params_cov_[:2, :2].sum()) / resistance**2
        print(f"{name:18}{fit:12.1f}{1 / resistance:12.1f} ± {std:.1f}", flush=True)
    print(estimators["GVITimeVarying"].summary())


if __name__ == "__main__":
    main()
