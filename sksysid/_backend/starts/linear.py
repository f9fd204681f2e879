"""Rough linear models of any order, for the search to refine."""

from contextlib import suppress

import numpy as np
from scipy.linalg import block_diag

from sksysid._backend.core.system import LinearSystem
from sksysid._backend.linear.chart import Structure
from sksysid._backend.linear.conversion import PRIOR_VARIANCE, standardise
from sksysid._backend.linear.lag_data import LagData
from sksysid._backend.starts.subspace import (
    Subspace,
    autoregression_order,
    longest_horizon,
    subspaces,
)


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


def _joined(first: LinearSystem, second: LinearSystem) -> LinearSystem:
    """The first model with the states of the second added."""
    diagonal, stacked = (
        ("A", "Q", "initial_cov"),
        ("B", "S", "state_offset", "initial_mean"),
    )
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
        self._longest = longest_horizon(lags)
        self._memory = self._longest and autoregression_order(lags, self._longest)
        self._found: dict[int, list[Subspace]] = {}

    @property
    def most_states(self) -> int:
        return self._longest * self._lags.n_outputs

    def spaces(self, n_states: int) -> list[Subspace]:
        least = -(-n_states // self._lags.n_outputs) + 1
        wanted = [max(self._memory, least)]
        if self._lags.is_short:
            wanted += [least, 2 * wanted[0], 4 * wanted[0]]
        spaces = []
        for horizon in dict.fromkeys(min(h, self._longest) for h in wanted):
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
        found, structure = [], self._structure._replace(noise="independent")
        for space in self.spaces(n_states):
            with suppress(np.linalg.LinAlgError, ValueError):
                system = space.system(min(n_states, len(space.states)), self._structure)
                if extra := n_states - len(system.A):
                    system = _joined(system, null_system(extra, self._lags, rng, 0.03))
                found.append(standardise(system, structure, self._lags.excerpt))
        return found or [null_system(n_states, self._lags, rng, 0.3)]
