"""The time to read a million rows, against that of ``pandas.read_csv``."""

import tempfile
import timeit
from pathlib import Path

import numpy as np
import pandas as pd

from sksysid import logs

N_ROWS = 1_000_000


def seconds(function, *arguments, **options):
    return min(
        timeit.repeat(lambda: function(*arguments, **options), number=1, repeat=5)
    )


def main():
    values = np.random.default_rng(0).standard_normal((N_ROWS, 3)).round(5)
    frame = pd.DataFrame(values, columns=["u1", "u2", "y1"])
    stamps = pd.date_range("2025-03-14", periods=N_ROWS, freq="s")
    cases = {
        "numbers": (0.1 * np.arange(N_ROWS), {}),
        "decimal commas": (0.1 * np.arange(N_ROWS), {"sep": ";", "decimal": ","}),
        "ISO dates": (stamps, {}),
        "dates as 14/03/2025": (stamps.strftime("%d/%m/%Y %H:%M:%S"), {}),
    }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "log.csv"
        for name, (times, options) in cases.items():
            frame.set_axis(times).to_csv(path, index_label="time", **options)
            own, plain = (
                seconds(logs.read_csv, path),
                seconds(pd.read_csv, path, **options),
            )
            print(f"{name}: {own:.2f} s, {own / plain:.1f} times pandas")


if __name__ == "__main__":
    main()
