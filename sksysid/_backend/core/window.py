"""The convolution smoother: state means as a linear filter of outputs and inputs."""

from typing import Any, NamedTuple

import numpy as np

from sksysid._backend.core.contracts import Record


class Kernel(NamedTuple):
    """``mean[k] = bias + sum over j of taps[:, :, j] @ [y; u][k + j - M]``."""

    taps: Any  # (n_states, n_outputs + n_inputs, 2 M + 1)
    bias: Any  # (n_states,)


class Standardiser(NamedTuple):
    """The mean and the spread of each channel of ``[y; u]``."""

    centre: np.ndarray
    scale: np.ndarray

    @classmethod
    def of(cls, records: list[Record]) -> "Standardiser":
        signals = np.vstack([np.hstack([record.y, record.u]) for record in records])
        centre, scale = np.nanmean(signals, axis=0), np.nanstd(signals, axis=0)
        return cls(centre, np.where(scale > 1e-12 * np.abs(centre), scale, 1.0))

    def to_data_units(self, kernel: Kernel) -> Kernel:
        """The kernel that gives the same means from signals as they were measured."""
        taps = kernel.taps / self.scale[:, None]
        return Kernel(taps, kernel.bias - taps.sum(axis=2) @ self.centre)

    def from_data_units(self, kernel: Kernel) -> Kernel:
        bias = kernel.bias + kernel.taps.sum(axis=2) @ self.centre
        return Kernel(kernel.taps * self.scale[:, None], bias)


def choose_boundary(boundary: str, length: int, M: int) -> str:
    """The rule for one record: the margin if it leaves half of the samples."""
    if boundary == "auto":
        return "margin" if length >= 4 * M else "extrapolate"
    if boundary == "margin" and length < 2 * M + 2:
        raise ValueError(
            f'boundary="margin" leaves out M={M} samples at each end, and a record has '
            f'only {length}. Lower M, or use boundary="extrapolate".'
        )
    return boundary


def window_signals(
    record: Record, standardiser: Standardiser, M: int, boundary: str
) -> tuple[np.ndarray, Record]:
    """Standardised ``[y; u]``, and the part of the record that the bound covers.

    The signals have ``M`` more rows at each end than that part. The rule ``"zeros"``
    pads the standardised signals, and so stands for each channel's mean.
    """
    signals = np.hstack([record.y, record.u])
    signals = (signals - standardiser.centre) / standardiser.scale
    boundary = choose_boundary(boundary, len(signals), M)
    if boundary == "margin":
        covered = slice(M, len(signals) - M)
        return signals, Record(record.u[covered], record.y[covered])
    mode: Any = "constant" if boundary == "zeros" else "edge"
    return np.pad(signals, [(M, M), (0, 0)], mode), record


def design_matrix(signals: np.ndarray, M: int) -> np.ndarray:
    """Rows that give the means when multiplied by the flattened taps and the bias."""
    windows = np.lib.stride_tricks.sliding_window_view(signals, 2 * M + 1, axis=0)
    return np.hstack([windows.reshape(len(windows), -1), np.ones((len(windows), 1))])
