"""What every fit's response test says of measured records, and what it costs.

    python examples/benchmarks/response_tests.py records FOLDER
    python examples/benchmarks/response_tests.py cost

FOLDER is as for real_records.py. A linear PEMSteadyState is fitted with either focus,
and simulates the held-out rows from a least-squares first state.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import real_records

from sksysid import GVIConvSmoother, GVITimeVarying, PEMSteadyState
from sksysid.datasets import make_linear_system, make_quadrotor
from sksysid.diagnostics import response_test
from sksysid.metrics import fit_percent
from sksysid.models import ContinuousModel

VERDICTS = "contradict", "in doubt", "leads"


def cut(table, row=None):
    return np.split(table, [row or int(0.7 * len(table))])


def further_records(folder):
    """Yield a name, an order, the number of inputs, and training and test tables."""

    def read(name):
        return pd.read_csv(folder / f"{name}.csv").to_numpy()

    yield "silverbox", 2, 1, *cut(read("silverbox")[40_650:127_400], 65_062)
    yield "wiener_hammerstein", 6, 1, *cut(read("wiener_hammerstein"), 100_000)
    yield "tanks", 2, 1, read("cascaded_tanks_train"), read("cascaded_tanks_test")
    for level in "low", "high":
        yield f"drives_{level}", 3, 1, *cut(read(f"coupled_drives_{level}"), 400)
    yield "tclab", 4, 2, *cut(read("tclab"))
    yield "hammer", 12, 1, read("hammer_1"), read("hammer_2")
    yield "two_mass_drive", 4, 1, *cut(read("two_mass_drive"), 25_000)
    mirror = np.load(folder / "steering_mirror.npz")
    parts = (
        np.hstack([mirror[f"{letter}_{part}"][..., 0, 0] for letter in "uy"])
        for part in ("train", "test")
    )
    yield "steering_mirror", 12, 3, *parts
    yield from plant_logs(folder)


def plant_logs(folder):
    house = pd.read_csv(folder / "logs/house.csv", sep=";")[["Ps", "Ta", "Thm", "yTi"]]
    yield "house", 2, 3, *cut(house.to_numpy()[:4600])
    column = pd.read_csv(folder / "logs/fractionator.csv", skiprows=[1, 2, 3])
    inputs = ["FIC-2001", "FIC-2002", "TIC-2003", "FIC-2004", "FI-2005"]
    column = column[[*inputs, "AI-2020", "AI-2021", "AI-2022"]]
    # For six minutes the feed meter reads nothing or twice its value.
    is_bad = column.isin([-9999, 0, column["FI-2005"].max()])
    yield "fractionator", 6, 5, *cut(column.mask(is_bad).ffill().to_numpy())


def all_records(folder):
    for name, order, u, y, cut in real_records.records(folder):
        yield name, order, u.shape[1], *np.split(np.hstack([u, y]), [cut])
    yield from further_records(folder)


def judge(folder):
    print("record, order, then for each focus: held-out fit, error, p, warning")
    for name, order, n_inputs, *tables in all_records(folder):
        training, (u, y) = (np.hsplit(table, [n_inputs]) for table in tables)
        cells = [name, order]
        for focus in "prediction", "simulation":
            with warnings.catch_warnings(record=True, action="always") as caught:
                estimator = PEMSteadyState(order, focus=focus).fit(*training)
            said = " ".join(str(each.message) for each in caught)
            verdict = next(
                (word for word in VERDICTS if word in said), said and "other"
            )
            simulated = estimator.predict(u, x0=estimator.estimate_initial_state(u, y))
            p_value, error = response_test(estimator)
            worst = np.lexsort([error, p_value < 1e-4])[-1]
            cells += [f"{fit_percent(y, simulated):.0f}", f"{100 * error[worst]:.0f}"]
            cells += [f"{p_value[worst]:.0e}", verdict]
        print(*cells, sep=", ", flush=True)


def seconds(call, *arguments):
    began = time.perf_counter()
    call(*arguments)
    return time.perf_counter() - began


def time_fits():
    sizes = {"n_states": 10, "n_inputs": 4, "n_outputs": 4}
    cases = [
        (f"10 states, seed {seed}", GVIConvSmoother(10, M=50), data)
        for seed in range(3)
        for data in [make_linear_system(100_000, random_state=seed, **sizes)]
    ]
    data = make_quadrotor(random_state=1)
    start = {name: 1.2 * true for name, true in data.params.items()}
    noise = {"process_noise": "diagonal", "measurement_noise": "diagonal"}
    model = ContinuousModel(data.drift, data.output, 12, data.dt, start, **noise)
    for name, estimator, own in [
        *cases,
        ("quadrotor", GVITimeVarying(model=model), data),
    ]:
        whole = seconds(estimator.fit, own.u, own.y)
        check = seconds(response_test, estimator)
        print(
            f"{name}: {whole:.2f} s, of which {100 * check / whole:.1f} % is the check"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["records", "cost"])
    parser.add_argument("folder", type=Path, nargs="?")
    arguments = parser.parse_args()
    judge(arguments.folder) if arguments.study == "records" else time_fits()


if __name__ == "__main__":
    main()
