"""The frequency response that some data show without any model."""

from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage, signal

from sksysid._checks import argument
from sksysid._data.validation import check_data

_SEGMENTS = 8  # for each input, which would not overlap
_OVERLAP = 1 + 2 / 36  # on the variance, for Hann windows that overlap by half
_EXCITED, _ABOVE_SCATTER = 1e-6, 30.0  # a line's power over the top one and noise


class MeasuredResponse(NamedTuple):
    """A measured transfer matrix, with axes (n_frequencies, n_outputs, n_inputs)."""

    frequencies: np.ndarray  #: Of shape (n_frequencies,), in radians per unit of time.
    response: np.ndarray  #: Complex gain; NaN where the data cannot tell inputs apart.
    std: np.ndarray  #: Root mean square of its complex error; NaN from one average.
    coherence: np.ndarray  #: (n_frequencies, n_outputs): the power that it explains.


def measured_response(
    u: Any,
    y: Any,
    *,
    dt: float | None = None,
    period: int | None = None,
    reference: Any = None,
    segment: int | None = None,
) -> MeasuredResponse:
    """Estimate the frequency response from averaged spectra, with no model.

    The segments have Hann windows, overlap by half and lose their means, as those of
    ``scipy.signal.csd`` do. Any with a missing output are left out.

    Parameters
    ----------
    u, y : array-like, or lists of them
        Inputs and outputs, as for ``fit``.
    dt : float, default=None
        Sampling time. By default that of a time index, or else 1.
    period : int, default=None
        Samples in a period of the inputs. Whole periods are then averaged with no
        window, at the lines that are excited, so leave out any transient. Inputs that
        share their lines need a record each. For hammer hits, give a record's length.
    reference : array-like, or a list of them, default=None
        Signals that drove a closed loop from outside, at least one for each input.
        They remove the bias of feedback. Periodic data need none.
    segment : int, default=None
        Samples in a segment. By default it is a power of two that gives each input at
        least 15 averages. A resonance that is narrower than a few lines comes out low.

    Returns
    -------
    response : MeasuredResponse
        Without the frequency 0.
    """
    dataset = check_data(u, y)[0]
    if not (dataset.input_names and dataset.output_names):
        raise ValueError("A response needs both u and y, but one of them is None.")
    records, m = dataset.load(), len(dataset.input_names)
    outer = records if reference is None else check_data(reference, y)[0].load()
    if outer[0].u.shape[1] < m:
        raise ValueError(
            f"reference has {outer[0].u.shape[1]} signal(s), which cannot tell {m} "
            "inputs apart. Give one for each input."
        )
    dt = (
        (dataset.dt or 1.0)
        if dt is None
        else argument.positive("dt", dt, "None or a positive number")
    )
    length = _length(period, segment, [*map(len, records)], m)
    parts = [
        _spectra(np.hstack([own.u, own.y, other.u]), length, period is not None)
        for own, other in zip(records, outer)
        if len(own) >= length
    ]
    if not (parts := [part for part in parts if part.shape[1]]):
        raise ValueError(
            f"Every stretch of {length} samples has a missing output. Give a shorter "
            "segment."
        )
    ends = [m, m + len(dataset.output_names)]
    U, Y, R = np.split(np.hstack(parts), ends, axis=2)
    if period is not None:
        R = np.hstack([_excited(part[..., ends[1] :]) for part in parts])
    gains, variances, coherence = _regression(U, Y, R)
    kept = ~np.isnan(gains).all(axis=(1, 2))
    if not kept.any():
        raise ValueError(
            f"{U.shape[1]} average(s) cannot tell the {m} input(s) apart at any "
            "frequency. Give inputs that move independently, or for periodic ones a "
            "record each."
        )
    std = np.sqrt(variances * (_OVERLAP if period is None else 1.0))
    frequencies = 2 * np.pi * fft.rfftfreq(length, dt)[1:]
    return MeasuredResponse(
        *(own[kept] for own in (frequencies, gains, std, coherence))
    )


def _length(period: Any, segment: Any, lengths: list[int], n_inputs: int) -> int:
    if period is not None and segment is not None:
        raise ValueError("A period is the segment. Give period or segment, not both.")
    name, given = ("segment", segment) if period is None else ("period", period)
    if given is None:
        most = min(sum(lengths) // (_SEGMENTS * n_inputs), max(lengths))
        given = max(2 ** most.bit_length() // 2, 4)
    if (length := argument.count(name, given, 2, "None")) > max(lengths):
        raise ValueError(
            f"The {name} has {length} samples, but the longest record has "
            f"{max(lengths)}. Give a shorter one, in samples, or more data."
        )
    return length


def _spectra(rows: np.ndarray, length: int, periodic: bool) -> np.ndarray:
    """The axes are the frequency, the segment and the signal."""
    hop = length if periodic else length - length // 2
    segments = sliding_window_view(rows, length, axis=0)[::hop]
    segments = segments[~np.isnan(segments).any(axis=(1, 2))]
    segments = segments - segments.mean(axis=2, keepdims=True)
    window = 1.0 if periodic else signal.get_window("hann", length)
    return fft.rfft(segments * window)[..., 1:].transpose(2, 0, 1)


def _excited(periods: np.ndarray) -> np.ndarray:
    """Return the mean for each period. It has no noise to bias the response."""
    mean = periods.mean(axis=1, keepdims=True)
    power, count = abs(mean) ** 2, periods.shape[1]
    noise = periods.var(axis=1, keepdims=True) / max(count - 1, 1)
    noise = ndimage.uniform_filter1d(noise, 15, axis=0)
    is_line = power > np.maximum(_EXCITED * power.max(axis=0), _ABOVE_SCATTER * noise)
    return np.repeat(mean * is_line, count, axis=1)


def _regression(U: np.ndarray, Y: np.ndarray, R: np.ndarray) -> tuple[np.ndarray, ...]:
    """Regress on the part of the inputs that the signals ``R`` explain."""
    scale, units = (np.linalg.norm(own, axis=(0, 1)) + 1e-300 for own in (U, R))
    driven = (R / units) @ (np.linalg.pinv(R / units, 1e-8) @ (U / scale))
    inverse = np.linalg.pinv(driven, 1e-8)
    gains, known = inverse @ Y, np.diagonal(inverse @ driven, axis1=1, axis2=2).real
    left = np.sum(abs(Y - (U / scale) @ gains) ** 2, axis=1)
    spare = U.shape[1] - known.sum(axis=1).round()
    noise = left / np.where(spare > 0, spare, np.nan)[:, None]
    variances = (
        noise[:, :, None] * np.sum(abs(inverse) ** 2, axis=2)[:, None] / scale**2
    )
    mask = np.where(known > 0.99, 1.0, np.nan)[:, None]
    coherence = 1 - left / (np.sum(abs(Y) ** 2, axis=1) + 1e-300)
    return mask * gains.mT / scale, mask * variances, coherence.clip(0, 1)
