"""How often does a default fit fail on a random plant, and does it say so?

    python examples/benchmarks/random_plants.py [--plants 200] [--auto-order]

A fit fails if its one-step error on fresh data is over 20 % above the true system's.
"""

import argparse
import time
import warnings

import numpy as np
from scipy import linalg, signal

from sksysid import GVIConvSmoother, GVISteadyState, GVITimeVarying, PEMSteadyState

ESTIMATORS = GVITimeVarying, GVISteadyState, GVIConvSmoother, PEMSteadyState
SETTLING = 200  # fresh samples that only start the predictors


def draw_plant(rng):
    """Matrices and noise levels. A third are lightly damped, a third are slow."""
    n_states, (n_inputs, n_outputs) = rng.integers(1, 9), rng.integers(1, 4, 2)
    kind = rng.choice(["plain", "lightly damped", "slow"])
    blocks = []
    while (left := n_states - sum(map(len, blocks))) > 0:
        radius, angle = 0.95 * np.sqrt(rng.random()), np.pi * rng.random()
        if not blocks and kind != "plain":
            radius = 1 - 10 ** rng.uniform(-2.5, -1.5)
            angle *= 0.02 if kind == "slow" else 0.5
        cos, sin = radius * np.cos(angle), radius * np.sin(angle)
        pair = left > 1 and (rng.random() < 0.7 or (not blocks and kind != "slow"))
        blocks.append([[cos, -sin], [sin, cos]] if pair else [[np.sign(cos) * radius]])
    A = linalg.block_diag(*blocks)
    B = rng.standard_normal((n_states, n_inputs))
    C = rng.standard_normal((n_outputs, n_states))
    D = rng.standard_normal((n_outputs, n_inputs))
    decibels = rng.uniform(0, 40)
    power = np.diag(C @ linalg.solve_discrete_lyapunov(A, B @ B.T) @ C.T + D @ D.T)
    noise = power * 10 ** (-decibels / 10) / 2
    gain = np.diag(C @ linalg.solve_discrete_lyapunov(A, np.eye(n_states)) @ C.T)
    Q, R = np.min(noise / gain) * np.eye(n_states), np.diag(noise)
    label = (
        f"{kind}, {n_states} states, {n_inputs} in, {n_outputs} out, {decibels:.0f} dB"
    )
    return (A, B, C, D, Q, R), label


def simulate(plant, n_samples, rng):
    A, B, C, D, Q, R = plant
    u = rng.choice([-1.0, 1.0], (n_samples + 500, B.shape[1]))
    drive = u @ B.T + rng.standard_normal((len(u), len(A))) @ np.sqrt(Q)
    _, y, _ = signal.dlsim((A, np.eye(len(A)), C, 0 * C, 1), drive)
    y += u @ D.T + rng.standard_normal(y.shape) @ np.sqrt(R)
    return u[500:], y[500:]


def true_prediction(plant, u, y):
    A, B, C, D, Q, R = plant
    P = linalg.solve_discrete_are(A.T, C.T, Q, R)
    K = A @ P @ C.T @ np.linalg.inv(C @ P @ C.T + R)
    predictor = A - K @ C, np.hstack([B - K @ D, K]), C, np.hstack([D, 0 * R]), 1
    return signal.dlsim(predictor, np.hstack([u, y]))[1]


def one_step_error(y, prediction):
    return np.sqrt(np.mean((y - prediction)[SETTLING:] ** 2, axis=0))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--auto-order", action="store_true")
    arguments = parser.parse_args()
    results = {estimator: [] for estimator in ESTIMATORS}
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.plants):
        rng = np.random.default_rng(seed)
        plant, label = draw_plant(rng)
        n_samples = int(200 * 25 ** rng.random())
        u, y = simulate(plant, n_samples, rng)
        u_new, y_new = simulate(plant, 2000, rng)
        best = one_step_error(y_new, true_prediction(plant, u_new, y_new))
        for estimator, rows in results.items():
            model = estimator("auto" if arguments.auto_order else len(plant[0]))
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                began = time.perf_counter()
                model.fit(u, y)
                seconds = time.perf_counter() - began
            error = one_step_error(y_new, model.predict(u_new, y_measured=y_new))
            ratio = np.mean(error / best)
            rows.append((ratio, bool(caught), seconds))
            if caught or not ratio < 1.2:
                said = "; ".join(str(warning.message)[:40] for warning in caught)
                print(
                    f"seed {seed} ({label}, N={n_samples}) {estimator.__name__}: "
                    f"error ratio {ratio:.2f}, {said or 'NO WARNING'}",
                    flush=True,
                )
    print(
        "\nestimator        finite  within 20 %  or warned  warned  median s  worst s"
    )
    for estimator, rows in results.items():
        ratio, warned, seconds = np.array(rows).T
        close = ratio < 1.2
        print(
            f"{estimator.__name__:16}{np.isfinite(ratio).mean():7.1%}{close.mean():13.1%}"
            f"{(close | (warned > 0)).mean():11.1%}{warned.mean():8.1%}"
            f"{np.median(seconds):10.2f}{seconds.max():9.1f}"
        )


if __name__ == "__main__":
    main()
