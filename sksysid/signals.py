"""Test signals, for one input or for several that do not correlate."""

from typing import Any

import numpy as np
from scipy import fft, optimize, signal

from sksysid._checks import argument, generator
from sksysid._warnings import warn

__all__ = ["multisine", "prbs"]

_HALF_POWER = 2.78  # a held bit's, in radians over its length
_CREST, _LEVELS = 1.6, (1.0, 1.25, 1.4, 1.48, 1.53, 1.57)  # of clipping, in RMS
_TRIED_SAMPLES, _STARTS = 2**18, 16
_MOST_VALUES = 2**27


def prbs(
    n_samples: int,
    *,
    band: tuple[float, float] | None = None,
    dt: float = 1.0,
    n_inputs: int | None = None,
    random_state: Any = None,
) -> np.ndarray:
    """Make a pseudo-random binary sequence, which has the most power for its range.

    Several inputs take one maximal sequence at even shifts. So they do not correlate
    at lags under ``n_samples / (2 * n_inputs)``, which should outlast the settling.

    Parameters
    ----------
    n_samples : int
        Length of the test.
    band : (float, float), default=None
        The frequencies to excite, in radians per unit of time. Each bit is held for as
        long as leaves half the power at the upper one. The test must last a period of
        the lower one, unless that is 0. None is a new bit at every sample.
    dt : float, default=1.0
        The sampling time.
    n_inputs : int, default=None
        Number of inputs. None gives a 1-D array.
    random_state : int, Generator, RandomState or None, default=None
        It chooses where in the sequence to begin.

    Returns
    -------
    u : ndarray of shape (n_samples,) or (n_samples, n_inputs)
        Values of -1 and 1, to be scaled and added to the operating point.

    Examples
    --------
    >>> from sksysid import signals
    >>> signals.prbs(600, band=(0.01, 0.25), dt=2.0, n_inputs=2, random_state=0).shape
    (600, 2)
    """
    count, rng = _checked_sizes(n_samples, n_inputs), generator(random_state)
    low, high = _angles(
        (0, np.pi / argument.positive("dt", dt, "positive")) if band is None else band,
        dt,
    )
    hold = max(int(_HALF_POWER / high), 1)
    n_bits = -(-n_samples // hold)
    order = (n_bits + 1).bit_length() - 1  # of the longest sequence that fits
    if 0 < low * n_samples < 2 * np.pi or order < 2 or 2**order <= 2 * count:
        raise ValueError(
            f"{n_samples} samples are too few for band={band} and {count} input(s). "
            "Lengthen the test, or raise the band."
        )
    if 0 < low * hold * (2**order - 1) < 2 * np.pi:
        order += 1
    bits = 2.0 * signal.max_len_seq(order)[0] - 1
    places = np.arange(n_bits)[:, None] + np.arange(count) * len(bits) // count

    def imbalance(start: int) -> float:
        """A last, partial period leaves a little correlation, and a mean."""
        own = np.column_stack([np.ones(n_bits), bits[(places + start) % len(bits)]])
        return np.abs(np.triu(own.T @ own, 1)).max()

    start = min(rng.integers(len(bits), size=_STARTS), key=imbalance)
    u = bits[(places + start) % len(bits)].repeat(hold, axis=0)[:n_samples]
    return u[:, 0] if n_inputs is None else u


def multisine(
    n_samples: int,
    *,
    band: tuple[float, float],
    dt: float = 1.0,
    n_inputs: int | None = None,
    random_state: Any = None,
) -> np.ndarray:
    """Make one period of a sum of sines, with all its power in a band and a low peak.

    The sines have equal amplitudes and whole periods. Several inputs take them in turn,
    and so do not correlate at all. The peak is under 1.6 times the root mean square,
    unless an input has only a few sines, and then there is a warning.

    Parameters
    ----------
    n_samples : int
        Length of the period.
    band : (float, float)
        The frequencies to excite, in radians per unit of time, up to ``pi / dt``.
    dt : float, default=1.0
        The sampling time.
    n_inputs : int, default=None
        Number of inputs. None gives a 1-D array.
    random_state : int, Generator, RandomState or None, default=None
        It draws the phases that are then improved.

    Returns
    -------
    u : ndarray of shape (n_samples,) or (n_samples, n_inputs)
        With a mean of 0 and a peak of 1.

    Examples
    --------
    >>> from sksysid import signals
    >>> u = signals.multisine(1000, band=(0.1, 10.0), dt=0.1, random_state=0)
    >>> bool(abs(u).max() / u.std() < 1.6)
    True
    """
    count, rng = _checked_sizes(n_samples, n_inputs), generator(random_state)
    low, high = _angles(band, dt) * n_samples / (2 * np.pi)
    lines = np.arange(1, (n_samples + 1) // 2)
    lines = lines[(low - 1e-9 <= lines) & (lines <= high + 1e-9)]
    if len(lines) < count:
        raise ValueError(
            f"band={band} holds {len(lines)} sine(s) with whole periods in {n_samples} "
            f"samples, too few for {count} input(s). Lengthen the test, or widen the "
            "band."
        )
    u = np.column_stack(
        [_flattest(lines[k::count], n_samples, rng) for k in range(count)]
    )
    if (crest := 1 / u.std(axis=0).min()) >= _CREST:
        warn(
            f"The multisine's crest factor is {crest:.2f}, as an input has only "
            f"{len(lines) // count} sines. Lengthen the test, or widen the band."
        )
    return u[:, 0] if n_inputs is None else u


def _flattest(
    lines: np.ndarray, n_samples: int, rng: np.random.Generator
) -> np.ndarray:
    """Move the phases against what ever softer clipping would cut off."""

    def signal_of(phases: np.ndarray) -> np.ndarray:
        spectrum = np.zeros(n_samples // 2 + 1, complex)
        spectrum[lines] = np.exp(1j * phases) * n_samples / np.sqrt(2 * len(lines))
        return fft.irfft(spectrum, n_samples)

    def clipped_off(phases: np.ndarray, level: float) -> tuple[float, np.ndarray]:
        u = signal_of(phases)
        excess = u - u.clip(-level, level)
        pull = fft.rfft(excess)[lines] * np.exp(-1j * phases)
        return excess @ excess / 2, pull.imag * np.sqrt(2 / len(lines))

    # Schroeder's phases sweep the band, which suits a narrow one. Random ones follow.
    sweep = np.pi * np.arange(len(lines)) ** 2 / len(lines)
    shift = 2 * np.pi * (rng.random() + lines * rng.random())
    phases, best = sweep + shift, np.full(1, np.inf)
    for _ in range(np.clip(_TRIED_SAMPLES // n_samples, 2, 100)):
        for level in _LEVELS:
            settings = {"jac": True, "method": "L-BFGS-B", "options": {"maxiter": 150}}
            phases = optimize.minimize(clipped_off, phases, level, **settings).x
            best = min(best, signal_of(phases), key=lambda own: abs(own).max())
        if abs(best).max() < _CREST - 0.01:
            break
        phases = rng.uniform(0, 2 * np.pi, len(lines))
    return best / abs(best).max()


def _checked_sizes(n_samples: Any, n_inputs: Any) -> int:
    count = (
        1 if n_inputs is None else argument.count("n_inputs", n_inputs, other="None")
    )
    if argument.count("n_samples", n_samples) * count > _MOST_VALUES:
        raise ValueError(
            f"A signal has at most {_MOST_VALUES} values. Repeat a shorter one, by "
            "np.tile."
        )
    return count


def _angles(band: Any, dt: Any) -> np.ndarray:
    """Return the band in radians for each sample."""
    dt = argument.positive("dt", dt, "positive")
    try:
        low, high = np.asarray(band, dtype=float) * dt
    except (TypeError, ValueError):
        low = high = np.nan
    if not 0 <= low < high <= np.pi * (1 + 1e-9):
        wanted = f"(low, high) in radians per unit of time, from 0 to {np.pi / dt:g}"
        raise argument.error("band", band, wanted)
    return np.array([low, high])
