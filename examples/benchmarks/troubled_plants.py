"""Ordinary plants whose records have ordinary troubles, and an oracle for each.

A plant has one or two inputs, and one to three poles from each. A record has 3000 rows
and 5 % noise. `troubles.py` fits these.
"""

from itertools import combinations
from types import SimpleNamespace

import numpy as np
from scipy import optimize, signal

TROUBLES = (
    *("dead time", "inverse response", "drift", "feedback", "hum", "slow and noisy"),
    *("spikes", "dropouts", "stuck", "bridged", "clipped", "re-zero", "levels"),
)
FURTHER = (
    *("load steps", "two hums", "ramp", "PI feedback", "noise bursts", "rounded"),
    *("slow sensor", "shifted stretch", "input spikes"),
)
PAIRS = [*combinations(TROUBLES, 2)]


def troubles_of(seed):
    """Even seeds have one trouble, and odd seeds two."""
    if seed % 2:
        return PAIRS[seed // 2 * 29 % len(PAIRS)]
    return (TROUBLES[seed // 2 % len(TROUBLES)],)


def draw_path(rng, troubles):
    """Return the time constants, their shares of the step, and the dead time."""
    slowest = rng.uniform(*((60, 120) if "slow and noisy" in troubles else (5, 30)))
    is_inverse = "inverse response" in troubles
    lags = slowest / np.cumprod([1, *rng.uniform(1.8, 4, 2)])
    lags = lags[: 2 if is_inverse else rng.integers(1, 4)]
    lead = -slowest * rng.uniform(0.3, 0.8) * is_inverse
    others = [np.prod(1 - np.delete(lags, k) / lag) for k, lag in enumerate(lags)]
    gain = rng.choice([-1, 1]) * rng.uniform(0.7, 2)
    is_late = "dead time" in troubles or is_inverse and rng.random() < 0.5
    return lags, gain * (1 - lead / lags) / others, rng.integers(8, 61) * is_late


def respond(path, u):
    """From rest at zero, for a held input."""
    lags, shares, delay = path
    late, poles = np.pad(u, (delay, 0))[: len(u)], np.exp(-1 / np.abs(lags))
    parts = [signal.lfilter([0, 1 - pole], [1, -pole], late) for pole in poles]
    return shares @ np.array(parts)


def draw_input(rng, n_rows, hold):
    """Between two values, or among many."""
    moves = np.cumsum(rng.random(n_rows) < 1 / hold)
    if rng.random() < 0.5:
        return (-1.0) ** moves
    return rng.normal(size=n_rows)[moves]


def closed_loop(path, set_point, others, integrates):
    """A P or PI loop that reads ``y[k]`` to set ``u[k]``. It returns ``u``."""
    lags, shares, delay = path
    poles = np.exp(-1 / lags)
    below = np.poly(poles)
    above = sum(
        share * (1 - pole) * np.atleast_1d(np.poly(np.delete(poles, k)))
        for k, (share, pole) in enumerate(zip(shares, poles))
    )
    above = np.pad(above, (delay + 1, 0))
    below = np.pad(below, (0, len(above) - len(below)))
    gain, law = 2 / shares.sum(), np.ones(1)
    if integrates:
        law = np.array([1, -np.exp(-1 / lags[0])])
    driving = np.convolve(below, law)
    above, below = np.convolve(above, law), np.convolve(below, [1, -1][: len(law)])
    while np.abs(np.roots(below + 1.5 * gain * above)).max() > 1:
        gain *= 0.7
    wanted = set_point * shares.sum() - others
    return signal.lfilter(gain * driving, below + gain * above, wanted)


def draw_case(seed, troubles=None):
    """Return lists of records ``u`` and ``y``, with all that the oracle is told."""
    rng, troubles = np.random.default_rng(seed), troubles or troubles_of(seed)
    is_slow = "slow and noisy" in troubles
    n_rows, lead_in = (6000 if is_slow else 3000), rng.choice([0, 500])
    paths = [draw_path(rng, troubles) for _ in range(rng.integers(1, 3))]
    hold, k = max(40, 1.5 * paths[0][0][0]), np.arange(n_rows + lead_in)
    u = np.array([draw_input(rng, len(k), hold) for _ in paths])
    spread = np.std(sum(map(respond, paths, u)))
    noise = (0.5 if is_slow else 0.05) * spread
    disturbance, shocks = noise * rng.normal(size=len(k)), rng.normal(size=(2, len(k)))
    # The spectrum of the disturbance, and the signals that the oracle regresses on.
    z = np.exp(2j * np.pi * np.fft.rfftfreq(2**16)) * (1 + 1e-5)
    power, known = np.full(len(z), noise**2), [k >= 0]
    if "drift" in troubles:
        step = 1.5 * spread / np.sqrt(n_rows)
        disturbance += np.cumsum(step * shocks[0])
        power += np.abs(step / (z - 1)) ** 2
    if "load steps" in troubles:
        steps = np.zeros(len(k))
        steps[rng.integers(lead_in, len(k), 5)] = spread * rng.normal(size=5)
        disturbance += signal.lfilter([0.1], [1, -0.9], np.cumsum(steps))
        power += np.var(steps) * np.abs(0.1 / (z - 0.9) / (z - 1)) ** 2
    if "ramp" in troubles:
        disturbance += 3 * spread * k / n_rows
        known += [k / n_rows]
    for _ in range(("hum" in troubles) + 2 * ("two hums" in troubles)):
        angles = 2 * np.pi * k / rng.uniform(4, 60) + rng.uniform(0, 7)
        disturbance += spread / 2 * np.sin(angles)
        known += [np.sin(angles), np.cos(angles)]
    if {"feedback", "PI feedback"} & {*troubles}:
        step = 0.5 * spread * np.sqrt(1 - 0.99**2)
        disturbance += signal.lfilter([step], [1, -0.99], shocks[1])
        power += np.abs(step / (z - 0.99)) ** 2
        rest = disturbance + sum(map(respond, paths[1:], u[1:]))
        u[0] = closed_loop(paths[0], u[0], rest, "PI feedback" in troubles)
    y = (sum(map(respond, paths, u)) + disturbance)[lead_in:]
    case = SimpleNamespace(troubles=troubles, paths=paths, spread=spread, power=power)
    case.u, case.sound, case.y = u.T[lead_in:], y, y + 30 * spread
    case.known, case.cuts = [own[lead_in:] for own in known], []
    case.bad, case.logged_u = np.zeros(n_rows, bool), case.u.copy()
    for trouble, spoil in LOGGERS.items():
        if trouble in troubles:
            spoil(case, rng)
    case.records = [np.split(own, case.cuts) for own in (case.logged_u, case.y)]
    case.horizon = max(int(delay + 5 * lags.sum()) for lags, _, delay in paths)
    return case


def _stretch(case, rng):
    first = rng.integers(len(case.y) // 10, 2 * len(case.y) // 3)
    case.bad[rows := np.arange(first, first + len(case.y) // 6)] = True
    return rows


def _levels(case, rng):
    case.cuts = [len(case.y) // 3, 2 * len(case.y) // 3]
    for cut in case.cuts:
        _jump(case, cut, rng.uniform(1, 3) * rng.choice([-1, 1]))


def _jump(case, row, size):
    case.known.append(np.arange(len(case.y)) >= row)
    case.y[row:] += size * case.spread


def _re_zero(case, rng):
    row = int(len(case.y) * rng.uniform(0.15, 0.85))
    _jump(case, row, rng.choice([-4, 4]))


def _clipped(case, rng):
    top = np.quantile(case.y, 0.8)
    case.bad |= case.y > top
    case.y = np.minimum(case.y, top)


def _stuck(case, rng):
    rows = _stretch(case, rng)
    case.y[rows] = case.y[rows[0] - 1]


def _bridged(case, rng):
    rows = _stretch(case, rng)
    case.y[rows] = np.linspace(*case.y[rows[[0, -1]]], len(rows))


def _spikes(case, rng):
    case.bad[rows := rng.choice(len(case.y), len(case.y) // 100, False)] = True
    sizes = rng.uniform(3, 20, len(rows)) * rng.choice([-1, 1], len(rows))
    case.y[rows] += sizes * case.spread


def _dropouts(case, rng):
    for first in rng.integers(len(case.y) - 4, size=6):
        rows = slice(first, first + rng.integers(1, 5))
        case.y[rows], case.bad[rows] = 0.0, True


def _noise_bursts(case, rng):
    for first in rng.integers(len(case.y) - 100, size=3):
        case.bad[rows := slice(first, first + 100)] = True
        case.y[rows] += 2 * case.spread * rng.normal(size=100)


def _rounded(case, rng):
    step = rng.uniform(0.2, 0.5) * case.spread
    case.y = step * np.round(case.y / step)


def _slow_sensor(case, rng):
    """An analyser, whose last result is logged in every row."""
    age = np.arange(len(case.y)) % rng.integers(3, 9)
    case.y, case.bad = case.y[np.arange(len(age)) - age], case.bad | (age > 0)


def _shifted_stretch(case, rng):
    rows, size = _stretch(case, rng), rng.choice([-1, 1]) * rng.uniform(2, 5)
    case.bad[rows] = False
    _jump(case, rows[0], size)
    _jump(case, rows[-1], -size)


def _input_spikes(case, rng):
    rows = rng.choice(len(case.u), 10, False)
    sizes = rng.uniform(3, 20, 10) * rng.choice([-1, 1], 10)
    case.logged_u[rows, 0] += sizes * case.u[:, 0].std()


LOGGERS = {  # what the sensor and the logger do, in this order
    "levels": _levels,
    "re-zero": _re_zero,
    "shifted stretch": _shifted_stretch,
    "noise bursts": _noise_bursts,
    "rounded": _rounded,
    "slow sensor": _slow_sensor,
    "clipped": _clipped,
    "stuck": _stuck,
    "bridged": _bridged,
    "spikes": _spikes,
    "dropouts": _dropouts,
    "input spikes": _input_spikes,
}


def steps_of(paths, horizon):
    """The shape is (horizon, n_inputs)."""
    return np.transpose([respond(path, np.ones(horizon)) for path in paths])


def step_error(case, steps):
    """Return the root mean square error over the truth's, for the worst input."""
    true = steps_of(case.paths, case.horizon)
    errors = np.linalg.norm(steps - true, axis=0) / np.linalg.norm(true, axis=0)
    return float(np.nan_to_num(errors, nan=np.inf).max())


def oracle_error(case):
    """Return that of a Box-Jenkins fit which starts at the truth, on the sound rows.

    It is told the orders, the dead times, the disturbance's spectrum and each jump.
    """
    cepstrum = np.fft.irfft(-np.log(case.power) / 2)
    cepstrum[1:] *= 2 * (np.arange(1, len(cepstrum)) < len(cepstrum) // 2)
    whitener = np.fft.irfft(np.exp(np.fft.rfft(cepstrum)))[:400, None]
    rows = np.arange(len(case.y)) - 61  # those before it follow unknown inputs
    edges = np.cumsum([len(lags) for lags, *_ in case.paths])[:-1]

    def solved(logs):
        lags = np.split(np.exp(logs), edges)
        columns = [
            respond((np.array([lag]), np.ones(1), path[2]), u)
            for own, path, u in zip(lags, case.paths, case.u.T)
            for lag in own
        ]
        motions = [np.exp(-np.maximum(rows, 0) / lag) for lag in np.exp(logs)]
        table = np.transpose([*columns, *motions, *case.known, case.sound])[rows >= 0]
        table = np.pad(table, [(400, 0), (0, 0)], "edge")
        white = signal.fftconvolve(table, whitener, axes=0)[400 : len(table)]
        white = white[~case.bad[rows >= 0]]
        weights = np.linalg.lstsq(white[:, :-1], white[:, -1])[0]
        shares = np.split(weights[: len(logs)], edges)
        paths = [*zip(lags, shares, (path[2] for path in case.paths))]
        return white[:, -1] - white[:, :-1] @ weights, paths

    start = np.log(np.concatenate([lags for lags, *_ in case.paths]))
    found = optimize.least_squares(
        lambda logs: solved(logs)[0], start, bounds=(-3, 9), ftol=1e-6, max_nfev=20
    )
    return step_error(case, steps_of(solved(found.x)[1], case.horizon))
