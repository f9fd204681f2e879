"""Between the user's channels and the independent unit-size ones that are fitted."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sksysid._core.records import Record, stacked
from sksysid._core.system import NOISE_FLOOR, LinearSystem

_REDUNDANT = 1e-10  # share of a channel's variance that the earlier ones leave


class ChannelMap(NamedTuple):
    """Fitted channels are ``scaling @ (user's - centre)``; ``restoring`` goes back."""

    centre: np.ndarray
    scaling: np.ndarray
    restoring: np.ndarray


@dataclass(frozen=True)
class Units:
    """Channels are ordered ``[y; u]``. Constant and dependent ones are set aside."""

    centre: np.ndarray
    scale: np.ndarray
    kept: np.ndarray  # a mask
    expansion: np.ndarray  # all centred outputs, from the fitted ones

    @classmethod
    def of(
        cls, mean: np.ndarray, cov: np.ndarray, n_outputs: int, offset: bool
    ) -> "Units":
        """Without offsets nothing is centred, and a constant input is of use."""
        centre = mean if offset else np.zeros_like(mean)
        cov = cov + np.outer(mean - centre, mean - centre)
        spread = np.sqrt(np.maximum(np.diag(cov), 0))
        varies = spread > np.maximum(1e-14 * np.abs(mean), 1e-140)
        scale = np.where(
            varies, spread, np.where(np.abs(mean) > 1e-140, np.abs(mean), 1)
        )
        correlation = cov / np.outer(scale, scale) * np.outer(varies, varies)
        outputs, inputs = slice(n_outputs), slice(n_outputs, None)
        kept_outputs = _independent(correlation[outputs, outputs])
        kept_outputs[0] |= not kept_outputs.any()
        among = correlation[outputs, outputs][:, kept_outputs]
        expansion = among @ np.linalg.pinv(among[kept_outputs])
        expansion[kept_outputs] = np.eye(kept_outputs.sum())
        kept = np.append(kept_outputs, _independent(correlation[inputs, inputs]))
        return cls(centre, scale, kept, scale[outputs, None] * expansion)

    @classmethod
    def of_records(cls, records: list[Record]) -> "Units":
        u, y = stacked(records)
        rows, complete = np.hstack([y, u]), ~np.isnan(y).any(axis=1)
        fill_gaps(rows, np.zeros(rows.shape[1]))
        cov = _covariance(rows)
        if complete.any():
            cov = with_complete_rows(cov, _covariance(y[complete]), complete.sum())
        return cls.of(rows.mean(axis=0), cov, y.shape[1], offset=True)

    @property
    def n_outputs(self) -> int:
        return len(self.expansion)

    @property
    def weights(self) -> np.ndarray:
        """The fitted channels are ``([y, u] - centre) @ weights``."""
        return np.diag(1 / self.scale)[:, self.kept]

    @property
    def maps(self) -> tuple[ChannelMap, ChannelMap]:
        """Those of the outputs, and of the inputs."""
        n_all, n_kept = self.expansion.shape
        (y_centre, u_centre), weights = np.split(self.centre, [n_all]), self.weights.T
        to_u = np.diag(self.scale[n_all:])[:, self.kept[n_all:]]
        return (
            ChannelMap(y_centre, weights[:n_kept, :n_all], self.expansion),
            ChannelMap(u_centre, weights[n_kept:, n_all:], to_u),
        )

    def scaled_rows(self, rows: np.ndarray) -> Record:
        scaled = ((rows - self.centre) / self.scale)[:, self.kept]
        y, u = np.hsplit(scaled, [self.expansion.shape[1]])
        return Record(np.ascontiguousarray(u), np.ascontiguousarray(y))

    def scaled_record(self, record: Record) -> Record:
        scaled = self.scaled_rows(np.hstack([record.y, record.u]))
        return replace(scaled, label=record.label)

    def scaled_system(self, system: LinearSystem) -> LinearSystem:
        (y_centre, of_y, _), (u_centre, _, to_u) = self.maps
        return system._replace(
            B=system.B @ to_u,
            C=of_y @ system.C,
            D=of_y @ system.D @ to_u,
            R=of_y @ system.R @ of_y.T,
            S=system.S @ of_y.T,
            state_offset=system.state_offset + system.B @ u_centre,
            output_offset=of_y
            @ (system.output_offset + system.D @ u_centre - y_centre),
        )

    def user_system(self, system: LinearSystem) -> LinearSystem:
        (y_centre, _, to_y), (u_centre, of_u, _) = self.maps
        B, D = system.B @ of_u, to_y @ system.D @ of_u
        return system._replace(
            B=B,
            C=to_y @ system.C,
            D=D,
            R=to_y @ system.R @ to_y.T + np.diag(self._rounding_variance()),
            S=system.S @ to_y.T,
            state_offset=system.state_offset - B @ u_centre,
            output_offset=to_y @ system.output_offset + y_centre - D @ u_centre,
        )

    def user_gain(self, gain: np.ndarray) -> np.ndarray:
        return gain @ self.maps[0].scaling

    def user_kernel(self, taps: np.ndarray) -> np.ndarray:
        return self.weights @ taps

    def log_density_change(self, observed_share: np.ndarray | float = 1.0) -> float:
        """What a log-density per sample gains in the user's units."""
        kept, scale = self.kept[: self.n_outputs], self.scale[: self.n_outputs]
        width = np.where(kept, scale, np.sqrt(2 * np.pi * self._rounding_variance()))
        return -float(np.sum(observed_share * np.log(width)))

    def _rounding_variance(self) -> np.ndarray:
        """Outputs that were set aside get the least noise, so that R has an inverse."""
        outputs = slice(self.n_outputs)
        return NOISE_FLOOR * self.scale[outputs] ** 2 * ~self.kept[outputs]


def fill_gaps(rows: np.ndarray, fallback: np.ndarray) -> None:
    """Interpolate in place, which is good enough for a start."""
    for values, default in zip(rows.T, fallback):
        missing = np.isnan(values)
        if missing.all():
            values[:] = default
        elif missing.any():
            seen = np.flatnonzero(~missing)
            values[missing] = np.interp(np.flatnonzero(missing), seen, values[seen])


def with_complete_rows(
    cov: np.ndarray, of_outputs: np.ndarray, n_rows: int
) -> np.ndarray:
    """Rows that needed no filling show best how the outputs depend on each other."""
    outputs, cov = slice(len(of_outputs)), cov.copy()
    vary = np.diag(of_outputs) >= 1e-6 * np.diag(cov)[outputs]
    if n_rows > 10 * len(of_outputs) and vary.all():
        cov[outputs, outputs] = of_outputs
    return cov


def _covariance(rows: np.ndarray) -> np.ndarray:
    return np.atleast_2d(np.cov((rows - rows[0]).T, ddof=0))


def _independent(correlation: np.ndarray) -> np.ndarray:
    """Which channels hold something that the ones before them do not."""
    left, kept = correlation.copy(), np.zeros(len(correlation), dtype=bool)
    for channel in range(len(left)):
        if left[channel, channel] > _REDUNDANT:
            kept[channel] = True
            left -= np.outer(left[channel], left[channel]) / left[channel, channel]
    return kept
