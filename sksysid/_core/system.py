"""A linear Gaussian state-space model in any basis, and as parameters."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csgraph

from sksysid._core.densities import covariance_of, log_chol_of

# The least variance, for signals and states of unit size. Noise-free data end here.
NOISE_FLOOR = 1e-12
STATE_FLOOR = 1e-7  # the least process noise of a physical model, in spreads
_REST_VARIANCE = 1e-4  # for states of unit size
DYNAMICS = ("A", "B", "C", "D", "state_offset", "output_offset")


class LinearSystem(NamedTuple):
    """The model ``x+ = A x + B u + a + w``, ``y = C x + D u + c + v``.

    ``Q``, ``R`` and ``S`` are the covariances of ``w``, of ``v`` and between them.
    The last two fields are the prior of a record's first state.
    """

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    S: np.ndarray
    state_offset: np.ndarray
    output_offset: np.ndarray
    initial_mean: np.ndarray
    initial_cov: np.ndarray

    @property
    def matrix(self) -> np.ndarray:
        """``[[A, B, a], [C, D, c]]``, which maps ``[x; u; 1]`` to ``[x+; y]``."""
        return np.vstack(
            [
                np.column_stack([self.A, self.B, self.state_offset]),
                np.column_stack([self.C, self.D, self.output_offset]),
            ]
        )

    def part(self, states: np.ndarray, outputs: np.ndarray) -> "LinearSystem":
        """Return the model of these states and outputs alone, with all inputs."""
        x, y, u = states, outputs, np.arange(self.B.shape[1])
        places = (x, x), (x, u), (y, x), (y, u), (x, x), (y, y), (x, y)
        whole = zip(self, [*places, (x,), (y,), (x,), (x, x)])
        return LinearSystem(*(matrix[np.ix_(*own)] for matrix, own in whole))

    def in_basis(self, forward: np.ndarray, origin: np.ndarray) -> "LinearSystem":
        """The same model with the state ``forward @ (x - origin)``."""
        back = np.linalg.inv(forward)
        return LinearSystem(
            A=forward @ self.A @ back,
            B=forward @ self.B,
            C=self.C @ back,
            D=self.D,
            Q=forward @ self.Q @ forward.T,
            R=self.R,
            S=forward @ self.S,
            state_offset=forward @ (self.state_offset + self.A @ origin - origin),
            output_offset=self.output_offset + self.C @ origin,
            initial_mean=forward @ (self.initial_mean - origin),
            initial_cov=forward @ self.initial_cov @ forward.T,
        )


def independent_parts(
    links: np.ndarray, n_states: int
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the states and outputs of each, from a graph over all, states first."""
    labels = csgraph.connected_components(links != 0, directed=False)[1]
    states, outputs = np.split(labels, [n_states])
    return [
        (np.flatnonzero(states == label), np.flatnonzero(outputs == label))
        for label in np.unique(outputs)
    ]


def split_matrix(matrix: np.ndarray, n_states: int) -> dict[str, np.ndarray]:
    """The named blocks of ``LinearSystem.matrix``."""
    top, bottom = matrix[:n_states], matrix[n_states:]
    return {
        "A": top[:, :n_states],
        "B": top[:, n_states:-1],
        "C": bottom[:, :n_states],
        "D": bottom[:, n_states:-1],
        "state_offset": top[:, -1],
        "output_offset": bottom[:, -1],
    }


def params_of(system: LinearSystem, dof: float | None = None) -> dict[str, Any]:
    """``system`` has independent noises; ``dof`` makes the second a Student t."""
    params = {name: getattr(system, name) for name in DYNAMICS}
    params.update(
        log_chol_Q=log_chol_of(system.Q),
        log_chol_R=log_chol_of(system.R),
        initial_mean=system.initial_mean,
        initial_chol=np.linalg.cholesky(system.initial_cov),
    )
    return params if dof is None else {**params, "log_dof": np.log(dof)}


def system_of(params: dict[str, Any]) -> LinearSystem:
    return LinearSystem(
        **{name: params[name] for name in DYNAMICS},
        Q=_covariance(params, "Q"),
        R=_covariance(params, "R"),
        S=np.zeros(params["C"].T.shape),
        initial_mean=params["initial_mean"],
        initial_cov=params["initial_chol"] @ params["initial_chol"].T,
    )


def _covariance(params: dict[str, Any], name: str) -> np.ndarray:
    cov = covariance_of(params[f"log_chol_{name}"])
    return cov + params.get(f"floor_{name}", 0.0) * np.eye(len(cov))


def equilibrium(A: Any, B: Any, state_offset: Any, u: Any, xp: Any = np) -> Any:
    """The state that an input holds still, or a row for each row of inputs."""
    return xp.linalg.solve(xp.eye(len(A)) - A, (u @ B.T + state_offset).T).T


def level_at(system: LinearSystem, u: np.ndarray) -> np.ndarray:
    """The outputs at which an input holds it, with any integrator at zero."""
    decay = np.eye(len(system.A)) - system.A
    x = np.linalg.lstsq(decay, system.B @ u + system.state_offset, 1e-10)[0]
    return system.C @ x + system.D @ u + system.output_offset


def rest_covariance(Q: Any) -> Any:
    """Of a state at rest: one step of process noise, and a trace of variance."""
    return Q + _REST_VARIANCE * np.eye(len(Q))


def noiseless(
    A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray
) -> LinearSystem:
    """Return the system of these matrices, with all else zero."""
    n, m = len(A), len(C)
    shapes = (n, n), (m, m), (n, m), (n,), (m,), (n,), (n, n)
    return LinearSystem(A, B, C, D, *(np.zeros(shape) for shape in shapes))
