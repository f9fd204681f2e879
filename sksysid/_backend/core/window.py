"""The convolution smoother's window, and what it does at the ends of a record."""

from typing import Any, NamedTuple

import numpy as np


class Kernel(NamedTuple):
    """``mean[k] = bias + sum over j of taps[:, :, j] @ [y; u][k + j - M]``, scaled."""

    taps: Any  # (n_states, n_channels, 2 M + 1)
    bias: Any  # (n_states,)


class Window(NamedTuple):
    M: int
    rules: list[str]  # each record's boundary
    spans: list[range]  # the rows of each that the bound covers, perhaps none
    mean: np.ndarray  # of each channel, which the rule "zeros" pads with

    @classmethod
    def of(
        cls, lengths: list[int], M: int, boundary: str, mean: np.ndarray
    ) -> "Window":
        """The boundary "auto" pads only if margins would cost half the data."""
        rules = [boundary] * len(lengths)
        if boundary == "auto":
            kept = sum(n - 2 * M for n in lengths if n >= 2 * M + 2)
            cheap = 2 * kept >= sum(lengths)
            rules = [
                "margin" if cheap or n >= 4 * M else "extrapolate" for n in lengths
            ]
        spans = [
            range(n) if rule != "margin" else range(M, n - M if n >= 2 * M + 2 else M)
            for n, rule in zip(lengths, rules)
        ]
        if not any(spans):
            raise ValueError(
                f'boundary="margin" leaves out M={M} samples at each end, and the '
                f"longest record has only {max(lengths)}. Lower M, or use "
                'boundary="extrapolate".'
            )
        # Taps beyond the longest record see only padding, and add nothing.
        return cls(min(M, max(lengths) - 1), rules, spans, mean)

    def padding(self, record: int, edge: np.ndarray) -> np.ndarray:
        """The rows beyond one end of a record, whose outermost row is ``edge``."""
        rule = self.rules[record]
        count = 0 if rule == "margin" else self.M
        return np.tile(self.mean if rule == "zeros" else edge, (count, 1))

    def padded(self, record: int, signals: np.ndarray) -> np.ndarray:
        """A record's signals, with ``M`` rows on each side of those it covers."""
        before, after = (self.padding(record, signals[end]) for end in (0, -1))
        return np.vstack([before, signals, after])


def design_matrix(signals: np.ndarray, M: int) -> np.ndarray:
    """Rows that give the means when multiplied by the flattened taps and the bias."""
    windows = np.lib.stride_tricks.sliding_window_view(signals, 2 * M + 1, axis=0)
    return np.hstack([windows.reshape(len(windows), -1), np.ones((len(windows), 1))])
