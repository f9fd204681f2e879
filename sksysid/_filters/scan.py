"""Kalman filtering and smoothing of a chain of segments, joined in pairs.

A segment takes the state ``x`` to ``transition @ x + shift``, plus noise of some
covariance. Its measurements add ``x' information x / 2 - score' x`` to the cost. Two
such segments make another (Särkkä and García-Fernández, 2021), so a chain takes only
``log2(length)`` batched steps. Segments of one kind share their matrices, and each
pair of kinds is joined once.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from sksysid._core.linalg import symmetric


class Level(NamedTuple):
    """How segments pair up. A segment without a partner gets the last, empty one."""

    earlier: np.ndarray  # (n_pairs,): the first segment of each pair
    later: np.ndarray
    kinds: np.ndarray  # (n_pairs,)
    parts: np.ndarray  # (2, n_kinds): the kinds of which each joined kind is made
    counts: np.ndarray  # (n_kinds,)
    to_parts: sparse.csc_array  # sums over ``parts.ravel()``, by kind


def pairings(owners: np.ndarray, kinds: np.ndarray, n_kinds: int) -> list[Level]:
    """Return the levels that join each chain's segments into one.

    ``owners`` gives the chain of each segment, and ascends. The last chain is one
    segment that does nothing.
    """
    levels: list[Level] = []
    while not levels or len(owners) > owners[-1] + 1:
        rank = np.arange(len(owners)) - np.searchsorted(owners, owners)
        earlier = np.flatnonzero(rank % 2 == 0)
        is_paired = np.append(owners, -1)[earlier + 1] == owners[earlier]
        later = np.where(is_paired, earlier + 1, len(owners) - 1)
        codes, kinds, counts = np.unique(
            kinds[earlier] * n_kinds + kinds[later],
            return_inverse=True,
            return_counts=True,
        )
        parts = np.array(np.divmod(codes, n_kinds))
        entries = np.ones(parts.size), parts.ravel(), np.arange(parts.size + 1)
        to_parts = sparse.csc_array(entries, (n_kinds, parts.size))
        levels.append(Level(earlier, later, kinds, parts, counts, to_parts))
        owners, n_kinds = owners[earlier], len(codes)
    return levels


def applied(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Return each matrix times its own vector."""
    return np.einsum("...ij,...j->...i", matrices, vectors)


class _Joint(NamedTuple):
    """The matrices of a level, for each kind.

    With the earlier segment's ``A1`` and covariance ``P1``, and the later one's ``A2``
    and information ``J2``, ``M`` is the inverse of ``I + P1 J2``.
    """

    middle: np.ndarray  # [[M, M P1], [-J2 M, M']]
    inward: np.ndarray  # middle @ block_diag(A1, A2')


class PairScan:
    """The chains' posterior, given the matrices of each kind of segment.

    ``matrices`` has the shape (n_kinds, 3, n_states, n_states), for the transition,
    the covariance and the information.
    """

    def __init__(self, levels: list[Level], matrices: np.ndarray) -> None:
        self._levels, self._joints = levels, []
        n = self._n_states = matrices.shape[-1]
        identity = np.eye(n)
        self.log_determinant = 0.0  # of the noises' posterior precision over the prior
        for level in levels:
            (A1, P1, J1), (A2, P2, J2) = matrices[level.parts].transpose(0, 2, 1, 3, 4)
            signs, logs = np.linalg.slogdet(inflation := identity + P1 @ J2)
            if not (signs > 0).all():
                raise np.linalg.LinAlgError("rounding has swamped a gap's covariance")
            self.log_determinant += logs @ level.counts
            M, middle = np.linalg.inv(inflation), np.empty((len(A1), 2 * n, 2 * n))
            middle[:, :n, :n], middle[:, :n, n:] = M, symmetric(M @ P1)
            middle[:, n:, :n], middle[:, n:, n:] = -symmetric(J2 @ M), M.mT
            inward = np.concatenate([middle[..., :n] @ A1, middle[..., n:] @ A2.mT], 2)
            self._joints.append(_Joint(middle, inward))
            matrices = np.empty((len(A1), 3, n, n))
            matrices[:, 0] = A2 @ inward[:, :n, :n]
            matrices[:, 1] = P2 + A2 @ inward[:, :n, n:]
            matrices[:, 2] = J1 - A1.mT @ inward[:, n:, :n]
        # What each chain's measurements say about its first state.
        self.information = symmetric(matrices[levels[-1].kinds[:-1], 2])

    def gather(self, vectors: np.ndarray) -> np.ndarray:
        """Return each chain's score, given each segment's ``[shift; score]``."""
        n, self._middles = self._n_states, []
        for level, (middle, inward) in zip(self._levels, self._joints):
            first, second = vectors[level.earlier], vectors[level.later]
            inner = np.concatenate([first[:, :n], second[:, n:]], axis=1)
            self._middles.append(applied(middle[level.kinds], inner))
            # The way out of a pair is the transpose of the way in.
            turned = np.concatenate([second[:, n:], first[:, :n]], axis=1)
            turned = applied(inward[level.kinds].mT, turned)
            vectors = np.concatenate(
                [second[:, :n] + turned[:, n:], first[:, n:] + turned[:, :n]], axis=1
            )
        return vectors[:-1, n:]

    def spread(self, first_states: np.ndarray) -> np.ndarray:
        """Return each segment's mean first state, and the score of the state after it.

        It follows `gather`, and takes the mean first state of each chain.
        """
        n = self._n_states
        ends = np.zeros((len(first_states) + 1, 2 * n))
        ends[:-1, :n] = first_states
        steps = zip(self._levels, self._joints, self._middles)
        for level, joint, middle in reversed([*steps]):
            middle = middle + applied(joint.inward[level.kinds], ends)
            outer, ends = ends, np.empty((level.earlier[-1] + 1, 2 * n))
            ends[level.later] = np.concatenate([middle[:, :n], outer[:, n:]], axis=1)
            ends[level.earlier] = np.concatenate([outer[:, :n], middle[:, n:]], axis=1)
        return ends

    def pull(self, by_information: np.ndarray) -> np.ndarray:
        """Return the derivatives by ``matrices`` of half the `log_determinant`.

        They include those of a cost with the given derivatives by `information`.
        """
        n, top = self._n_states, self._levels[-1]
        by = np.zeros((len(top.counts), 3, n, n))
        np.add.at(by[:, 2], top.kinds[:-1], by_information)
        for level, (middle, inward) in zip(self._levels[::-1], self._joints[::-1]):
            by_A, by_P, by_J = by.swapaxes(0, 1)
            MA, MPA = inward[:, :n, :n], inward[:, :n, n:]
            JMA, AM = -inward[:, n:, :n], inward[:, n:, n:].mT
            halves = level.counts[:, None, None] / 2
            through_J, through_P = JMA @ by_J, by_P @ MPA.mT
            early, late = AM.mT @ by_A + through_J, by_A @ MA.mT + through_P
            first, second = parts = np.empty((2, *by.shape))
            first[:, 0], first[:, 2] = early + through_J, by_J
            second[:, 0], second[:, 1] = late + through_P, by_P
            first[:, 1] = symmetric(
                AM.mT @ by_P @ AM - early @ JMA.mT - halves * middle[:, n:, :n]
            )
            second[:, 2] = symmetric(
                MA @ by_J @ MA.mT - MPA @ late + halves * middle[:, :n, n:]
            )
            by = (level.to_parts @ parts.reshape(-1, 3 * n * n)).reshape(-1, 3, n, n)
        return by
