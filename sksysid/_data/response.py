"""A measured frequency response, checked."""

from typing import Any, NamedTuple

import numpy as np

from sksysid._data.blocks import LARGEST_VALUE


class Response(NamedTuple):
    frequencies: np.ndarray  # rising, in radians per unit of time
    gains: np.ndarray  # (n_frequencies, n_outputs, n_inputs); NaN where unknown
    std: np.ndarray | None
    dt: float | None

    def within(self, band: tuple[float, float]) -> "Response":
        kept = (band[0] <= self.frequencies) & (self.frequencies <= band[1])
        if not kept.any():
            raise ValueError(
                f"band={band} holds none of the frequencies, which go from "
                f"{self.frequencies[0]:g} to {self.frequencies[-1]:g}. Widen it."
            )
        std = None if self.std is None else self.std[kept]
        return check_response(self.frequencies[kept], self.gains[kept], std, self.dt)


def check_response(
    frequencies: Any, response: Any, std: Any, dt: float | None
) -> Response:
    frequencies, gains = np.asarray(frequencies, float), np.array(response, complex)
    if frequencies.ndim != 1 or not np.isfinite(frequencies).all():
        raise ValueError("frequencies must be a 1-D array of finite numbers.")
    if gains.ndim not in (1, 3) or len(gains) != len(frequencies) or not gains.size:
        raise ValueError(
            f"response has the shape {gains.shape}, but needs (n_frequencies, "
            f"n_outputs, n_inputs) with {len(frequencies)} frequencies, or just those "
            "for one pair. If its frequencies come last, use np.moveaxis(response, "
            "-1, 0)."
        )
    gains[frequencies < 0] = gains[frequencies < 0].conj()
    # An integrator has no gain at rest.
    gains[(np.isinf(gains).T & (frequencies == 0)).T] = np.nan
    # The negative half of an FFT's grid mirrors the other, and tells nothing more.
    kept = (frequencies >= 0) | ~np.isin(-frequencies, frequencies)
    frequencies = abs(frequencies[kept])
    values, counts = np.unique(frequencies, return_counts=True)
    if counts.max() > 1:
        raise ValueError(
            f"The frequency {values[counts.argmax()]:g} repeats. Give each once, with "
            "the mean of its measurements."
        )
    if not frequencies.any():
        raise ValueError("One frequency of 0 is too few to show dynamics. Give more.")
    if dt is not None and frequencies.max() * dt > np.pi * (1 + 1e-9):
        raise ValueError(
            f"The frequency {frequencies.max():g} lies past the Nyquist frequency, "
            f"which is {np.pi / dt:g} radians per unit of time for dt={dt:g}. Leave "
            "it out, or use dt=None for a continuous response."
        )
    if not np.nan_to_num(gains).imag.any():
        raise ValueError(
            "response is real, and so has no phase. Give magnitude * exp(1j * phase)."
        )
    if std is not None:
        std = _check_std(np.asarray(std, float), gains)[kept]
    gains = gains.reshape(len(gains), *(gains.shape[1:] or (1, 1)))[kept]
    if np.isinf(gains).any() or np.isnan(gains).all(axis=0).any():
        raise ValueError(
            "response is infinite somewhere, or NaN at every frequency of a pair. Use "
            "NaN for single entries that were not measured, and 0 for an absent pair."
        )
    if max(np.nanmax(abs(gains)), frequencies.max()) > LARGEST_VALUE:
        raise ValueError(
            f"The response or its frequencies exceed {LARGEST_VALUE:g}, and their "
            "squares would overflow. Give them in larger units."
        )
    order = np.argsort(frequencies)
    std = None if std is None else std.reshape(gains.shape)[order]
    return Response(frequencies[order], gains[order], std, dt)


def _check_std(std: np.ndarray, gains: np.ndarray) -> np.ndarray:
    if std.shape not in ((), gains.shape, gains.shape[:1]):
        raise ValueError(
            f"std has the shape {std.shape}, but needs the response's, {gains.shape}, "
            "or one value for each frequency."
        )
    std = np.broadcast_to(std.T, gains.shape[::-1]).T
    if not np.all((std > 0) & (std < np.inf) | np.isnan(gains)):
        raise ValueError(
            "std must be positive and finite wherever there is a response. Leave it "
            "out to have the noise learnt."
        )
    return std
