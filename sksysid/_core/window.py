"""The convolution smoother's window, and what it does at the ends of a record."""

from typing import Any, NamedTuple

import numpy as np

WIDEST = 100  # automatic window where the work grows with its cube


class Kernel(NamedTuple):
    """``mean[k] = bias + sum over j of taps[:, :, j] @ [y; u][k + j - M]``, scaled."""

    taps: Any  # (n_states, n_channels, 2 M + 1)
    bias: Any  # (n_states,)


class Window(NamedTuple):
    M: int
    boundary: str  # "free" gives each state that the kernel cannot reach its own mean
    lengths: list[int]
    spans: list[range]  # the rows of each record that the kernel gives, perhaps none
    mean: np.ndarray  # of each channel, which the boundary "zeros" pads with

    @classmethod
    def of(
        cls, lengths: list[int], M: int, boundary: str, mean: np.ndarray
    ) -> "Window":
        spans = [range(n) for n in lengths]
        if boundary == "trimmed":
            kept = sum(n - 2 * M for n in lengths if n >= 2 * M + 2)
            boundary = "margin" if 2 * kept >= sum(lengths) else "extrapolate"
        if boundary in ("free", "margin"):
            spans = [range(M, n - M if n >= 2 * M + 2 else M) for n in lengths]
        if boundary == "margin" and not any(spans):
            raise ValueError(
                f'boundary="margin" leaves out M={M} samples at each end, and the '
                f"longest record has only {max(lengths)}. Lower M, or use "
                'boundary="auto".'
            )
        # Taps beyond the longest record see only padding, and add nothing.
        return cls(min(M, max(lengths) - 1), boundary, lengths, spans, mean)

    @property
    def free(self) -> bool:
        return self.boundary == "free"

    @property
    def covered(self) -> list[range]:
        """The rows of each record that has any in the bound."""
        return [*map(range, self.lengths)] if self.free else [*filter(None, self.spans)]

    def padding(self, edge: np.ndarray) -> np.ndarray:
        """The rows beyond one end of a record, whose outermost row is ``edge``."""
        count = self.M if self.boundary in ("zeros", "extrapolate") else 0
        return np.tile(self.mean if self.boundary == "zeros" else edge, (count, 1))

    def padded(self, signals: np.ndarray) -> np.ndarray:
        """A record's signals, with ``M`` rows on each side of its span."""
        return np.vstack([self.padding(signals[0]), signals, self.padding(signals[-1])])


def design_matrix(signals: np.ndarray, M: int) -> np.ndarray:
    """Rows that give the means when multiplied by the flattened taps and the bias."""
    windows = np.lib.stride_tricks.sliding_window_view(signals, 2 * M + 1, axis=0)
    return np.hstack([windows.reshape(len(windows), -1), np.ones((len(windows), 1))])
