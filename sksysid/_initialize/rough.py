"""Rough linear models of any order, for the search to refine."""

from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from sksysid._core.system import NOISE_FLOOR, LinearSystem
from sksysid._initialize.subspace import (
    Subspace,
    autoregression_order,
    longest_horizon,
    subspaces,
)
from sksysid._objectives.linear.conversion import PRIOR_VARIANCE
from sksysid._objectives.linear.coordinates import (
    Structure,
    predictor_of,
    with_innovations,
)
from sksysid._objectives.linear.lag_data import LagData
from sksysid._objectives.linear.likelihood import run_batches


def null_system(
    n_states: int, lags: LagData, rng: np.random.Generator, size: float = 1e-3
) -> LinearSystem:
    """Zero matrices and unit noise, nudged off the saddle point that they are."""
    n_inputs, n_outputs = lags.n_inputs, lags.n_outputs
    return LinearSystem(
        A=size * rng.standard_normal((n_states, n_states)) / np.sqrt(n_states),
        B=size * rng.standard_normal((n_states, n_inputs)),
        C=size * rng.standard_normal((n_outputs, n_states)),
        D=np.zeros((n_outputs, n_inputs)),
        Q=np.eye(n_states),
        R=np.eye(n_outputs),
        S=np.zeros((n_states, n_outputs)),
        state_offset=np.zeros(n_states),
        output_offset=np.zeros(n_outputs),
        initial_mean=np.zeros(n_states),
        initial_cov=PRIOR_VARIANCE * np.eye(n_states),
    )


def grown(
    system: LinearSystem, pole: float, lags: LagData, rng: np.random.Generator
) -> LinearSystem:
    """An innovation form with one more state, which is too weak to spoil it."""
    extra = null_system(1, lags, rng, 1.0)
    size = np.sqrt(np.diag(system.R))
    gain = np.vstack([predictor_of(system, "innovation").gain, extra.C.T / size])
    extra = extra._replace(
        A=np.array([[pole]]), C=1e-3 * (1 - pole) * size[:, None] * extra.C
    )
    return with_innovations(_joined(system, extra), gain, system.R)


def with_coloured_noise(
    simulator: LinearSystem, lags: LagData, rng: np.random.Generator
) -> LinearSystem:
    """A further state for each output carries its free-run error over a sample."""
    runs = run_batches(predictor_of(simulator, "output"), lags.batches, simulator)
    errors = np.vstack([row for run in runs for row in run.innovations.swapaxes(0, 1)])
    squares = np.sum(errors**2, axis=0) + NOISE_FLOOR * len(errors)
    poles = np.sum(errors[1:] * errors[:-1], axis=0) / squares
    spread = np.sqrt(squares / lags.n_excerpt)
    extra = null_system(len(poles), lags, rng, 0.0)._replace(
        A=np.diag(poles), C=np.diag(spread)
    )
    gain = np.vstack([0 * simulator.S, np.diag(poles / spread)])
    return with_innovations(
        _joined(simulator, extra), gain, np.diag(spread**2 * (1 - poles**2))
    )


def _joined(first: LinearSystem, second: LinearSystem) -> LinearSystem:
    """The first model with the states of the second added."""
    diagonal = ("A", "Q", "initial_cov")
    stacked = ("B", "S", "state_offset", "initial_mean")
    pairs = dict(zip(first._fields, zip(first, second)))
    return first._replace(
        C=np.hstack(pairs["C"]),
        **{name: block_diag(*pairs[name]) for name in diagonal},
        **{name: np.concatenate(pairs[name]) for name in stacked},
    )


class Starts:
    """Subspace estimates of any order, from a few horizons."""

    def __init__(self, lags: LagData, structure: Structure) -> None:
        self._lags, self._structure = lags, structure
        self.longest = longest_horizon(lags)
        self._memory = self.longest and autoregression_order(lags, self.longest)
        self._found: dict[int, list[Subspace]] = {}

    @property
    def most_states(self) -> int:
        return self.longest * self._lags.n_outputs

    @cached_property
    def has_white_inputs(self) -> bool:
        """Whether no band of frequencies is far weaker than another."""
        lags, width = self._lags, min(self.longest + 1, 8)
        if not (lags.n_inputs and self.longest):
            return True
        factor = lags.window_factor(width)
        inputs = factor[1:, 1:].reshape(width, lags.n_outputs + lags.n_inputs, -1)[
            :, lags.n_outputs :
        ]
        sizes = np.linalg.svd(inputs.reshape(-1, inputs.shape[2]), compute_uv=False)
        return bool(sizes[-1] > 0.2 * sizes[0])

    def spaces(self, n_states: int) -> list[Subspace]:
        least = -(-n_states // self._lags.n_outputs) + 1
        wanted = [max(self._memory, least)]
        if self._lags.is_short:
            wanted += [least, 2 * wanted[0], 4 * wanted[0]]
        spaces = []
        for horizon in dict.fromkeys(min(h, self.longest) for h in wanted):
            if horizon and horizon not in self._found:
                self._found[horizon] = []
                with suppress(np.linalg.LinAlgError, ValueError):
                    self._found[horizon] = subspaces(
                        self._lags, horizon, self._structure
                    )
            spaces += self._found.get(horizon, [])
        return spaces

    def systems(self, n_states: int, rng: np.random.Generator) -> list[LinearSystem]:
        """States that the data cannot suggest are added as weak random ones."""
        found = []
        for space in self.spaces(n_states):
            with suppress(np.linalg.LinAlgError, ValueError):
                system = space.system(min(n_states, len(space.states)), self._structure)
                if extra := n_states - len(system.A):
                    system = _joined(system, null_system(extra, self._lags, rng, 0.03))
                found.append(system)
        return found or [null_system(n_states, self._lags, rng, 0.3)]
