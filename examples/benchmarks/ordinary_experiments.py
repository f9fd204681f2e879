"""How often a default fit is right on the experiments that engineers run.

    python examples/benchmarks/ordinary_experiments.py 300 --first-seed 1000 --jobs 2

Each seed draws a plant, an input, a noise and a length, and whether the order is given.
The error of a fit is that of its noise-free response to a fresh input of the same kind,
as a share of the true response's spread, for the worst output. The fit is right if that
is at most three times the oracle's plus 0.05. The oracle is SciPy's least squares on
the output error, started at the true plant, with the offsets, first state and
feedthrough free.
"""

import argparse
import time
import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import optimize, signal

from sksysid import GVIConvSmoother, GVISteadyState, GVITimeVarying, PEMSteadyState
from sksysid.diagnostics import frequency_response

ESTIMATORS = {
    "GVITimeVarying": GVITimeVarying,
    "GVISteadyState": GVISteadyState,
    "GVIConvSmoother": GVIConvSmoother,
    "PEMSteadyState": PEMSteadyState,
}
PLANTS = "lags", "stiff pair", "resonance", "inverse response", "integrator"
INPUTS = "white", "binary", "band-limited", "staircase", "step", "chirp", "sines"


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def draw_modes(kind, tau, rng):
    """Continuous poles and residues. Of a conjugate pair, one stands for both."""
    if kind == "resonance":
        damping = rng.uniform(0.05, 0.5)
        pole = (-damping + 1j * np.sqrt(1 - damping**2)) / (damping * tau)
        pole *= min(1, 1 / abs(pole))
        return [pole], [abs(pole) ** 2 / (1j * pole.imag)]
    if kind == "stiff pair":
        poles = -np.array([1, rng.uniform(8, 30)]) / tau
        return poles, -poles * [1, rng.uniform(0.3, 1)]
    ratios = np.cumprod([1, *rng.uniform(1.5, 4, 2)])
    poles, zeros = -ratios[: rng.integers(1, 4)] / tau, [1]
    if kind == "inverse response":
        poles, zeros = -ratios[:2] / tau, [-tau * rng.uniform(0.3, 1), 1]
    if kind == "integrator":
        poles = np.array([0, -1 / tau])[: rng.integers(1, 3)]
    gain = np.prod(np.where(poles == 0, 0.2 / tau, -poles))
    others = [np.prod(pole - np.delete(poles, i)) for i, pole in enumerate(poles)]
    return poles, gain * np.polyval(zeros, poles) / others


def draw_input(kind, n, tau, design, rng):
    """``design`` fixes the spectrum, and ``rng`` the realisation."""
    k = np.arange(n)
    if kind == "white":
        return rng.standard_normal(n)
    if kind in ("binary", "staircase"):
        hold = (
            tau * design.uniform(0.3, 2)
            if kind == "binary"
            else n / design.integers(4, 12)
        )
        hold = int(np.clip(hold, 2, n / 4 if kind == "staircase" else n / 12))
        levels = (
            rng.uniform(-1, 1, n) if kind == "staircase" else rng.choice([-1.0, 1], n)
        )
        levels[1] = -levels[0]
        return levels[(k + rng.integers(hold // 2 + 1)) // hold]
    if kind == "step":
        return 1.0 * (k >= n * rng.uniform(0.05, 0.4))
    top = min(design.uniform(3, 15) / tau, 1.5)  # radians per sample
    if kind == "band-limited":
        lowpass = signal.butter(design.choice([2, 4, 8]), top / np.pi, output="sos")
        u = signal.sosfilt(lowpass, rng.standard_normal(2 * n))[n:]
        return u / u.std()
    if kind == "chirp":
        return np.sin(top * k**2 / (2 * n) + rng.uniform(0, 2 * np.pi))
    frequencies = top * log_uniform(design, 0.02, 1, design.integers(4, 10))
    return np.sin(np.outer(k, frequencies) + rng.uniform(0, 7, len(frequencies))).sum(1)


def respond(poles, B, C, u, first=0):
    """Of ``x' = pole x + B u`` and ``y = Re C x``, for a held input."""
    steps = np.exp(poles)
    drive = (u @ B.T) * np.where(poles == 0, 1, np.expm1(poles) / (poles + 1e-300))
    first = np.broadcast_to(first, len(poles))
    states = [
        signal.lfilter([0, 1], [1, -step], column, zi=[x0])[0]
        for step, column, x0 in zip(steps, drive.T, first)
    ]
    return (C @ np.array(states)).real.T


def draw_case(seed):
    rng = np.random.default_rng(seed)
    plant, kind = PLANTS[seed % 5], INPUTS[seed % 7]
    n = int(log_uniform(rng, 300, 10_000))
    n_inputs, n_outputs = rng.integers(1, 4, 2) if rng.random() < 0.4 else (1, 1)
    taus = log_uniform(rng, 5, min(150, n / 10), max(n_inputs, n_outputs))
    poles, B, C = [], [], []
    for i, tau in enumerate(taus):  # one path for each, with cross-coupling
        own, residues = draw_modes(
            plant if i == 0 else rng.choice(PLANTS[:4]), tau, rng
        )
        b, c = (
            np.where(np.arange(size) == i % size, 1, rng.uniform(-0.5, 0.5, size))
            for size in (n_inputs, n_outputs)
        )
        poles += [*own]
        B += [b] * len(own)
        C += [c * residue for residue in residues]
    poles, B, C = np.array(poles, complex), np.array(B, complex), np.array(C, complex).T

    def inputs():
        designs = (np.random.default_rng([seed, j]) for j in range(n_inputs))
        return np.column_stack([draw_input(kind, n, taus[0], d, rng) for d in designs])

    u, fresh = inputs(), inputs()
    clean = respond(poles, B, C, u)
    level = log_uniform(rng, 0.02, 0.5)
    colour = rng.uniform(0.5, 0.95) * (rng.random() < 0.4)
    deviation = level * clean.std(axis=0) * np.sqrt(1 - colour**2)
    shocks = rng.standard_normal(clean.shape)
    y = clean + signal.lfilter([1], [1, -colour], shocks * deviation, axis=0)
    return SimpleNamespace(
        facts={"plant": plant, "input": kind, "samples": n, "inputs": n_inputs}
        | {"outputs": n_outputs, "noise": level, "colour": colour},
        modes=(poles, B, C),
        u=u,
        y=y + rng.normal(0, 3, n_outputs),
        fresh=fresh,
        order=len(poles) + np.count_nonzero(poles.imag),
        noise_order=n_outputs * (colour > 0),
        given=rng.random() < 0.5,
        log_likelihood=-np.sum(shocks**2 + np.log(2 * np.pi * deviation**2)) / 2,
    )


def response_error(case, response):
    true = respond(*case.modes, case.fresh)
    error = np.sqrt(np.mean((response - true) ** 2, axis=0)) / true.std(axis=0)
    return float(np.nan_to_num(error.max(), nan=np.inf))


def oracle_error(case):
    poles, B, C = case.modes
    n_inputs, n_outputs, paired = B.shape[1], len(C), poles.imag != 0
    start = np.column_stack([poles, B, 0 * poles, C.T, 0 * poles])
    u, fresh = (
        np.pad(rows, [(0, 0), (0, 1)], constant_values=c)
        for rows, c in ((case.u, 1), (case.fresh, 0))
    )

    def unpack(vector):
        real, imaginary, direct = np.split(
            vector, np.cumsum([start.size, start[paired].size])
        )
        table = real.reshape(start.shape) + 0j
        table[paired] += 1j * imaginary.reshape(-1, start.shape[1])
        modes = table[:, 0], table[:, 1 : 2 + n_inputs], table[:, 2 + n_inputs : -1].T
        return modes, table[:, -1], direct.reshape(n_inputs + 1, n_outputs)

    def errors(vector):
        modes, first, direct = unpack(vector)
        fitted = respond(*modes, u, first) + u @ direct
        return (
            np.nan_to_num((fitted - case.y) / case.y.std(axis=0))
            .clip(-1e6, 1e6)
            .ravel()
        )

    offset = (case.y - respond(poles, B, C, case.u)).mean(axis=0)
    parts = start.real, start[paired].imag, np.zeros(n_inputs * n_outputs), offset
    vector = np.concatenate([part.ravel() for part in parts])
    found = optimize.least_squares(
        errors, vector, x_scale="jac", ftol=1e-6, max_nfev=40
    )
    modes, _, direct = unpack(found.x)
    return response_error(case, respond(*modes, fresh) + fresh @ direct)


def timed_fit(estimator, case):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        began = time.perf_counter()
        estimator.fit(case.u, case.y)
        return time.perf_counter() - began, [str(each.message) for each in caught]


def judge(name, case, oracle, plant_order):
    order = case.order + case.noise_order * (not plant_order)
    fit = ESTIMATORS[name](order if case.given else "auto")
    seconds, warned = timed_fit(fit, case)
    rest = np.zeros(fit.n_states_)
    error = response_error(
        case, fit.predict(case.fresh, x0=rest) - fit.predict(0 * case.fresh, x0=rest)
    )
    row = case.facts | {"estimator": name, "given": case.given, "order": order}
    row |= {
        "picked": fit.n_states_,
        "finds": len(fit.screening_),
        "delay": fit.input_delay_.max(),
        "seconds": seconds,
        "error": error,
        "oracle": oracle,
    }
    row |= {
        "right": error <= 3 * oracle + 0.05,
        "warned": " | ".join(w[:50] for w in warned),
    }
    # Not knowing the first state costs the fit some nats for each state.
    lost = case.log_likelihood - fit.log_likelihood(case.u, case.y)
    row["lost"] = lost - 10 * max(order, fit.n_states_)
    if not case.given and case.facts["samples"] % 3 == 0:  # a sample of them will do
        row["search"] = seconds / timed_fit(ESTIMATORS[name](fit.n_states_), case)[0]
    poles, B, C = case.modes
    if case.facts["input"] in ("step", "staircase") and poles.all():
        static = frequency_response(fit, [0.0])
        miss = np.abs(static.response[0].real - (C @ (B / -poles[:, None])).real)
        row["covered"] = np.mean(miss <= 1.96 * static.magnitude_std[0])
    return row


def run(seed, names, plant_order):
    case = draw_case(seed)
    with np.errstate(all="ignore"):
        oracle = oracle_error(case)
        return [
            judge(name, case, oracle, plant_order) | {"seed": seed} for name in names
        ]


def summarise(rows):
    warned, single = rows.warned != "", rows.seconds[rows.outputs == 1]
    return pd.Series(
        {
            "right %": 100 * rows.right.mean(),
            "silently wrong %": 100 * (~rows.right & ~warned).mean(),
            "right but warned %": 100 * (rows.right & warned).mean(),
            "with a find %": 100 * (rows.finds > 0).mean(),
            "under the true likelihood %": 100 * (rows.lost > 0).mean(),
            "gain covered %": 100 * rows.covered.mean(),
            "one output, median s": single.median(),
            "one output, slowest s": single.max(),
            "slowest s": rows.seconds.max(),
            "order search / one fit": rows.search.median(),
        }
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", type=int)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument(
        "--estimators", nargs="+", choices=ESTIMATORS, default=ESTIMATORS
    )
    parser.add_argument(
        "--plant-order",
        action="store_true",
        help="give an order that leaves out the states of a coloured noise",
    )
    parser.add_argument("--table", help="a CSV file for the result of every fit")
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.cases)
    results = Parallel(arguments.jobs)(
        delayed(run)(seed, arguments.estimators, arguments.plant_order)
        for seed in seeds
    )
    table = pd.DataFrame([row for rows in results for row in rows])
    if arguments.table:
        table.to_csv(arguments.table, index=False)
    print(table.groupby("estimator").apply(summarise).T.round(2).to_string())


if __name__ == "__main__":
    main()
